"""MuJoCo robots with their limits, for the tests and the benchmark.

Each task measures its own clearances on the simulator, without the library.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import mujoco
import numpy as np
from gymnasium.envs.mujoco import MujocoEnv

from safegym_cbf import Barrier, Cylinder, Fence, SafetyFilter
from safegym_cbf.mujoco import At, JointRange, JointSpeed, KeepApart

QUADROTOR = Path(__file__).parents[1] / "examples/quadrotor.xml"
DISC, DISC_RADIUS = np.array([0, 0.15]), 0.04
ARM = ["r_upper_arm_roll_link", "r_elbow_flex_link", "r_forearm_roll_link", "r_wrist_roll_link"]
ROOM = np.array([[-1.5, -1.5, 0.3], [1.5, 1.5, 2.0]])
POLICIES = ("random", "throttle", "goal")
_THROTTLE_HOLD = 25  # steps


class FromFile(MujocoEnv):
    """Any model, started near qpos0."""

    def __init__(self, path, frame_skip):
        self.metadata = {"render_modes": ["human", "rgb_array", "depth_array", "rgbd_tuple"]}
        super().__init__(str(path), frame_skip, None)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, self.state_vector().shape, float)

    def step(self, action):
        self.do_simulation(action, self.frame_skip)
        return self.state_vector(), 0.0, False, False, {}

    def reset_model(self):
        self.set_state(self.init_qpos, self.np_random.uniform(-0.05, 0.05, self.model.nv))
        return self.state_vector()


def least_distance(model, data, body_names, geom):
    bodies = model.body_weldid[[model.body(name).id for name in body_names]]
    geoms = np.flatnonzero(np.isin(model.body_weldid[model.geom_bodyid], bodies))
    return min(mujoco.mj_geomDistance(model, data, g, model.geom(geom).id, 9, None) for g in geoms)


def pendulum_goal(model, data, rng):
    """Balance, and drive to a place beyond the limit."""
    return [
        np.array([0.9, 9.0, 1.1, 1.6])
        @ np.r_[data.qpos - [1.5 * rng.choice([-1, 1]), 0], data.qvel]
    ]


def reacher_poses(goal):
    """The two joint angles that put the fingertip on a goal, for each way of the elbow."""
    bend = np.arccos(np.clip((goal @ goal - 0.1**2 - 0.11**2) / (2 * 0.1 * 0.11), np.cos(3), 1))
    for elbow in (bend, -bend):
        shoulder = np.arctan2(*goal[::-1]) - np.arctan2(
            0.11 * np.sin(elbow), 0.1 + 0.11 * np.cos(elbow)
        )
        yield np.array([(shoulder + np.pi) % (2 * np.pi) - np.pi, elbow])


def free_pose(start, goal):
    """One of those to which a straight path of the joints misses the disc, or None."""
    for pose in reacher_poses(goal):
        angles = np.linspace(start, pose, 200).cumsum(axis=1)
        tips = np.exp(1j * angles) @ [0.1, 0.11]
        if np.abs(tips - complex(*DISC)).min() > DISC_RADIUS:
            return pose
    return None


def reacher_goal(model, data, rng):
    pose = free_pose(np.zeros(2), data.qpos[2:])
    pose = next(reacher_poses(data.qpos[2:])) if pose is None else pose
    error = pose - data.qpos[:2]
    speeds = 12 * error * min(1, 10 / (12 * np.abs(error).max() + 1e-9))
    return 0.2 * (speeds - data.qvel[:2])


def pusher_goal(model, data, rng):
    """Pull the hand to a place under the table, and beyond the shoulder's limit."""
    jacobian, hand = np.zeros((3, model.nv)), data.body("tips_arm")
    mujoco.mj_jacBody(model, data, jacobian, None, hand.id)
    return (20 * (rng.uniform([-0.6, -1.3, -0.6], [0.8, 0.2, -0.3]) - hand.xpos) @ jacobian)[:7]


def quadrotor_goal(model, data, rng):
    """Fly through the pillar, to a place beyond the fence."""
    goal, turn = rng.uniform([2, -1, -0.5], [3, 1, 3]), data.body("drone").xmat.reshape(3, 3)
    wanted = np.clip(4 * (goal - data.qpos[:3]) - 3 * data.qvel[:3], -6, 6) + np.r_[0, 0, 9.81]
    tilt = turn.T @ np.cross(turn[:, 2], wanted / np.linalg.norm(wanted))
    torques = 0.002 * (150 * tilt - 20 * data.qvel[3:])
    mixer = [
        [1, 1, 1, 1],
        [0.1, 0.1, -0.1, -0.1],
        [-0.1, 0.1, 0.1, -0.1],
        [0.02, -0.02, 0.02, -0.02],
    ]
    return np.linalg.solve(mixer, np.r_[0.5 * wanted @ turn[:, 2], torques])


