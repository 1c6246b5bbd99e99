"""The look-ahead's parts against independent truth, and beside everything else that we have."""

import copy
import pickle
import subprocess
import sys
import time

import gymnasium as gym
import numba
import numpy as np
import pytest
import safetensors.numpy
import sympy
from machines import KINDS, Machine, model
from plants import FIXTURES, TIME_VARYING, box, coast, loop
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear
from worlds import World

from safegym_cbf import (
    Barrier,
    Certifier,
    ConcurrentLearning,
    ControlAffine,
    DoubleIntegrator,
    Fence,
    Lookahead,
    Method,
    SafetyFilter,
    SafetyWarning,
    SpeedLimit,
    VectorSafetyFilter,
)
from safegym_cbf.compiled import jit
from safegym_cbf.compiled.packing import PACKED, pack, unpacker
from safegym_cbf.model.residual import GAIN
from safegym_cbf.safety.qp.box import BoxProblem, allocate_box_problem, solve_box

pytestmark = pytest.mark.filterwarnings("ignore::safegym_cbf.SafetyWarning")
POLE = Machine("pole on a cart", "random", (1.15, 1.0, 0.9), noise=1e-3)
WALLS = [Fence([-1], [1], axes=[0])]


def planner(certifier):
    return certifier._engine._planner


def test_the_box_qp_against_scipy():
    unpack, rng = unpacker(BoxProblem), np.random.default_rng(0)
    solve = numba.njit([(PACKED,)], **jit._OPTIONS)(lambda packed: solve_box(unpack(packed)))
    for size in rng.integers(1, 7, 200):
        root = rng.normal(size=(size + 1, size)) * 10 ** rng.uniform(-2, 2, size)
        target, problem = 10 * rng.normal(size=size + 1), allocate_box_problem(size)
        problem.hessian[:], problem.gradient[:] = root.T @ root, -root.T @ target
        problem.low[:], problem.high[:] = (
            -rng.random(size) * rng.integers(2, size=size),
            rng.random(size),
        )
        solve(pack(problem))
        expected = lsq_linear(root, target, (problem.low, problem.high), "bvls", tol=1e-14).x
        assert problem.change == pytest.approx(expected, abs=1e-6)


def test_a_certified_plan_is_safe_and_ends_at_rest_when_scipy_integrates_it():
    kind, certifier = KINDS[POLE.name], POLE.certifier()
    x = np.array([0.3, 0.05, 0.6, 0.0])
    assert certifier.certify(x, [-8.0]).status == "certified"
    plan, least = planner(certifier).backup, np.inf
    for k in range(plan.stages[0]):
        u = plan.actions[k] + plan.gains[k, :, :4] @ (x - plan.states[k, :4])
        assert abs(u[0]) <= 8 + 1e-3
        times = np.linspace(0, plan.steps[k] * kind.dt, 9)
        field = lambda _, x, u=u: kind.rate(x, u, (1, 1, 1), np)  # noqa: E731
        path = solve_ivp(field, times[[0, -1]], x, t_eval=times, rtol=1e-10, atol=1e-12).y
        x, least = path[:, -1], min(least, np.min(kind.limits(path, np)))
    assert least == pytest.approx(plan.clearances[1 : k + 2].min(), abs=2e-3)
    assert 0 < least < 0.3
    assert np.abs(x[1:]).max() < 0.02


def test_the_survey_finds_the_times_that_theory_gives():
    certifier = POLE.certifier()
    certifier.certify(np.zeros(4), [0.0])
    scales = planner(certifier).forecast.scales
    assert 0.01 * scales.growth_steps[0] == pytest.approx(
        (0.3 * (4 / 3 - 0.2 / 0.7) / 9.81) ** 0.5, 1e-3
    )
    assert (scales.open_steps[0], scales.ways[0]) == (0, 0)
    for name, hover, is_open, ways in [
        ("lander", [9.81, 0], 0, 0),
        ("truck", [0, 0], 0, 1),
        ("glider", [0], 1, 0),
    ]:
        certifier = Machine(name).certifier()
        certifier.certify(KINDS[name].start, KINDS[name].low)
        scales = planner(certifier).forecast.scales
        assert scales.rest_action == pytest.approx(hover, abs=0.01)
        assert (scales.open_steps[0] > 0, scales.ways[0]) == (is_open, ways)


