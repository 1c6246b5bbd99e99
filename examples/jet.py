"""A puck runs along a wall, through a jet that is stronger than its motors.

Reacting to the jet comes too late, so the first passes end in the wall. The filter learns where the
jet is, begins to look ahead, and from then on leaves the wall before it gets there.
"""

import warnings

import numpy as np
from gymnasium.spaces import Box

from safegym_cbf import Certifier, DoubleIntegrator, Fence, SafetyWarning

DT, WALL = 0.02, 1.0
warnings.filterwarnings("ignore", "No (action|plan) within", SafetyWarning)


def rate(x, u):
    """The real puck, with x = (position, velocity). The filter's model has no jet."""
    return np.r_[x[2:], u[0] + 14 * np.exp(-((x[1] / 0.4) ** 2)), u[1]]


room = Fence([-WALL, -4], [WALL, 4])
certifier = Certifier(DoubleIntegrator(2), [room], Box(-10, 10, (2,), np.float64), DT)

closest = []
for episode in range(5):
    certifier.reset()
    x, gaps = np.array([0.0, -2.5, 0.0, 0.0]), []
    for step in range(300):
        goal = [1.5, -2.5 * np.cos(1.2 * step * DT)]  # beyond the wall, and to and fro along it
        u = certifier.certify(x, 7 * (goal - x[:2]) - 4 * x[2:]).action
        x_next = x + DT * rate(x + DT / 2 * rate(x, u), u)
        certifier.observe(x, u, x_next)
        x = x_next
        gaps.append(WALL - x[0])
    closest.append(min(gaps))
    jet = certifier.learned([[0.8, 0.0, 0.0, 3.0]]).push[0, 2]
    print(f"Episode {episode + 1}: closest {closest[-1]:+.3f} m; learned jet {jet:.1f} of 14 m/s²")
assert closest[0] < 0 < min(closest[2:])
