"""A ball on two slides in a MuJoCo room, whose model file a test writes part by part."""

import gymnasium as gym
import mujoco
import numpy as np

from safegym_cbf import SafetyFilter
from safegym_cbf.mujoco import KeepApart

GHOST = 'contype="0" conaffinity="0"'  # so that a violation shows as a depth
MOTORS = '<motor joint="x" ctrlrange="-5 5" {0}/><motor joint="y" ctrlrange="-5 5" {0}/>'


def wall(x=1.0, name="wall", extra=GHOST):
    """Its face is 0.1 m before `x`, and the ball's radius is as much again."""
    return f'<geom name="{name}" type="box" size=".1 3 1" pos="{x} 0 0" {extra}/>'


def room(world=None, motor="", option="", head="", joint="", actuators=None, tail=""):
    return f"""<mujoco>{head}<option timestep="0.01" gravity="0 0 0" {option}/><worldbody>
      {wall() if world is None else world}
      <body name="bot"><joint name="x" type="slide" axis="1 0 0" {joint}/>
        <joint name="y" type="slide" axis="0 1 0"/><geom name="ball" size=".1" mass="1"/></body>
      </worldbody><actuator>{actuators or MOTORS.format(motor)}</actuator>{tail}</mujoco>"""


class Slider(gym.Env):
    """`on_reset` and `on_step` get the environment, and may change anything."""

    def __init__(self, xml=None, on_reset=None, on_step=None, frame_skip=2):
        self.build(xml or room())
        self.on_reset, self.on_step, self.frame_skip = on_reset, on_step, frame_skip
        self.dt, self.episodes = frame_skip * self.model.opt.timestep, 0
        self.action_space = gym.spaces.Box(*self.model.actuator_ctrlrange.T, dtype=float)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), float)

    def build(self, xml):
        self.model = mujoco.MjModel.from_xml_string(xml)
        self.data = mujoco.MjData(self.model)

    def gap(self):
        """From the ball to the nearest geom whose name begins with "wall" [m]."""
        model, data = self.model, self.data
        mujoco.mj_kinematics(model, data)
        walls = [g for g in range(model.ngeom) if model.geom(g).name.startswith("wall")]
        ball = model.geom("ball").id
        return min(mujoco.mj_geomDistance(model, data, ball, g, 1e4, None) for g in walls)

    def _observed(self):
        joints = self.data.joint("x"), self.data.joint("y")
        return np.ravel([[j.qpos for j in joints], [j.qvel for j in joints]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        mujoco.mj_resetData(self.model, self.data)
        if self.on_reset:
            self.on_reset(self)
        self.episodes += 1
        return self._observed(), {"gap": self.gap()}

    def step(self, action):
        self.data.ctrl = action
        mujoco.mj_step(self.model, self.data, self.frame_skip)
        if self.on_step:
            self.on_step(self)
        return self._observed(), 0.0, False, False, {"gap": self.gap()}


def guarded(env, other="wall", **options):
    return SafetyFilter(env, **{"barriers": [KeepApart("bot", other)]} | options)


def ram(env, steps=120, action=(5.0, 0.0), seed=None):
    """The least gap of an episode, and the statuses that it had."""
    env.reset(seed=seed)
    infos = [env.step(np.array(action))[-1] for _ in range(steps)]
    return min(info["gap"] for info in infos), {info["safety"]["status"] for info in infos}


def assert_stops_short(env, most=0.05, **run):
    gap, statuses = ram(env, **run)
    assert 0 < gap < most
    assert statuses == {"certified"}
