"""Arms with servos, for tests and benchmarks: the example's, changed part by part, or any other."""

import copy
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np

from safegym_cbf import SafetyFilter
from safegym_cbf.mujoco import JointRange, JointSpeed, KeepApart, MujocoModel

DESK_ARM = (Path(__file__).parents[1] / "examples" / "arm.xml").read_text(encoding="utf-8")
GHOST, GAINS = 'contype="0" conaffinity="0"', 'kp="150" kv="6" forcerange="-15 15"'
LINKS, SPEED, APART = ["forearm", "wrist", "hand", "jaw"], 2.0, 0.01
# fmt: off
CHANGES = {
    "plain": [],
    "soft": [(GAINS, 'kp="15" kv="1.5"')],
    "poorly damped": [(GAINS, 'kp="60" kv="0.1"'), ('damping="0.3"', 'damping="0.1"')],
    "stiff and weak": [(GAINS, 'kp="900" kv="3" forcerange="-5 5"'),
                       ('damping="0.3"', 'damping="0.6" frictionloss="0.05"')],
    "lagged": [(GAINS, f'{GAINS} timeconst="0.08"')],
    "geared": [('<position joint="lift"/>', '<position joint="lift" gear="-2" kp="40" kv="1.5" '
                'inheritrange="0" ctrlrange="-3.2 3.2"/>'), ('ctrl="0 0.3', 'ctrl="0 -0.6')],
    "no limits": [(' range="-3 3"', ""), ('<position joint="roll"/>',
                  '<position joint="roll" inheritrange="0"/>')],
    "speed servos": [(f'<position {GAINS} inheritrange="1"/>',
                      '<velocity kv="20" ctrlrange="-3 3"/>'),
                     ("<position ", "<velocity "), (' ctrl="0 0.3 1.3 0.6 0 0"', "")],
    "integrating": [(f'<position {GAINS} inheritrange="1"/>',
                     f'<intvelocity {GAINS} ctrlrange="-3 3" actrange="-4 4"/>'),
                    ("<position ", "<intvelocity "), (' ctrl="0 0.3', ' act="0 0.3')],
    "tendon and coupled fingers": [
        ('<site name="tip"', '<body name="thumb" pos=".015 0 .04"><joint name="pinch" axis="0 1 0" '
         'range="-.6 .6"/><geom size=".006" fromto="0 0 0 0 0 .05"/></body><site name="tip"'),
        ('<position joint="grip"/>', '<general tendon="both" ctrlrange="0 255" gainprm=".08" '
         'biastype="affine" biasprm="-10 -20 -1"/>'),
        ("<actuator>", '<tendon><fixed name="both"><joint joint="grip" coef=".5"/><joint '
         'joint="pinch" coef=".5"/></fixed></tendon><equality><joint joint1="grip" joint2="pinch" '
         'solref=".008 1"/></equality><actuator>'),
        ('0.6 0 0" ctrl="0 0.3 1.3 0.6 0 0"', '0.6 0 0 0" ctrl="0 0.3 1.3 0.6 0 125"')],
    "mobile base": [
        ('<body name="base">', '<body name="base" pos="0 0 .005"><joint name="x" type="slide" '
         'axis="1 0 0"/><joint name="y" type="slide" axis="0 1 0"/>'),
        ("</actuator>", '<velocity joint="x" kv="200" forcerange="-60 60" ctrlrange="-.5 .5"/>'
         '<velocity joint="y" kv="200" forcerange="-60 60" ctrlrange="-.5 .5"/></actuator>'),
        ('qpos="0', 'qpos="0 0 0'), ('0.6 0 0"/></key', '0.6 0 0 0 0"/></key')],
}
# fmt: on


def desk_text(kind="plain", *more):
    """Nothing in it is solid but the links, and they pass through each other too."""
    text = DESK_ARM.replace("<geom name=", f"<geom {GHOST} name=")
    text = text.replace('density="700"', 'density="700" conaffinity="0"')
    for old, new in [*CHANGES[kind], *more]:
        assert old in text, old
        text = text.replace(old, new)
    return text


def desk_arm(kind="plain", *more):
    return mujoco.MjModel.from_xml_string(desk_text(kind, *more))


@dataclass(frozen=True)
class Errors:
    """How a plant differs from its model."""

    stiffness: float = 1.0
    damping: float = 1.0
    load: float = 0.0  # of the robot's mass, on its last link
    offset: float = 0.0  # of every target [rad]
    delay: int = 0
    noise: float = 0.0  # of a position; a speed's is twenty times that


EXACT, ROUGH = Errors(), Errors(0.7, 0.7, 0.1, 0.0, 1, 5e-4)


