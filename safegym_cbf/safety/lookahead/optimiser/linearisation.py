"""The model and the clearances, linearised along a plan. z counts as (state + input)."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.barriers.clearances import Clearances, differentiate_clearances
from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Cube
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.safety.lookahead.plans.forecast import Forecast, linearise_move
from safegym_cbf.safety.lookahead.plans.plan import CAPACITY, Plan
from safegym_cbf.safety.lookahead.plans.rollout import dip_weights


class Linearisation(NamedTuple):
    """Of the plan that was linearised last."""

    by_state: Cube  # A = ∂z⁺/∂z (stage, z, z)
    by_input: Cube  # B = ∂z⁺/∂u (stage, z, input)
    h_jacobians: Cube  # ∂h/∂x (stage + 1, constraint, state) [h/x]
    jacobians: Cube  # the same for the clearances (stage + 1, constraint, state) [h/x]


def allocate_linearisation(n: int, m: int, rows: int) -> Linearisation:
    """Room for `n` states, `m` inputs and `rows` constraints."""
    return Linearisation(
        by_state=np.zeros((CAPACITY, n + m, n + m)),
        by_input=np.zeros((CAPACITY, n + m, m)),
        h_jacobians=np.zeros((CAPACITY + 1, rows, n)),
        jacobians=np.zeros((CAPACITY + 1, rows, n)),
    )


@kernel
def _is_shared(forecast: Forecast, plan: Plan, k: int) -> bool:
    is_between = k % 2 == 0 and 0 < k < plan.stages[0] - 1 and plan.steps[k] == plan.steps[k - 1]
    return is_between and forecast.scales.shares_jacobians[0] != 0


@kernel
def _share(linear: Linearisation, k: int) -> None:
    for a in range(linear.by_state.shape[1]):
        copy_vector(linear.by_state[k - 1, a], linear.by_state[k, a])
        copy_vector(linear.by_input[k - 1, a], linear.by_input[k, a])
    jacobians = linear.h_jacobians
    for row in range(jacobians.shape[1]):
        for i in range(jacobians.shape[2]):
            jacobians[k, row, i] = 0.5 * (jacobians[k - 1, row, i] + jacobians[k + 1, row, i])


@routine
def linearise_plan(
    linear: Linearisation, forecast: Forecast, barriers: Clearances, plan: Plan
) -> None:
    """Fill `linear` along a plan that was just rolled out."""
    count, t, ahead = plan.stages[0], forecast.time[0], forecast.lead[0]
    for k in range(count):
        z, end = plan.states[k], plan.states[k + 1]
        stage = (plan.actions[k], plan.pushes[k], plan.steps[k], end)
        if not _is_shared(forecast, plan, k):
            linearise_move(forecast, z, *stage, linear.by_state[k], linear.by_input[k])
    for k in range(count + 1):
        where = (plan.states[k], t, ahead, forecast.scales.sizes)
        if not _is_shared(forecast, plan, k):
            differentiate_clearances(barriers, *where, plan.h[k], linear.h_jacobians[k])
        ahead += plan.steps[k] * forecast.dt if k < count else 0.0
    for k in range(count):
        if _is_shared(forecast, plan, k):
            _share(linear, k)
    for k in range(1, count + 1):
        for row in range(plan.margins.size):
            before, after = dip_weights(plan, k, row)
            for i in barriers.watched:
                slope = linear.h_jacobians[k, row, i]
                if before != 0.0 and forecast.scales.settled_degrees[row]:  # as if all moved alike
                    earlier, later = (
                        linear.h_jacobians[k - 1, row, i],
                        linear.h_jacobians[k + 1, row, i],
                    )
                    slope += before * (earlier - slope) + after * (later - slope)
                linear.jacobians[k, row, i] = slope
