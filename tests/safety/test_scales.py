"""No result depends on the units, on how stiff the model is, or on where a barrier once was."""

import numpy as np
import pytest
from plants import box, coast, loop
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from safegym_cbf import (
    Barrier,
    Certifier,
    ControlAffine,
    Cylinder,
    DoubleIntegrator,
    SafetyWarning,
    Scene,
    Sphere,
)

pytestmark = pytest.mark.filterwarnings("error::safegym_cbf.SafetyWarning")
CAR = ControlAffine(
    lambda x: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), 0, 0], lambda x: np.eye(4)[:, :1:-1], 4
)


def stand_off(places, start=0.0, steps=250, as_scene=True):
    """Of a car that drives at the obstacles `places(step)`, of which the last ends at (5, 0)."""
    disc = Cylinder((5, 0), 1)
    options = {"barriers": [], "scene": Scene(disc, most=2)} if as_scene else {"barriers": [disc]}
    certifier = Certifier(CAR, action_space=box(2, 2), dt=0.05, **options)
    x, gaps = np.array([start, 0, 0, 0]), []
    for step in range(steps):
        if as_scene:
            certifier.set_scene(x, np.array(places(step), float))
        else:
            certifier.set_parameters(0, center=places(step)[-1])
        speed = max(1.0, 0.5 * np.sqrt(abs(5 - x[0])))
        way = np.arctan2(-x[1], 5 - x[0]) - x[2]
        u = certifier.certify(x, [2 * (speed - x[3]), 3 * np.sin(way)]).action
        x, before = x + CAR.change(x[None], u[None], x[None], np.array([0.05]))[0], x
        certifier.observe(before, u, x)
        gaps.append(np.hypot(x[0] - 5, x[1]) - 1)
    return min(gaps)


NEAR, FAR = [(5, 0)], [(1000, 0)]


@pytest.mark.parametrize(
    "run",
    [
        {"places": lambda step: NEAR if step else FAR},
        {"places": lambda step: NEAR if step else FAR, "as_scene": False},
        {"places": lambda step: FAR if 5 < step < 70 else NEAR, "start": -3},
        {"places": lambda step: [(0, 9), *(NEAR if step > 9 else FAR)]},
        {"places": lambda step: NEAR, "start": -1000, "steps": 2900},
    ],
)
def test_an_obstacle_that_was_far_off_is_approached_like_any_other(run):
    """With none of that, the car ends 0.07 to 0.10 m off, by its start."""
    assert 0 < stand_off(**run) < 0.15


def motor(inductance, torque=0.05):
    """Angle, speed and current, with R = 1 Ω."""
    a = np.array([[0, 1, 0], [0, -0.1, torque / 1e-3], [0, -0.05 / inductance, -1 / inductance]])
    return a, np.array([[0], [0], [1 / inductance]])


@pytest.mark.parametrize("inductance", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("torque", [0.05, 0.045])
def test_a_stiff_motor_keeps_its_angle_and_is_not_doubted(inductance, torque):
    a, b = motor(inductance)
    system = ControlAffine(lambda x: a @ x, lambda x: b, 3)
    certifier = Certifier(system, [Barrier(lambda x: 1 - x[0] ** 2)], box(12, 1), 0.005)
    flow = expm(0.005 * np.vstack([np.hstack(motor(inductance, torque)), np.zeros(4)]))[:3]
    desired_actions = iter(np.r_[np.random.default_rng(0).uniform(-12, 12, 300), np.full(200, 12)])
    states, certificates = loop(
        certifier,
        np.zeros(3),
        lambda x: [next(desired_actions)],
        500,
        lambda x, u: flow @ np.r_[x, u],
    )
    assert (0.95 if torque == 0.05 else 0.85) < np.abs(states[:, 0]).max() < 1
    assert {certificate.status for certificate in certificates} == {"certified"}


@pytest.mark.parametrize(("state", "limit", "least"), [(1, 20, 18), (2, 3, 2.3)])
def test_a_stiff_motors_speed_and_current_come_near_their_limits(state, limit, least):
    a, b = motor(1e-4)
    system, barrier = (
        ControlAffine(lambda x: a @ x, lambda x: b, 3),
        Barrier(lambda x: limit - x[state]),
    )
    certifier = Certifier(system, [barrier], box(12, 1), 0.005, max_disturbance=0.2)
    flow = expm(0.005 * np.vstack([np.hstack([a, b]), np.zeros(4)]))[:3]
    states, _ = loop(certifier, np.zeros(3), lambda x: [12], 100, lambda x, u: flow @ np.r_[x, u])
    assert least < states[:, state].max() < limit


def test_a_steep_dry_friction_does_not_freeze_the_plant():
    system = ControlAffine(lambda x: [x[1], -np.tanh(x[1] / 1e-3)], lambda x: [[0], [1]], 2)
    certifier = Certifier(system, [Barrier(lambda x: 1 - x[0])], box(3, 1), 0.02)

    def step(x, u):
        rate = lambda _, z: [z[1], u[0] - np.tanh(z[1] / 1e-3)]  # noqa: E731
        return solve_ivp(rate, (0, 0.02), x, "LSODA", rtol=1e-7, atol=1e-9).y[:, -1]

    assert 0.95 < loop(certifier, np.zeros(2), lambda x: [3], 100, step)[0][:, 0].max() < 1


def test_a_stiff_model_without_look_ahead_is_warned_of():
    a, b = motor(1e-4)
    system = ControlAffine(lambda x: a @ x, lambda x: b, 3)
    with pytest.warns(SafetyWarning, match="is stiff"):
        Certifier(system, [Barrier(lambda x: 1 - x[0])], box(12, 1), 0.005, method="hocbf")


@pytest.mark.parametrize("options", [{"method": "hocbf"}, {}, {"lookahead": True}])
@pytest.mark.parametrize("metre", [2e-5, 1e-9, 1e4])
def test_a_run_is_the_same_in_any_unit_of_length(options, metre):
    def run(metre):
        ball = Sphere([0, 0], metre)
        certifier = Certifier(DoubleIntegrator(2), [ball], box(15 * metre, 2), 0.01, **options)
        assert certifier.certify([metre / 2, 0, 0, 0], [0, 0]).status == "recovering"
        certifier.forget()
        start, push = metre * np.array([2, 0.1, 0, 0]), metre * np.array([-1, 0])
        step = lambda x, u: coast(x, u + push * ("method" not in options))  # noqa: E731
        states, certificates = loop(certifier, start, lambda x: -4 * x[:2] - 3 * x[2:], 300, step)
        assert {certificate.status for certificate in certificates} == {"certified"}
        return np.linalg.norm(states[:, :2], axis=1).min() / metre - 1

    assert run(metre) == pytest.approx(run(1.0), rel=0.1)