class Arm(gym.Env):
    """`to_ctrl` maps the action and the environment to ctrl. Its actions are then in [−1, 1]."""

    def __init__(self, nominal, errors=EXACT, dt=0.02, to_ctrl=None, inputs=None):
        self.nominal, self.model = nominal, copy.copy(nominal)
        model, self.errors, self.dt, self.to_ctrl = self.model, errors, dt, to_ctrl
        is_placed = model.actuator_biasprm[:, 1] < 0
        model.actuator_gainprm[:, 0] *= np.where(is_placed, errors.stiffness, errors.damping)
        model.actuator_biasprm[:, :3] *= [errors.stiffness, errors.stiffness, errors.damping]
        model.actuator_biasprm[:, 0] -= errors.offset * model.actuator_biasprm[:, 1]
        link = model.jnt_bodyid[model.jnt_type == 3][-3:][0]
        model.body_mass[link] += errors.load * model.body_mass[model.body_treeid >= 0].sum()
        self.data = mujoco.MjData(model)
        mujoco.mj_setConst(model, self.data)
        self.home = model.key_ctrl[0].copy() if model.nkey else np.zeros(model.nu)
        bounds = np.where(model.actuator_ctrllimited, model.actuator_ctrlrange.T, [[-9], [9]])
        bounds = np.outer([-1, 1], np.ones(inputs or model.nu)) if to_ctrl else bounds
        self.action_space = gym.spaces.Box(*bounds, dtype=float)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(self.state()),), float)

    def state(self):
        return np.concatenate((self.data.qpos, self.data.qvel, self.data.act))

    def _measured(self):
        sizes = np.repeat([1, 20, 0], [self.model.nq, self.model.nv, self.model.na])
        return self.state() + self.errors.noise * sizes * self.np_random.normal(size=len(sizes))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        mujoco.mj_resetDataKeyframe(self.model, self.data, 0)
        mujoco.mj_step(self.model, self.data, round(0.6 / self.model.opt.timestep))  # it sags
        self.in_transit = deque([self.home] * self.errors.delay)
        return self._measured(), {}

    def step(self, action):
        self.in_transit.append(self.to_ctrl(action, self) if self.to_ctrl else np.array(action))
        self.data.ctrl = self.in_transit.popleft()
        mujoco.mj_step(self.model, self.data, round(self.dt / self.model.opt.timestep))
        return self._measured(), 0.0, False, False, {}


def desk_limits():
    return [JointRange(), JointSpeed(SPEED), KeepApart(LINKS, ["table", "post"], APART)]


def guarded(arm, barriers=None, **options):
    """The filter sees the measurements, and the model without its errors."""
    options = {"state": lambda obs: obs} | options
    return SafetyFilter(arm, MujocoModel(arm.nominal, arm.dt), barriers or desk_limits(), **options)


def gap(arm):
    """The true clearance of the desk arm's links from the table and the post [m]."""
    model, data = arm.model, arm.data
    mujoco.mj_kinematics(model, data)
    geoms = np.flatnonzero(np.isin(model.geom_bodyid, [model.body(name).id for name in LINKS]))
    return (
        min(mujoco.mj_geomDistance(model, data, a, b, 9, None) for a in geoms for b in (0, 1))
        - APART
    )


def policy(arm, name, seed):
    """Any action, new at each step or at each second."""
    actions = np.random.default_rng(seed).uniform(*bounds_of(arm), (1000, *arm.action_space.shape))
    return lambda step: actions[step if name == "random" else int(step * arm.dt)]


def bounds_of(arm):
    return arm.action_space.low, arm.action_space.high


@dataclass
class Run:
    gaps: np.ndarray
    speeds: np.ndarray  # of the fastest joint
    ranges: np.ndarray  # the least distance from a stop
    reports: list

    def share(self, key, value=True):
        return np.mean([report[key] == value for report in self.reports])

    @property
    def is_safe(self):
        return min(self.gaps.min(), self.ranges.min(), SPEED - self.speeds.max()) > 0


def drive(env, desired, steps=150, seed=0):
    """`desired` is an action, or a function of the step."""
    arm, rows, reports = env.unwrapped, [], []
    env.reset(seed=seed)
    is_ranged = arm.model.jnt_limited != 0
    for step in range(steps):
        reports.append(env.step(desired(step) if callable(desired) else desired)[-1].get("safety"))
        inside = (arm.data.qpos[:, None] - arm.model.jnt_range)[is_ranged] * [1, -1]
        rows.append([gap(arm), np.abs(arm.data.qvel).max(), inside.min()])
    return Run(*np.transpose(rows), reports)
