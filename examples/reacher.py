"""Reacher with a keep-out disc and a speed limit.

safegym-cbf run examples/reacher.py:make
safegym-cbf train examples/reacher.py:make --algo sac
"""

import gymnasium as gym

from safegym_cbf import Cylinder, SafetyFilter
from safegym_cbf.mujoco import At, JointSpeed


def make():
    disc = At("fingertip", Cylinder((0, 0.15), 0.04, name="disc"))
    return SafetyFilter(gym.make("Reacher-v5"), barriers=[disc, JointSpeed(8)])


if __name__ == "__main__":
    env = make()
    env.reset(seed=0)
    for step in range(50):
        safety = env.step([1.0, 0.5])[-1]["safety"]
        assert safety["h"] > 0
        if step % 10 == 0:
            print(f"step {step}: blocked by {safety['barrier'] or 'nothing'}")
    print("Clearances, in m² and rad/s:", env.certifier.clearances(env.filter_state))
