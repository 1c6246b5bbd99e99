"""highway-env at 15 Hz, among twelve cars. The driver holds its lane at 30 m/s, and never looks.

pip install highway-env
python examples/highway.py [EPISODES]
"""

import sys

import gymnasium as gym
import numpy as np

from safegym_cbf import ControlAffine, Cuboid, Fence, SafetyFilter, Scene

CARS, RATE, LANE = 12, 15, 4.0
CONFIG = {
    "vehicles_count": CARS,
    "simulation_frequency": RATE,
    "policy_frequency": RATE,
    "action": {"type": "ContinuousAction"},
    "observation": {
        "type": "Kinematics",
        "vehicles_count": CARS + 1,
        "features": ["presence", "x", "y", "vx", "vy", "heading"],
        "absolute": True,
        "normalize": False,
        "see_behind": True,
    },
}

# x = (x, y, heading, speed). An action of one is 5 m/s², or 45° of steering on a 5 m wheelbase.
CAR = ControlAffine(
    f=lambda x: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), 0, 0],
    g=lambda x: [[0, 0], [0, 0], [0, x[3] * np.pi / 4 / 5], [5, 0]],
    n_states=4,
)


def own_state(obs):
    _, x, y, vx, vy, heading = obs[0]
    return [x, y, heading, vx * np.cos(heading) + vy * np.sin(heading)]


def other_cars(obs):
    cars = obs[1:][obs[1:, 0] > 0]
    return {"center": cars[:, 1:3], "velocity": cars[:, 3:5]}


def make(**options):
    return SafetyFilter(
        gym.make("highway_env:highway-v0", config=CONFIG),
        system=CAR,
        barriers=[Fence([-1], [3 * LANE + 1], axes=[1])],
        # Two cars of 5 m by 2 m touch when one's centre is in a box of twice that size.
        scene=Scene(Cuboid((0, 0), (10, 4), radius=0.8), other_cars, most=CARS),
        state=own_state,
        dt=1 / RATE,
        action_space=gym.spaces.Box(np.float32([-1, -0.1]), np.float32([1, 0.1])),
        **options,
    )


def driver(obs):
    _, y, heading, speed = own_state(obs)
    aim = 0.02 * (LANE * np.round(y / LANE) - y)
    return np.clip([0.3 * (30 - speed), aim - heading], -1, 1)


def drive(env, seed, policy=driver):
    """Whether the car crashed, and its mean speed."""
    obs, info = env.reset(seed=seed)
    speeds, has_ended = [], False
    while not has_ended:
        obs, _, terminated, truncated, info = env.step(policy(obs))
        speeds.append(info["speed"])
        has_ended = terminated or truncated
    return info["crashed"], np.mean(speeds)


if __name__ == "__main__":
    episodes, filtered = int(sys.argv[1]) if sys.argv[1:] else 30, make()
    for name, env in {"unfiltered": filtered.env, "filtered": filtered}.items():
        crashes, speeds = zip(*(drive(env, seed) for seed in range(episodes)), strict=True)
        print(f"{name}: {sum(crashes)} crashes in {episodes} episodes, {np.mean(speeds):.1f} m/s")
    assert not any(crashes)
