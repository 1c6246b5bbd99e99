"""The QP, against ProxQP and against linear programs."""

import functools

import gymnasium as gym
import numpy as np
import pytest
import qpsolvers
from hypothesis import assume, given
from hypothesis import strategies as st
from plants import box
from scipy.optimize import linprog

from safegym_cbf import Barrier, Certifier, ControlAffine, DoubleIntegrator
from safegym_cbf.safety.qp.fallback import solve

pytestmark = pytest.mark.filterwarnings("ignore::safegym_cbf.SafetyWarning")
ROWS, LIMIT = 6, 2.0
seeds, sizes = st.integers(0, 2**32), st.sampled_from([1, 3])
kinds = st.sampled_from(["general", "integer", "parallel", "scaled"])


@functools.cache
def integrator(size, solver, space_limit=LIMIT):
    """With ẋ = u and a unit gain, the constraints at x = 0 are a·u + b ≥ 0."""
    system = ControlAffine(lambda x: [0] * size, lambda x: np.eye(size).tolist(), size)
    parameters = {"a": np.ones(size), "b": 0.0}
    planes = [Barrier(lambda x, a, b: a.dot(x) + b, 1, parameters=parameters) for _ in range(ROWS)]
    return Certifier(system, planes, box(space_limit, size), 0.01, method="hocbf", solver=solver)


def certify(normals, offsets, desired, solver=None, limit=LIMIT):
    certifier = integrator(len(desired), solver, limit)
    for row in range(ROWS):
        certifier.set_parameters(row, a=normals[row], b=offsets[row])
    certifier.reset()
    return certifier.certify(np.zeros(len(desired)), desired)


def by_proxqp(normals, offsets, desired):
    return solve(normals, offsets, desired, *np.outer([-LIMIT, LIMIT], np.ones(len(desired))))


def problem(seed, size, kind):
    rng = np.random.default_rng(seed)
    normals, offsets = (
        rng.normal(size=(ROWS, size)),
        rng.normal(size=ROWS) + rng.choice([0, 1, 2.5]),
    )
    if kind == "integer":  # zero rows, and many constraints through one point
        normals, offsets = normals.round(), offsets.round()
    elif kind == "parallel":  # a repeat, and an equality
        normals[1:3], offsets[1:3] = np.outer([1, -1], normals[0]), np.array([1, -1]) * offsets[0]
    elif kind == "scaled":
        scale = 10 ** rng.uniform(-6, 6, ROWS)
        normals, offsets = normals * scale[:, None], offsets * scale
    return normals, offsets, 3 * rng.normal(size=size)


def unit_rows(normals, offsets):
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1
    return normals / lengths[:, None], offsets / lengths


def least_give(rows, levels):
    size = rows.shape[1]
    bounds = [(-LIMIT, LIMIT)] * size + [(0, None)]
    return linprog([0] * size + [1], -np.c_[rows, np.ones(len(rows))], levels, bounds=bounds).fun


@given(seeds, sizes, kinds)
def test_it_agrees_with_proxqp_and_with_a_feasibility_program(seed, size, kind):
    normals, offsets, desired = problem(seed, size, kind)
    ours = certify(normals, offsets, desired)
    reference, is_met = by_proxqp(normals, offsets, desired)
    rows, levels = unit_rows(normals, offsets)
    assert np.abs(ours.action).max() <= LIMIT
    assert (ours.status == "infeasible") == (least_give(rows, levels) > 1e-9)
    assert (ours.status == "infeasible") != is_met
    if ours.status != "infeasible":
        assert (rows @ ours.action + levels).min() > -1e-9
        assert ours.action == pytest.approx(reference, abs=1e-6)


@given(seeds, sizes)
def test_the_least_unsafe_action_minimises_the_worst_violation(seed, size):
    normals, offsets, desired = problem(seed, size, "general")
    rows, levels = unit_rows(normals, offsets)
    levels = np.tanh(levels) - 2  # all broken, and none so slightly that it outranks the others
    attainable = np.maximum(levels, -LIMIT * np.abs(rows).sum(axis=1))
    for action in (certify(rows, levels, desired).action, by_proxqp(rows, levels, desired)[0]):
        worst = max(-(rows @ action + attainable).min(), 0)
        assert worst == pytest.approx(least_give(rows, attainable), abs=1e-6)


@given(seeds, sizes, kinds)
def test_the_constraints_that_hold_are_met_whatever_the_broken_ones_ask(seed, size, kind):
    normals, offsets, desired = problem(seed, size, kind)
    holds = offsets >= 0
    action = certify(normals, np.where(holds, offsets, 9 * offsets), desired).action
    assert (normals @ action + offsets)[holds].min(initial=0) > -1e-6 * np.abs(normals).max()


@given(seeds, sizes, kinds)
def test_a_small_constraint_that_holds_is_met_as_closely_as_a_large_one(seed, size, kind):
    normals, offsets, desired = problem(seed, size, kind)
    holds = offsets >= 0
    assume(normals[~holds].any(axis=1).all())  # or the action is nudged off a dead centre
    action = certify(normals, np.where(holds, offsets, 9 * offsets), desired).action
    rows, levels = unit_rows(normals, offsets)
    assert (rows @ action + levels)[holds].min(initial=0) > -1e-6


@given(seeds, st.sampled_from([1e9, 1e12, 1e100, 1e307]))
def test_a_huge_desired_action_goes_as_far_its_way_as_is_safe(seed, size):
    normals, offsets, direction = problem(seed, 3, "general")
    offsets = np.abs(offsets)
    farthest = linprog(-direction, -normals, offsets, bounds=(-LIMIT, LIMIT)).x
    certificate = certify(normals, offsets, size * direction)
    assert certificate.status == "certified"
    assert certificate.action == pytest.approx(farthest, abs=1e-6)


@pytest.mark.parametrize("size", [1e12, 1e200])
def test_a_huge_entry_leaves_the_others_exact(size):
    normals, offsets = np.tile([-1.0, -1.0, 0.0], (ROWS, 1)), np.full(ROWS, 2.5)
    assert certify(normals, offsets, [size, 1.0, -0.3]).action == pytest.approx(
        [2, 0.5, -0.3], abs=1e-9
    )


@pytest.mark.parametrize("solver", [None, *qpsolvers.dense_solvers])
def test_unbounded_actions_on_every_back_end(solver):
    normals, offsets = np.tile([3.0, 4.0, 0.0], (ROWS, 1)), -100.0 * np.arange(ROWS)
    action = certify(normals, offsets, [0.0, 0.0, 7.0], solver, np.inf).action
    assert action == pytest.approx([60, 80, 7], abs=1e-3)


@pytest.mark.parametrize("limit", [9, 1e6, 3e38, np.inf])
def test_float32_rounding_is_sized_by_the_action(limit):
    wall = [Barrier(lambda x: 1 - x[0])]
    certifier = Certifier(
        DoubleIntegrator(1), wall, box(limit, 1, np.float32), 0.01, method="hocbf"
    )
    certificate = certifier.certify([0.3, 1.3], [1e12])
    assert certificate.status == "certified"
    assert -2.4 - 1e-5 < float(certificate.action[0]) <= -2.4


def test_bounds_that_exclude_zero():
    system = ControlAffine(lambda x: [-9.0], lambda x: [[1]], 1)
    certifier = Certifier(
        system, [Barrier(lambda x: x[0])], gym.spaces.Box(5, 12, (1,)), 0.01, method="hocbf"
    )
    assert certifier.certify([[1.0], [9.0]], [[0.0], [0.0]]).action.ravel() == pytest.approx(
        [7, 5], abs=1e-5
    )
