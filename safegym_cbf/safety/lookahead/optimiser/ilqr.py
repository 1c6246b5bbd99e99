"""Improving a plan by one iteration of box-constrained iLQR (Tassa, Mansard and Todorov)."""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.barriers.clearances import Clearances
from safegym_cbf.compiled.jit import kernel, routine, wide_routine
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.safety.lookahead.optimiser.cost import (
    barrier_derivatives,
    cost_of,
    effort_terms,
    rest_weight,
)
from safegym_cbf.safety.lookahead.optimiser.linearisation import (
    Linearisation,
    allocate_linearisation,
    linearise_plan,
)
from safegym_cbf.safety.lookahead.plans.forecast import Forecast, size_in_use
from safegym_cbf.safety.lookahead.plans.plan import (
    CAPACITY,
    Plan,
    allocate_plan,
    copy_plan,
    horizon_of,
)
from safegym_cbf.safety.lookahead.plans.rollout import roll_out
from safegym_cbf.safety.lookahead.survey.scales import Scales, extent_of
from safegym_cbf.safety.qp.box import (
    BoxProblem,
    allocate_box_problem,
    solve_box,
    solve_free,
)

_TRIES, _BACKTRACK = 5, 0.35  # the line search ends at a sixtieth of Newton's step
# Newton's step slides along a curved barrier as if it were flat. So while a plan is not verified,
# its damping changes by this factor for each backtrack beyond the first, within these limits.
_DAMPING_FACTOR, _LEAST_DAMPING, _MOST_DAMPING = 3.0, 1.0, 1e6
_NEAR_TOP = 0.01  # of the scale, which is only the highest h that was seen
_NOT_WORTH_TRYING = 1e-4  # a promised fall of the cost that rounding may outweigh


class Optimiser(NamedTuple):
    """The terms of the Riccati recursion at one stage, and what it finds for a plan.

    V is the cost to go from the stage's end, and Q that from its start. z counts as (state +
    input).
    """

    iterations: Indices  # so far (1)
    linear: Linearisation
    changes: Matrix  # Newton's step for each action (stage, input) [u]
    v_z: Vector  # (z)
    v_zz: Matrix  # (z, z)
    q_z: Vector  # (z)
    q_zz: Matrix  # its lower half (z, z)
    q_uz: Matrix  # (input, z)
    box: BoxProblem  # holds Q_u and Q_uu
    v_zz_a: Matrix  # V_zz A (z, z)
    v_zz_b: Matrix  # V_zz B (z, input)
    candidate: Plan  # of the line search
    no_action: Vector  # for a rollout that starts with the law's own (0)


def allocate_optimiser(n: int, m: int, rows: int) -> Optimiser:
    """Room for plans of `n` states, `m` inputs and `rows` constraints."""
    z = n + m
    return Optimiser(
        iterations=np.zeros(1, np.int64),
        linear=allocate_linearisation(n, m, rows),
        changes=np.zeros((CAPACITY, m)),
        v_z=np.zeros(z),
        v_zz=np.zeros((z, z)),
        q_z=np.zeros(z),
        q_zz=np.zeros((z, z)),
        q_uz=np.zeros((m, z)),
        box=allocate_box_problem(m),
        v_zz_a=np.zeros((z, z)),
        v_zz_b=np.zeros((z, m)),
        candidate=allocate_plan(n, m, rows),
        no_action=np.zeros(0),
    )


@kernel
def _add_barriers(opt: Optimiser, scales: Scales, barriers: Clearances, plan: Plan, k: int) -> None:
    """Add the barriers' terms at z̄ₖ to V.

    Gauss-Newton takes h as flat, and would step across the top of a dome, such as an ellipsoid's
    inside. A quadratic one bends by at least  −∇²h = ∇h ∇hᵀ / 2 (top − h),  so that is added.
    """
    for row in range(plan.margins.size):
        (first, second), jacobians = barrier_derivatives(plan, k, row), opt.linear.jacobians[k, row]
        if scales.is_concave[row]:
            h_scale = scales.h_scale[row]
            second -= first / (2.0 * max(h_scale - plan.h[k, row], _NEAR_TOP * h_scale))
        for a in barriers.watched:
            if jacobians[a] != 0.0 and math.isfinite(first):
                opt.v_z[a] += first * jacobians[a]
                for b in barriers.watched:
                    opt.v_zz[a, b] += second * jacobians[a] * jacobians[b]


@kernel
def _add_rest(opt: Optimiser, plan: Plan, k: int, size: int, rest: float) -> None:
    """Add ½ rest Σᵢ ((z⁺ᵢ − zᵢ) / toleranceᵢ)²: in z⁺ to V, and the rest as the start of Q."""
    for a in range(size):
        weight = rest / plan.tolerances[a] ** 2 if a < plan.tolerances.size else 0.0
        pull = weight * (plan.states[k + 1, a] - plan.states[k, a]) if weight else 0.0
        opt.v_z[a], opt.q_z[a] = opt.v_z[a] + pull, -pull
        for b in range(size):
            opt.v_zz_a[a, b], opt.q_zz[a, b] = 0.0, -weight * opt.linear.by_state[k, a, b]
        opt.v_zz[a, a] += weight
        opt.q_zz[a, a] += weight
        opt.v_zz_a[a, a] = -weight


@wide_routine
def _pull_back_state(opt: Optimiser, by_state: Matrix, size: int) -> None:
    """Q_z += Aᵀ V_z and Q_zz += Aᵀ V_zz A. Much of A is zero."""
    for a in range(size):
        for c in range(size):
            weight = opt.v_zz[a, c]
            for b in range(size if weight != 0.0 else 0):
                opt.v_zz_a[a, b] += weight * by_state[c, b]
    for c in range(size):
        for a in range(size):
            weight = by_state[c, a]
            opt.q_z[a] += weight * opt.v_z[c]
            for b in range(size if weight != 0.0 else 0):
                opt.q_zz[a, b] += weight * opt.v_zz_a[c, b]


