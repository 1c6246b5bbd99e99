"""A unicycle drives past a pillar, under a side wind that its model does not know.

The state is (x, y, heading, speed), and the inputs are the turn rate and the acceleration.
The pillar has relative degree 2, and the speed limit has degree 1. It is no point mass, so the
filter looks ahead.
"""

import numpy as np
import sympy
from gymnasium.spaces import Box

from safegym_cbf import Certifier, ControlAffine, Cylinder, SpeedLimit

DT, GOAL, WIND = 0.02, np.array([8.0, 0.0]), np.array([0.0, -0.2, 0.0, 0.0])

unicycle = ControlAffine(
    f=lambda x: [x[3] * sympy.cos(x[2]), x[3] * sympy.sin(x[2]), 0, 0],
    g=lambda x: [[0, 0], [0, 0], [1, 0], [0, 1]],
    n_states=4,
    name="unicycle",
)
barriers = [Cylinder([4, -0.4], 1.0), SpeedLimit(1.5, axes=[3])]
certifier = Certifier(unicycle, barriers, Box(-3, 3, (2,), np.float64), DT)

x, path = np.zeros(4), []
while np.linalg.norm(GOAL - x[:2]) > 0.3 and len(path) < 1500:
    bearing = np.arctan2(*(GOAL - x[:2])[::-1])
    desired = [2 * np.sin(bearing - x[2]), 2.0 - x[3]]  # straight at the goal, and too fast
    u = certifier.certify(x, desired).action
    midpoint = x + DT / 2 * (unicycle.rate(x, u) + WIND)
    x_next = x + DT * (unicycle.rate(midpoint, u) + WIND)
    certifier.observe(x, u, x_next)
    x = x_next
    path.append(x)

clearance = min(np.linalg.norm(state[:2] - [4, -0.4]) - 1 for state in path)
speed = max(state[3] for state in path)
print(
    f"Arrived after {len(path) * DT:.1f} s; clearance {clearance:.3f} m; top speed {speed:.2f} m/s"
)
assert len(path) < 1500 and clearance > 0 and speed < 1.5