def learned_input_matrix(certifier, x):
    """The lower half of a double integrator's g + Δg."""
    return np.eye(len(x) // 2) + certifier.learned([x]).input_matrix[0, len(x) // 2 :]


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_an_input_matrix_that_no_single_gain_describes_is_learned(noise):
    truth, rng = np.array([[0.6, 0.2], [-0.15, 1.3]]), np.random.default_rng(0)
    certifier = Certifier(
        DoubleIntegrator(2), [Fence([-1, -1], [1, 1])], box(10, 2), 0.01, lookahead=True
    )
    x = sensed = np.zeros(4)
    for step in range(600):
        if step % 15 == 0:
            desired = rng.uniform(-10, 10, 2)
        action = certifier.certify(sensed, desired).action
        x = coast(x, truth @ action + np.sin(step / 80))
        before, sensed = sensed, x + noise * rng.normal(size=4) * [0.1, 0.1, 1, 1]
        certifier.observe(before, action, sensed)
        assert np.abs(x[:2]).max() < 1
    assert learned_input_matrix(certifier, x) == pytest.approx(truth, abs=0.05)


def test_noise_and_wind_at_a_wall_are_not_taken_for_an_error_of_the_input():
    certifier = Certifier(DoubleIntegrator(1), WALLS, box(10, 1), 0.01, lookahead=True)
    x, sensed, rng = np.zeros(2), np.zeros(2), np.random.default_rng(0)
    for step in range(2500):
        action = certifier.certify(sensed, [3.0]).action
        x = coast(x, action + 2 * np.sin(step / 100))
        before, sensed = sensed, x + rng.normal(size=2) * [0.002, 0.02]
        certifier.observe(before, action, sensed)
    assert learned_input_matrix(certifier, x) == pytest.approx(1, abs=0.1)


def test_the_network_is_in_the_rollouts():
    """The fixture has learned a pull of 0.4 m/s² for each metre from (0, 0, 1)."""
    env = SafetyFilter(
        gym.make("CircleObstacle-Attractive-v0"), method=Method.preset("node", 0.01),
        model=FIXTURES / "model_v1.safetensors", lookahead=True,
    )  # fmt: skip
    env.certifier.certify([3.3, 0, 1, 0, 2, 0], np.zeros(3))
    plan = planner(env.certifier).backup
    sideways = plan.states[: plan.stages[0], 1]
    assert sideways.max() > 0.15
    assert plan.pushes[: plan.stages[0], 4] == pytest.approx(-0.4 * sideways, abs=0.02)


@pytest.mark.parametrize("most", [1, 5, 60])
def test_the_work_of_a_step_is_bounded(most):
    certifier = POLE.certifier(lookahead=Lookahead(iterations=most))
    counts, rng = [0], np.random.default_rng(0)
    x = np.zeros(4)
    for _ in range(40):  # a plant that jumps about, so that no plan is of any use
        action = certifier.certify(x, [8.0]).action
        x, before = rng.normal(0, [0.3, 0.2, 2, 2]), x
        certifier.observe(before, action, x)
        counts.append(planner(certifier).optimiser.iterations[0])
    assert np.diff(counts).max() == most


def test_most_steps_of_a_safe_policy_need_no_iteration():
    certifier = Certifier(DoubleIntegrator(1), WALLS, box(10, 1), 0.01, lookahead=True)
    loop(certifier, np.array([0.5, 0]), lambda x: -2 * x[:1], 400)
    assert planner(certifier).optimiser.iterations[0] < 0.3 * 400


def test_a_batch_equals_its_rows_and_questions_disturb_nothing():
    rng = np.random.default_rng(0)
    x, desired_actions = rng.normal(0, [0.2, 0.05, 0.3, 0.3], (6, 4)), rng.uniform(-8, 8, (6, 1))
    batch, certifier = POLE.certifier().certify(x, desired_actions), POLE.certifier()
    assert batch.action.tolist() == [
        each.action.tolist() for each in map(certifier.certify, x, desired_actions)
    ]
    asked = POLE.certifier()
    certify = asked.certify
    asked.certify = lambda state, desired: (
        certify([state, *x], [desired, *desired_actions]),
        certify(state, desired),
    )[1]
    assert POLE.run(asked, 50).limits == POLE.run(POLE.certifier(), 50).limits


def test_a_caller_who_never_observes_keeps_its_plan():
    certifier, x = (
        Certifier(DoubleIntegrator(1), WALLS, box(10, 1), 0.01, lookahead=True),
        np.zeros(2),
    )
    for _ in range(60):
        x = coast(x, certifier.certify(x, [10.0]).action)
    assert 0.85 < x[0] < 1
    assert planner(certifier).optimiser.iterations[0] < 2 * 60


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_carries_on_identically_and_forgetting_starts_afresh(clone):
    certifier = POLE.certifier()
    first = POLE.run(certifier, 170).limits
    twin = clone(certifier)
    assert POLE.run(certifier, 170).limits == POLE.run(twin, 170).limits != first
    twin.forget()
    assert POLE.run(twin, 170).limits == first


def test_a_saved_model_keeps_the_input_matrix_and_the_errors(tmp_path):
    certifier = POLE.certifier()
    POLE.run(certifier, 200)
    certifier.save(tmp_path / "first")
    POLE.certifier(model=tmp_path / "first").save(tmp_path / "second")
    first, second = (safetensors.numpy.load_file(tmp_path / name) for name in ("first", "second"))
    assert first["state.coefficients"][..., GAIN].any() and first["state.forecast_error"].all()
    np.testing.assert_equal(first, second)


def test_a_model_from_a_one_step_filter_opens_whole(tmp_path):
    machine = Machine("glider", parameters=(1.1, 1, 0.9), noise=1e-3)
    system, barrier, space, _ = model("glider", machine.units)
    one_step = Certifier(system, [barrier], space, 0.1, lookahead=False)
    machine.run(one_step, 160)
    one_step.save(tmp_path / "first")
    machine.certifier(model=tmp_path / "first").save(tmp_path / "second")
    first, second = (safetensors.numpy.load_file(tmp_path / name) for name in ("first", "second"))
    np.testing.assert_equal({name: second[name] for name in first}, first)


def test_a_background_trainer():
    world = World.draw("hill", 0)
    certifier, deadline = world.certifier(background=True), time.monotonic() + 60
    while not certifier.looks_ahead:
        assert time.monotonic() < deadline
        world.episode(certifier, 0)
    assert certifier.training_seconds == 0
    certifier.close()


def test_the_vector_filter_gives_each_plant_its_own_plan():
    settings = {"method": "observer", "lookahead": True}
    envs = VectorSafetyFilter(gym.make_vec(TIME_VARYING, 2, max_episode_steps=60), **settings)
    single = SafetyFilter(gym.make(TIME_VARYING, max_episode_steps=60), **settings)
    envs.reset(seed=[0, 1])
    single.reset(seed=0)
    desired_actions = np.array([[-15.0, 0, 0], [15, 15, 0]])
    for step in range(130):
        observations, *_, info = envs.step(desired_actions)
        assert not info["cost"].any()
        if step < 60:
            assert observations[0] == pytest.approx(single.step(desired_actions[0])[0], abs=0.02)


def test_one_wild_measurement_does_not_cost_the_plan():
    certifier = Certifier(DoubleIntegrator(1), WALLS, box(10, 1), 0.01, lookahead=True)
    x, sensed, statuses = np.zeros(2), np.zeros(2), []
    for step in range(150):
        certificate = certifier.certify(sensed, [10.0])
        x = coast(x, certificate.action)
        before, sensed = sensed, x + np.array([0, -1e4]) * (step == 40)
        certifier.observe(before, certificate.action, sensed)
        statuses.append(certificate.status)
        assert x[0] < 1
    assert [step for step, status in enumerate(statuses) if status != "certified"] == [41]
    assert x[0] > 0.98


def test_a_barrier_that_sets_off_fast_leaves_no_margin_behind():
    certifier = Certifier(DoubleIntegrator(1), WALLS, box(10, 1), 0.01, lookahead=True)
    for step in range(40):
        certifier.set_parameters(0, high=[1 + 0.23 * max(step - 10, 0)])
        loop(certifier, np.zeros(2), lambda x: [0], 1)
    certifier.set_parameters(0, high=[1])
    certifier.reset()
    assert certifier.certify([0.9, 0], [0.0]).margin < 0.02


def test_a_learner_in_python_enters_the_forecast():
    method = Method(learner=ConcurrentLearning(gain=1e4), lookahead=Lookahead(learn_inputs=False))
    certifier = Certifier(DoubleIntegrator(1), WALLS, box(10, 1), 0.01, method=method)
    states, certificates = loop(
        certifier, np.zeros(2), lambda x: [3], 200, lambda x, u: coast(x, u + 2)
    )
    assert certificates[-1].residual == pytest.approx([0, 2], abs=0.05)
    assert 0.95 < states[:, 0].max() < 1


def test_absurd_and_bad_input():
    certifier = POLE.certifier()
    with pytest.raises(ValueError, match="finite"):
        certifier.certify([np.nan, 0, 0, 0], [0.0])
    with pytest.raises(ValueError, match="shape"):
        certifier.certify([0.0, 0, 0], [0.0])
    for size in (1e200, 1e30, 1e4):
        certificate = certifier.certify([size, 1, -size, size], [1e300])
        assert certificate.status == "infeasible"
        assert certifier.action_space.contains(certificate.action)
        certifier.reset()
    assert min(POLE.run(certifier, 100).limits) > 0


def test_a_barrier_that_is_undefined_beyond_its_edge():
    root = [Barrier(lambda x: sympy.sqrt(1 - x[0]) - 0.1)]
    certifier = Certifier(DoubleIntegrator(1), root, box(10, 1), 0.01, lookahead=True)
    states, _ = loop(certifier, np.zeros(2), lambda x: [10], 150)
    assert 0.95 < states[:, 0].max() < 0.99


def test_only_point_masses_go_without():
    def looks_ahead(f, g, **options):
        system = ControlAffine(f, g, 2)
        return Certifier(system, WALLS, box(1, system.n_inputs), 0.01, **options).looks_ahead

    mass, spring = (
        (lambda x: [x[1], -9.81], lambda x: [[0], [3]]),
        (lambda x: [x[1], x[0]], lambda x: [[0], [3]]),
    )
    assert [looks_ahead(*mass, lookahead=choice) for choice in (None, True, Lookahead())] == [
        False,
        True,
        True,
    ]
    assert [looks_ahead(*spring, lookahead=choice) for choice in (None, False)] == [True, False]
    assert [looks_ahead(*spring, method=name) for name in ("observer", "node", "hocbf")] == [
        True,
        False,
        False,
    ]
    assert not looks_ahead(*spring, method=Method(observer=Method.preset("robust", 1).observer))
    with pytest.raises(ValueError, match="never looks ahead"):
        looks_ahead(*spring, method="hocbf", lookahead=True)
    with pytest.raises(ValueError, match="None, True, False"):
        looks_ahead(*spring, lookahead=60)
    with pytest.warns(SafetyWarning, match="solver"):
        looks_ahead(*spring, solver="proxqp")


def test_the_one_step_constraints_can_still_be_read():
    ahead, plain = (
        Certifier(
            DoubleIntegrator(1), [*WALLS, SpeedLimit(2)], box(10, 1), 0.01, lookahead=choice
        ).constraints([0.5, 1])
        for choice in (True, False)
    )
    assert np.c_[ahead.normals, ahead.offsets] == pytest.approx(np.c_[plain.normals, plain.offsets])


def test_those_who_do_not_look_ahead_never_load_it():
    program = f"""
import sys, gymnasium, safegym_cbf
env = safegym_cbf.SafetyFilter(gymnasium.make({TIME_VARYING!r}), lookahead=False)
env.reset()
env.step([0, 0, 0])
assert [name.split(".")[-1] for name in sys.modules if "lookahead." in name] == []
"""
    subprocess.run([sys.executable, "-c", program], check=True)