@kernel
def _pull_back_input(opt: Optimiser, scales: Scales, plan: Plan, k: int, size: int) -> None:
    """Q_u = ψ′ + Bᵀ V_z,  Q_uz = Bᵀ V_zz A  and  Q_uu = ψ″ + Bᵀ V_zz B."""
    by_input, box, m = opt.linear.by_input[k], opt.box, scales.low.size
    for a in range(size):
        for j in range(m):
            total = 0.0
            for c in range(size):
                total += opt.v_zz[a, c] * by_input[c, j]
            opt.v_zz_b[a, j] = total
    for j in range(m):
        _, first, second = effort_terms(scales, j, plan.actions[k, j])
        second += plan.damping[0] / extent_of(scales, j, True) ** 2
        box.gradient[j] = plan.steps[k] * first
        for b in range(size):
            opt.q_uz[j, b] = 0.0
        for other in range(m):
            box.hessian[j, other] = plan.steps[k] * second if other == j else 0.0
        for c in range(size):
            if by_input[c, j] != 0.0:
                box.gradient[j] += by_input[c, j] * opt.v_z[c]
                for b in range(size):
                    opt.q_uz[j, b] += by_input[c, j] * opt.v_zz_a[c, b]
                for other in range(m):
                    box.hessian[j, other] += by_input[c, j] * opt.v_zz_b[c, other]


@kernel
def _minimise(opt: Optimiser, scales: Scales, plan: Plan, k: int, size: int) -> float:
    """Find the stage's change and gains, and turn Q into the V of the stage before.

    Returns the fall of the cost that the change promises, to first order.
    """
    box, gains, m = opt.box, plan.gains[k], scales.low.size
    for j in range(m):
        box.low[j], box.high[j] = (
            scales.low[j] - plan.actions[k, j],
            scales.high[j] - plan.actions[k, j],
        )
    solve_box(box)
    for b in range(gains.shape[1]):
        for j in range(m):
            box.direction[j] = opt.q_uz[j, b] if b < size else 0.0
        if b < size:
            solve_free(box)
        for j in range(m):
            gains[j, b] = box.direction[j] if math.isfinite(box.direction[j]) else 0.0
    promise = 0.0
    for j in range(m):
        opt.changes[k, j] = box.change[j] if math.isfinite(box.change[j]) else 0.0
        promise -= box.gradient[j] * opt.changes[k, j]
    for a in range(size):
        opt.v_z[a] = opt.q_z[a]
        for j in range(m):
            opt.v_z[a] += opt.q_uz[j, a] * box.change[j]
        for b in range(a + 1):
            total = opt.q_zz[a, b]
            for j in range(m):
                total += opt.q_uz[j, a] * gains[j, b]
            opt.v_zz[a, b] = opt.v_zz[b, a] = total
    return promise


@routine
def _sweep_back(opt: Optimiser, forecast: Forecast, barriers: Clearances, plan: Plan) -> float:
    size, horizon, promise = size_in_use(forecast), horizon_of(plan), 0.0
    for a in range(size):
        opt.v_z[a] = 0.0
        for b in range(size):
            opt.v_zz[a, b] = 0.0
    elapsed = horizon
    for k in range(plan.stages[0] - 1, -1, -1):
        rest = rest_weight(plan, k, elapsed, horizon) / (plan.steps[k] * forecast.dt) ** 2
        _add_barriers(opt, forecast.scales, barriers, plan, k + 1)
        _add_rest(opt, plan, k, size, rest)
        _pull_back_state(opt, opt.linear.by_state[k], size)
        _pull_back_input(opt, forecast.scales, plan, k, size)
        promise += _minimise(opt, forecast.scales, plan, k, size)
        elapsed -= plan.steps[k]
    plan.age[0] = 0
    return promise / horizon


@kernel
def _adapt_damping(plan: Plan, backtracks: int) -> None:
    damping = max(plan.damping[0], _LEAST_DAMPING) * _DAMPING_FACTOR ** (backtracks - 1.0)
    plan.damping[0] = min(damping, _MOST_DAMPING) if damping > _LEAST_DAMPING else 0.0


@routine
def improve(
    opt: Optimiser, forecast: Forecast, barriers: Clearances, plan: Plan
) -> tuple[float, float]:
    """Renew a rolled-out plan's gains, and lower its cost; return that, and by how much it fell.

    A verified plan is never traded for one that is not.
    """
    opt.iterations[0] += 1
    if plan.is_verified[0]:
        plan.damping[0] = 0.0
    linearise_plan(opt.linear, forecast, barriers, plan)
    is_best = _sweep_back(opt, forecast, barriers, plan) < _NOT_WORTH_TRYING
    candidate, cost, share = opt.candidate, cost_of(forecast.scales, plan), 1.0
    for backtracks in range(0 if is_best else _TRIES):
        copy_plan(plan, candidate)
        for k in range(plan.stages[0]):
            for j in range(opt.changes.shape[1]):
                candidate.actions[k, j] += share * opt.changes[k, j]
        roll_out(forecast, barriers, plan, opt.no_action, candidate)
        lowered = cost_of(forecast.scales, candidate)
        if cost - lowered >= 0.0 and candidate.is_verified[0] >= plan.is_verified[0]:
            copy_plan(candidate, plan)
            _adapt_damping(plan, backtracks)
            return lowered, cost - lowered
        share *= _BACKTRACK
    _adapt_damping(plan, 0 if is_best else _TRIES)
    return cost, 0.0
