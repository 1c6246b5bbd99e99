"""Angles that a sensor wraps."""

import numpy as np
import pytest
import sympy
from plants import box

from safegym_cbf import Barrier, Certifier, ControlAffine
from safegym_cbf.learning.offline import summarise
from safegym_cbf.model.periods import state_periods

pytestmark = pytest.mark.filterwarnings("ignore::safegym_cbf.SafetyWarning")
UNICYCLE = ControlAffine(
    lambda x: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), 0, 0],
    lambda x: [[0, 0], [0, 0], [0, 1], [1, 0]],
    4,
)
PENDULUM = ControlAffine(lambda x: [x[1], np.sin(x[0])], lambda x: [[0], [1]], 2)


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


@pytest.mark.parametrize(
    ("rate", "period"),
    [
        (lambda a: sympy.sin(a) + sympy.cos(2 * a + 1), 2 * np.pi),
        (lambda a: np.cos(np.radians(a)), 360),
        (lambda a: sympy.sin(a / 2) * sympy.cos(a / 2), 2 * np.pi),
        (lambda a: (a + 2) % 4, 4),
        (lambda a: sympy.sin(a) - 1e-3 * a, 0),
        (lambda a: sympy.sin(a**2), 0),
    ],
)
def test_periods_are_found(rate, period):
    system = ControlAffine(lambda x: [x[1], rate(x[0])], lambda x: [[0], [1]], 2)
    assert state_periods(system) == pytest.approx([period, 0])


def drive_west(sense, **options):
    certifier = Certifier(UNICYCLE, [Barrier(lambda x: x[0] + 2)], box(3, 2), 0.01, **options)
    rng, x, path = np.random.default_rng(0), np.array([0, 0, np.pi, 0]), []

    def measure():
        reading = x + rng.normal(0, [1e-3, 1e-3, 0.02, 0.01])
        reading[2] = sense(reading[2])
        return reading

    reading = measure()
    for _ in range(500):
        action = certifier.certify(reading, [2, np.pi - x[2]]).action
        x = x + 0.01 * UNICYCLE.rate(x + 0.005 * UNICYCLE.rate(x, action), action)
        before, reading = reading, measure()
        certifier.observe(before, action, reading)
        path.append(x[0] + 2)
    return np.array(path)


@pytest.mark.parametrize("options", [{}, {"lookahead": False}, {"method": "node"}])
def test_a_wrapped_heading_acts_as_an_unwrapped_one(options):
    plain, path = drive_west(lambda angle: angle, **options), drive_west(wrapped, **options)
    assert path == pytest.approx(plain, abs=0.02)
    assert -0.05 * ("method" in options) < path.min() < 0.15  # the paper's has no margin


def spin(speed, dt):
    x = [np.array([3.0, speed])]
    for _ in range(200):
        x.append(x[-1] + dt * PENDULUM.rate(x[-1] + dt / 2 * PENDULUM.rate(x[-1], [0]), [0]))
    return np.array([[wrapped(angle) if speed * dt < np.pi else angle, rate] for angle, rate in x])


@pytest.mark.parametrize("speed", [5, 400])  # the second is not wrapped, and passes π in a step
def test_a_barrier_that_is_not_periodic_sees_the_angle_as_given(speed):
    states, wall = spin(speed, 0.01), [Barrier(lambda x: 1e4 - x[0])]
    certifier = Certifier(PENDULUM, wall, box(3, 1), 0.01, method="node")
    for x, x_next in zip(states, states[1:], strict=False):  # noqa: RUF007
        assert certifier.certify(x, [0]).h == pytest.approx(1e4 - x[0])
        certifier.observe(x, [0], x_next)
    learned = certifier._memory.workspace.queue.content()
    assert len(learned.dt) == 200
    assert np.abs(learned.residual).max() < 0.01


def test_a_log_is_unwrapped_too():
    states, is_step = spin(5, 0.01), np.arange(200) != 90
    data = summarise(PENDULUM, np.arange(201) / 100, states, np.zeros((201, 1)), is_step)
    assert data.dt.sum() == pytest.approx(1.99)
    assert np.abs(data.residual).max() < 0.01
    assert np.abs(data.end - data.start).max() < 0.3
