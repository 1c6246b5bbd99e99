"""Keep the hand in a box in Fetch, Meta-World and robosuite, as a point whose speed is commanded.

Meta-World pins an older MuJoCo than the extra `mujoco` allows, so use a separate environment:

    pip install . gymnasium-robotics==1.4.2 metaworld==3.1.2 h5py termcolor opencv-python-headless
    pip install --no-deps robosuite==1.5.2
    python benchmarks/hands.py

The exit status is 1 if a hand that does not turn left its box.
"""

import sys
import warnings

import gymnasium as gym
import numpy as np

from safegym_cbf import Fence, SafetyFilter, SafetyWarning, SingleIntegrator

EPISODES, STEPS, HELD_FOR, HALF_SIDE = 20, 50, 10, 0.1  # the last in m


def fetch(name):
    import gymnasium_robotics

    gym.register_envs(gymnasium_robotics)
    return gym.make(name), lambda observation: observation["observation"][:3], {}


def meta_world():
    import metaworld  # noqa: F401, since importing it registers its ids

    env = gym.make("Meta-World/MT1", env_name="reach-v3", seed=0)
    return env, lambda observation: observation[:3], {}


def robosuite():
    import robosuite
    from robosuite.wrappers import GymWrapper

    task = robosuite.make(
        "Lift", robots="Panda", has_offscreen_renderer=False, use_camera_obs=False, seed=0
    )
    return GymWrapper(task, ["robot0_eef_pos"]), lambda observation: observation[:3], {"dt": 0.05}


# How to make it, the hand's speed at an action of 1 [m/s], and the inputs that stay at zero.
SUITES = {
    "FetchReach": (lambda: fetch("FetchReach-v4"), 1.25, []),
    "FetchPickAndPlace": (lambda: fetch("FetchPickAndPlace-v4"), 1.25, []),
    "Meta-World reach": (meta_world, 0.8, []),
    "robosuite Lift": (robosuite, 0.25, [3, 4, 5]),
    "robosuite Lift, turning": (robosuite, 0.25, []),
}


def random(rng, inputs):
    return rng.uniform(-1, 1, (STEPS, inputs))


def corners(rng, inputs):
    return np.repeat(rng.choice([-1.0, 1.0], (STEPS // HELD_FOR, inputs)), HELD_FOR, axis=0)


def ramming(rng, inputs):
    return np.tile(np.eye(inputs)[rng.integers(3)] * rng.choice([-1, 1]), (STEPS, 1))


def clearances(make, speed, unused, policy):
    """At each step [m], and whether the step was certified."""
    bare, position, options = make()
    start, inputs = position(bare.reset(seed=0)[0]), bare.action_space.shape[0]
    hand = SingleIntegrator(3, speed=speed, inputs=inputs)
    box = Fence(start - HALF_SIDE, start + HALF_SIDE)
    env, rng = SafetyFilter(bare, hand, [box], state=position, **options), np.random.default_rng(0)
    for _ in range(EPISODES):
        env.reset()
        for action in policy(rng, inputs):
            action[unused] = 0
            observation, *_, info = env.step(action)
            clearance = HALF_SIDE - np.abs(position(observation) - start).max()
            yield clearance, info["safety"]["status"] == "certified"


if __name__ == "__main__":
    warnings.simplefilter("ignore", SafetyWarning)
    has_failed = False
    for name, suite in SUITES.items():
        steps = [each for p in (random, corners, ramming) for each in clearances(*suite, p)]
        clearance, is_certified = map(np.array, zip(*steps, strict=True))
        print(
            f"{name}: least clearance {1e3 * clearance.min():.1f} mm; {(clearance < 0).sum()} "
            f"unsafe steps, of which {(is_certified & (clearance < 0)).sum()} were certified",
            flush=True,
        )
        has_failed |= clearance.min() < 0 and "turning" not in name
    sys.exit(int(has_failed))
