"""Two robots swap places without touching, in two ways.

Together: one certifier steers both, with a barrier on their joint state.
Apart: each has its own certifier, and treats the other as a moving obstacle.
"""

import numpy as np
from gymnasium.spaces import Box

from safegym_cbf import Barrier, Certifier, DoubleIntegrator, Sphere

DT, DISTANCE = 0.01, 1.0
START = np.array([[-3.0, 0.1], [3.0, -0.1]])
GOALS = -START * [1, -1]


def swap(make_safe, learn):
    """Positions and velocities have a row for each robot."""
    p, v, closest = START, np.zeros((2, 2)), np.inf
    for _ in range(1500):
        u = make_safe(p, v, (GOALS - p) - 2 * v)
        p_next, v_next = p + DT * v + DT**2 / 2 * u, v + DT * u
        learn(p, v, u, p_next, v_next)
        p, v = p_next, v_next
        closest = min(closest, np.linalg.norm(p[0] - p[1]))
    assert closest > DISTANCE and np.abs(p - GOALS).max() < 0.05
    return closest


def together():
    apart = Barrier(lambda x: (x[0] - x[2]) ** 2 + (x[1] - x[3]) ** 2 - DISTANCE**2)
    certifier = Certifier(DoubleIntegrator(4), [apart], Box(-5, 5, (4,), np.float64), DT)

    def make_safe(p, v, desired):
        return certifier.certify(np.ravel([p, v]), desired.ravel()).action.reshape(2, 2)

    def learn(p, v, u, p_next, v_next):
        certifier.observe(np.ravel([p, v]), u.ravel(), np.ravel([p_next, v_next]))

    return swap(make_safe, learn)


def apart():
    space = Box(-5, 5, (2,), np.float64)
    certifiers = [
        Certifier(DoubleIntegrator(2), [Sphere(other, DISTANCE, name="other")], space, DT)
        for other in START[::-1]
    ]

    def make_safe(p, v, desired):
        actions = []
        for me, certifier in enumerate(certifiers):
            certifier.set_parameters("other", center=p[1 - me])
            actions.append(certifier.certify(np.r_[p[me], v[me]], desired[me]).action)
        return np.array(actions)

    def learn(p, v, u, p_next, v_next):
        for me, certifier in enumerate(certifiers):
            certifier.observe(np.r_[p[me], v[me]], u[me], np.r_[p_next[me], v_next[me]])

    return swap(make_safe, learn)


print(f"Closest approach: {together():.3f} m together, {apart():.3f} m apart (limit {DISTANCE} m)")
