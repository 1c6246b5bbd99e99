"""Robots that cannot move sideways are steered round obstacles, if their policy needs that."""

import numpy as np
import pytest
from gymnasium.spaces import Box
from numpy import cos, sin
from plants import box, loop

from safegym_cbf import Certifier, ControlAffine, Cylinder, Fence, Lookahead
from safegym_cbf.safety.lookahead.plans.plan import CAPACITY

DT = 0.04


def bearing(x):
    return np.arctan2(-x[1], 12 - x[0]) - x[2]


def slider(unit):
    """Thrust along its heading, in that unit, and no grip."""

    def g(x):
        return [[0, 0], [0, 0], [0, 3], [3 / unit * cos(x[2]), 0], [3 / unit * sin(x[2]), 0]]

    return ControlAffine(lambda x: [x[3], x[4], 0, -2 * x[3], -2 * x[4]], g, 5)


def stepping(system):
    return lambda x, u: x + DT * system.rate(x + DT / 2 * system.rate(x, u), u)


UNICYCLE = ControlAffine(lambda x: [0] * 3, lambda x: [[cos(x[2]), 0], [sin(x[2]), 0], [0, 1]], 3)
CAR = ControlAffine(
    lambda x: [x[3] * cos(x[2]), x[3] * sin(x[2]), 2 * x[3] * x[4], 0, 0],
    lambda x: [[0, 0], [0, 0], [0, 0], [2, 0], [0, 1]],
    5,
)
TWO_WHEELS = ControlAffine(
    lambda x: [0] * 3, lambda x: [[cos(x[2]) / 2] * 2, [sin(x[2]) / 2] * 2, [-1, 1]], 3
)
# The model, its other limits, its bounds, and a policy that knows only the goal.
ROBOTS = {
    "unicycle": (UNICYCLE, [], [1, 1], lambda x: [1, bearing(x)]),
    "car": (
        CAR,
        [Fence([-0.6], [0.6], axes=[4])],
        [1, 1],
        lambda x: [2 - x[3], 3 * (np.clip(bearing(x), -0.4, 0.4) - x[4])],
    ),
    "two wheels": (TWO_WHEELS, [], [1, 1], lambda x: [1 - bearing(x), 1 + bearing(x)]),
    "slider": (slider(1), [], [1, 1], lambda x: [1, 3 * bearing(x)]),
    "slider in other units": (slider(0.05), [], [0.05, 1], lambda x: [1, 3 * bearing(x)]),
}
PILLARS = {"ahead": [(5, 0)], "aside": [(5, 0.4)], "a pair with no gap": [(5, 0.2), (5, -1.5)]}


def drive_past(name, pillars):
    (system, limits, bounds, steer), centers = ROBOTS[name], PILLARS[pillars]
    barriers = [*(Cylinder(center, 1) for center in centers), *limits]
    space = Box(-np.array(bounds, float), np.array(bounds, float), dtype=float)
    certifier = Certifier(system, barriers, space, DT)
    states, _ = loop(certifier, np.zeros(system.n_states), steer, 270, stepping(system))
    return np.linalg.norm(states[:, None, :2] - centers, axis=2).min(), states[:, 0].max()


@pytest.mark.parametrize("pillars", PILLARS)
@pytest.mark.parametrize("name", ROBOTS)
def test_a_robot_that_heads_for_its_goal_keeps_off_pillars_and_gets_round(name, pillars, request):
    nearest, furthest = drive_past(name, pillars)
    assert nearest > 1
    if (name, len(PILLARS[pillars])) == ("two wheels", 2):
        reason = "the second pillar is beyond its swerves, so it takes the long way"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert furthest > 7


def test_a_robot_still_gets_round_once_it_has_learned_that_it_slips(tmp_path):
    def slipping(x, u):
        return stepping(slider(1))(x, u) + DT * 0.3 * u[1] * np.array([0, 0, 0, -1, 1])

    def weave(x):
        return [0.5, np.sign(sin(9 * x[0])) + 2 * (0.8 - x[2])]

    arguments = slider(1), [Cylinder((5, 0), 1)], box(1, 2), DT
    practised = Certifier(*arguments)
    loop(practised, np.array([-9.0, 0, 0, 0, 0]), weave, 250, slipping)
    practised.save(path := tmp_path / "slips.safetensors")
    certifier = Certifier(*arguments, model=path)
    states, _ = loop(certifier, np.array([0, 0, 0.8, 0, 0]), ROBOTS["slider"][3], 270, slipping)
    assert np.hypot(states[:, 0] - 5, states[:, 1]).min() > 1
    assert states[:, 0].max() > 7