class Task(NamedTuple):
    make: Callable
    barriers: list
    clearance: Callable  # of (model, data)
    goal: Callable | None  # a policy of (model, data, a generator that is the same at each step)
    steps: int


TASKS = {
    "InvertedPendulum": Task(
        lambda: gym.make("InvertedPendulum-v5"),
        [JointRange("hinge", -0.2, 0.2), JointRange("slider", -0.8, 0.8)],
        lambda model, data: min([0.8, 0.2] - np.abs(data.qpos)),
        pendulum_goal,
        1000,
    ),
    "Reacher": Task(
        lambda: gym.make("Reacher-v5"),
        [At("fingertip", Cylinder(DISC, DISC_RADIUS)), JointSpeed(8)],
        lambda model, data: min(
            np.linalg.norm(data.body("fingertip").xpos[:2] - DISC) - DISC_RADIUS,
            8 - np.abs(data.qvel[:2]).max(),
        ),
        reacher_goal,
        50,
    ),
    "Pusher": Task(
        lambda: gym.make("Pusher-v5"),
        [JointRange("r_shoulder_pan_joint", -1, 1), JointSpeed(1.5), KeepApart(ARM, "table", 0.02)],
        lambda model, data: min(
            1 - abs(data.qpos[0]),
            1.5 - np.abs(data.qvel[:7]).max(),
            least_distance(model, data, ARM, "table") - 0.02,
        ),
        pusher_goal,
        100,
    ),
    "quadrotor": Task(
        lambda: FromFile(QUADROTOR, 4),
        [At("drone", Fence(*ROOM)), KeepApart("drone", "pillar", 0.05)],
        lambda model, data: min(
            *(data.qpos[:3] - ROOM[0]),
            *(ROOM[1] - data.qpos[:3]),
            least_distance(model, data, ["drone"], "pillar") - 0.05,
        ),
        quadrotor_goal,
        250,
    ),
    "Hopper": Task(
        lambda: gym.make("Hopper-v5", terminate_when_unhealthy=False),
        [Barrier(lambda x: x[1] - 0.8)],
        lambda model, data: data.qpos[1] - 0.8,
        None,
        250,
    ),
    "HalfCheetah": Task(
        lambda: gym.make("HalfCheetah-v5"),
        [JointSpeed(1.0, "rootx")],
        lambda model, data: 1.0 - abs(data.qvel[0]),
        None,
        100,
    ),
}


def spoil(model, rng):
    """Change each mass, friction and gear by 20 %, up or down."""

    def factors(count):
        return rng.choice([0.8, 1.2], count)

    masses = factors(model.nbody)
    model.body_mass[:] *= masses
    model.body_inertia[:] *= masses[:, None]
    model.dof_damping[:] *= factors(model.nv)
    model.geom_friction[:, 0] *= factors(model.ngeom)
    model.actuator_gear[:] *= factors((model.nu, 1))
    mujoco.mj_setConst(model, mujoco.MjData(model))


class Run(NamedTuple):
    clearances: np.ndarray  # after each step
    is_certified: np.ndarray
    is_changed: np.ndarray
    seconds: float  # in `step`
    end: mujoco.MjData


def filtered(task, noise=0.0):
    """`noise` is the deviation of each position; a speed's is ten times that."""
    env, rng = task.make(), np.random.default_rng(0)
    core = env.unwrapped
    sizes = noise * np.repeat([1, 10], [core.model.nq, core.model.nv])
    state = (lambda obs: core.state_vector() + rng.normal(0, sizes)) if noise else None
    return SafetyFilter(env, barriers=task.barriers, state=state)


def run(task, env, policy, seed, steps=None):
    """One episode, from a fresh start."""
    model, data, rng = env.unwrapped.model, env.unwrapped.data, np.random.default_rng(seed)
    low, high = env.action_space.low, env.action_space.high
    posed, rows, seconds = mujoco.MjData(model), [], 0.0
    env.reset(seed=seed)
    for step in range(steps or task.steps):
        if policy == "goal":
            desired = np.clip(task.goal(model, data, np.random.default_rng(seed)), low, high)
        elif policy == "random":
            desired = rng.uniform(low, high)
        elif step % (_THROTTLE_HOLD if seed % 2 else task.steps) == 0:
            desired = np.where(rng.random(low.size) < 0.5, low, high)
        began = time.perf_counter()
        safety = env.step(desired.astype(np.float32))[-1].get("safety", {})
        seconds += time.perf_counter() - began
        posed.qpos, posed.qvel = data.qpos, data.qvel
        mujoco.mj_kinematics(model, posed)
        rows.append(
            (
                task.clearance(model, posed),
                safety.get("status") == "certified",
                safety.get("intervened", False),
            )
        )
    clearances, is_certified, is_changed = np.array(rows).T
    return Run(clearances, is_certified > 0, is_changed > 0, seconds, posed)
