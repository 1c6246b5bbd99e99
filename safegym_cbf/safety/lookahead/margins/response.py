"""How a plan responds, through its own feedback, to its first action and to errors.

Each column follows one cause through  δz⁺ = (A + B K) δz:  a unit change of each input in the first
step, and the measured error of each state. The first give the rows of the QP. All together give
each constraint's tube: how far below its least slack such errors may take it.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.barriers.clearances import Clearances
from safegym_cbf.compiled.jit import kernel, routine, wide_kernel, wide_routine
from safegym_cbf.compiled.packing import Cube, Matrix, Vector
from safegym_cbf.safety.lookahead.margins.allowances import LARGEST_SHARE, Allowances
from safegym_cbf.safety.lookahead.margins.bounds import ConstraintBounds
from safegym_cbf.safety.lookahead.optimiser.linearisation import Linearisation
from safegym_cbf.safety.lookahead.plans.forecast import Forecast, size_in_use
from safegym_cbf.safety.lookahead.plans.plan import CAPACITY, Plan
from safegym_cbf.safety.qp.projection import ProjectionState


class Response(NamedTuple):
    """Of the plan that was followed last. A cause is an input, or after those a state."""

    states: Cube  # δz at one stage and the next, by turns (2, state + input, cause)
    feedback: Matrix  # δu at one stage (input, cause)
    clearance: Vector  # the change of one clearance (cause)
    clearances_by_first: Cube  # ∂clearance/∂u₀ (stage + 1, constraint, input) [h/u]
    actions_by_first: Cube  # ∂u/∂u₀ (stage, input, input)


def allocate_response(n: int, m: int, rows: int) -> Response:
    """Room for `n` states, `m` inputs and `rows` constraints."""
    return Response(
        states=np.zeros((2, n + m, m + n)),
        feedback=np.zeros((m, m + n)),
        clearance=np.zeros(m + n),
        clearances_by_first=np.zeros((CAPACITY + 1, rows, m)),
        actions_by_first=np.zeros((CAPACITY, m, m)),
    )


@wide_kernel
def _add_multiple(factor: float, source: Vector, target: Vector) -> None:
    for c in range(target.size if factor != 0.0 else 0):
        target[c] += factor * source[c]


@kernel
def _clear(vector: Vector) -> None:
    for c in range(vector.size):
        vector[c] = 0.0


@wide_routine
def _cross_stage(response: Response, linear: Linearisation, plan: Plan, k: int, size: int) -> None:
    before, after, feedback = (
        response.states[k % 2],
        response.states[(k + 1) % 2],
        response.feedback,
    )
    for j in range(len(feedback)):
        _clear(feedback[j])
        feedback[j, j] = 0.0 if k else 1.0
        for b in range(size):
            _add_multiple(plan.gains[k, j, b], before[b], feedback[j])
        for first in range(len(feedback)):
            response.actions_by_first[k, j, first] = feedback[j, first]
    for a in range(size):
        _clear(after[a])
        for j in range(len(feedback)):
            _add_multiple(linear.by_input[k, a, j], feedback[j], after[a])
        for b in range(size):
            _add_multiple(linear.by_state[k, a, b], before[b], after[a])


@routine
def follow_causes(
    response: Response,
    linear: Linearisation,
    forecast: Forecast,
    barriers: Clearances,
    allowances: Allowances,
    plan: Plan,
) -> None:
    """Fill the response of a linearised plan, and its tubes."""
    size, m, change = size_in_use(forecast), allowances.kick.size, response.clearance
    for a in range(size):
        _clear(response.states[0, a])
    for i in range(allowances.seen.size):
        response.states[0, i, m + i] = plan.roughness[0] * allowances.seen[i]
    _clear(plan.tubes)
    for k in range(1, plan.stages[0] + 1):
        _cross_stage(response, linear, plan, k - 1, size)
        for row in range(plan.tubes.size):
            _clear(change)
            for i in barriers.watched:
                _add_multiple(linear.jacobians[k, row, i], response.states[k % 2, i], change)
            square = 0.0
            for j in range(m):
                response.clearances_by_first[k, row, j] = change[j]
                square += (change[j] * allowances.kick[j]) ** 2
            for c in range(m, change.size):
                square += change[c] ** 2
            depth = min(math.sqrt(square), LARGEST_SHARE * forecast.scales.h_scale[row])
            above_least = plan.clearances[k, row] - plan.margins[row] - plan.least_slack[row]
            plan.tubes[row] = max(plan.tubes[row], depth - above_least)


@kernel
def clearance_after(response: Response, plan: Plan, k: int, row: int, first: Vector) -> float:
    """One of the plan's clearances, to first order, had it begun with the action `first`."""
    clearance = plan.clearances[k, row]
    for j in range(first.size):
        clearance += response.clearances_by_first[k, row, j] * (first[j] - plan.actions[0, j])
    return clearance


@kernel
def _set_row(
    qp: ProjectionState, at: int, slack: float, sign: float, normal: Vector, own: Vector
) -> None:
    for j in range(own.size):
        qp.normals[at, j] = sign * normal[j]
        slack -= sign * normal[j] * own[j]
    qp.offsets[at] = slack


@routine
def pose(qp: ProjectionState, response: Response, bounds: ConstraintBounds, plan: Plan) -> None:
    """Fill the QP with  value + ∂value/∂u₀ · (u − ū₀) ≥ bound,  for each clearance and action."""
    at, own = 0, plan.actions[0]
    for k in range(1, plan.stages[0] + 1):
        for row in range(plan.margins.size):
            slack = plan.clearances[k, row] - bounds.clearances[k, row]
            _set_row(qp, at, slack, 1.0, response.clearances_by_first[k, row], own)
            at += 1
        for j in range(own.size if k < plan.stages[0] else 0):
            normal, action = response.actions_by_first[k, j], plan.actions[k, j]
            _set_row(qp, at, action - bounds.lowest[k, j], 1.0, normal, own)
            _set_row(qp, at + 1, bounds.highest[k, j] - action, -1.0, normal, own)
            at += 2
    for unused in range(at, qp.offsets.size):
        _set_row(qp, unused, 0.0, 0.0, own, own)