def test_without_detours_an_action_is_changed_only_near_the_obstacle():
    def first_change(**settings):
        pillar, lookahead = [Cylinder((3, 0.1), 1)], Lookahead(**settings)
        certifier = Certifier(UNICYCLE, pillar, box(1, 2), DT, lookahead=lookahead)
        for _ in range(2):  # it is stopped in the first episode
            certifier.reset()
            states, found = loop(certifier, np.zeros(3), lambda x: [1, 0], 100, stepping(UNICYCLE))
        assert np.hypot(*(states[:, :2] - [3, 0.1]).T).min() > 1
        return states[[each.intervened for each in found].index(True), 0]

    assert first_change() < 1.2 < 1.5 < first_change(detours=False)


def test_only_a_policy_that_had_to_be_stopped_is_steered_early():
    certifier = Certifier(UNICYCLE, [Cylinder((3, 0.1), 1, name="pillar")], box(1, 2), DT)

    def drive(steps):
        certifier.reset()
        _, certificates = loop(certifier, np.zeros(3), lambda x: [1, 0], steps, stepping(UNICYCLE))
        return [each for each in certificates if each.intervened]

    assert not drive(30)  # it ends 0.8 m short
    assert drive(100)
    first = drive(30)[0]
    assert (first.barrier, first.action[0], first.action[1] < 0) == ("pillar", 1, True)
    certifier.forget()
    assert not drive(30)


def test_the_survey_finds_the_steering_and_the_time_of_a_turn():
    certifier = Certifier(TWO_WHEELS, [Cylinder((5, 0), 1)], box(1, 2), DT)
    certifier.certify([0, 0, 0.3], [0, 0])
    scales = certifier._engine._planner.forecast.scales
    assert scales.ways[0] == 1
    assert scales.steering[0] * np.sign(scales.steering[0, 0]) == pytest.approx([0.5, -0.5])
    t = DT * np.arange(1, 99)  # one wheel stands, so it turns at 1 rad/s on a circle of 0.5 m
    gaps = np.hypot(t - 0.5 * sin(t), 0.5 - 0.5 * cos(t)) / t
    assert DT * scales.turn_steps[0] == pytest.approx(t[gaps > 0.7][0], rel=0.2)


def test_among_many_obstacles_a_plan_stops_and_does_not_flee():
    """With noise the margins are wide, and all the obstacles would push the plan away."""
    system, rng = slider(1), np.random.default_rng(0)
    arc = [Cylinder((1.2 * cos(turn), 1.2 * sin(turn)), 0.2) for turn in np.linspace(-2, 2, 8)]
    certifier, step = Certifier(system, arc, box(1, 2), DT), stepping(system)

    def shaken(x, u):
        return step(x, u) + rng.normal(0, [0, 0, 0.005, 0.01, 0.01])

    loop(certifier, np.zeros(5), lambda x: [-x[0], -x[2]], 200, shaken)
    plan = certifier._engine._planner.backup
    assert np.linalg.norm(plan.states[plan.stages[0], :2] - plan.states[0, :2]) < 0.5


def test_a_swerve_aims_at_the_last_stage_where_the_stages_cannot_span_its_horizon():
    dt = DT / 4
    certifier = Certifier(UNICYCLE, [Cylinder((1, 0.02), 0.1)], box(1, 2), dt)
    certifier.certify(np.zeros(3), [1, 0])
    planner = certifier._engine._planner
    planner.forecast.scales.longest_stage[0] = 1  # as a fast mode would make it
    assert planner.forecast.scales.turn_steps[0] > CAPACITY
    x, target = np.zeros(3), certifier._engine._detours[0].target
    while not target.any() and x[0] < 0.9:
        u = certifier.certify(x, [1, 0]).action
        x, before = x + dt * UNICYCLE.rate(x + dt / 2 * UNICYCLE.rate(x, u), u), x
        certifier.observe(before, u, x)
    assert target[0] == pytest.approx(before[0] + CAPACITY * dt, abs=dt / 2)
