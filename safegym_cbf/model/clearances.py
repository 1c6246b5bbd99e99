"""The barriers' values alone, at any state and time, for rollouts."""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.cache import c_function
from safegym_cbf.compiled.jit import call, kernel, routine
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.model.barrier_code import clearances_source
from safegym_cbf.model.constraints import ABSENT_KIND, ConstraintSet, Parameters
from safegym_cbf.model.stepping import DIFFERENCE

# A parameter's acceleration is fitted to 25 steps, and says nothing of what comes much later.
_ACCELERATING_STEPS = 25


class Clearances(NamedTuple):
    """The compiled barriers, and room to difference them."""

    address: int
    accelerating: float  # for how long a parameter keeps its acceleration [s]
    kinds: Indices  # the branch of the generated code (constraint)
    degrees: Indices  # the relative degree (constraint)
    is_tracked: Indices  # whether its parameters move (constraint)
    is_timed: Indices  # whether h has the time in it (constraint)
    watched: Indices  # the states that some h depends on
    parameters: Parameters
    nudged_state: Vector  # (state) [x]
    nudged_h: Vector  # (constraint) [h]


def allocate_clearances(constraints: ConstraintSet, dt: float) -> Clearances:
    """Compile the barriers. `parameters` is shared."""
    n = constraints.system.n_states
    source = clearances_source(n, constraints.expressions, constraints.n_parameters)
    return Clearances(
        address=c_function(source).address,
        accelerating=_ACCELERATING_STEPS * dt,
        kinds=constraints.kinds,
        degrees=constraints.degrees,
        is_tracked=constraints.is_tracked,
        is_timed=constraints.is_timed.astype(np.int64),
        watched=np.array(constraints.watched_states(), np.int64),
        parameters=constraints.parameters,
        nudged_state=np.zeros(n),
        nudged_h=np.zeros(len(constraints.kinds)),
    )


@kernel
def _evaluate_rows(
    barriers: Clearances, first: int, count: int, x: Vector, t: float, ahead: float, h: Vector
) -> None:
    moving, accelerating = barriers.parameters, min(ahead, barriers.accelerating)
    motion = (moving.values[first], moving.rates[first], moving.accelerations[first])
    when = (x, t, ahead, accelerating * (ahead - 0.5 * accelerating), h)
    call(barriers.address, (count, barriers.kinds[first:]) + motion + when)  # noqa: RUF005


@routine
def evaluate_clearances(barriers: Clearances, x: Vector, t: float, ahead: float, h: Vector) -> None:
    """Fill `h`, with time and parameters taken `ahead` seconds after `t`."""
    _evaluate_rows(barriers, 0, barriers.kinds.size, x, t, ahead, h)


@kernel
def is_moving(barriers: Clearances, row: int) -> bool:
    """Whether a constraint changes by itself."""
    is_timed = barriers.is_timed[row] != 0 and barriers.kinds[row] != ABSENT_KIND
    return is_timed or barriers.is_tracked[row] != 0


@routine
def differentiate_clearances(
    barriers: Clearances,
    x: Vector,
    t: float,
    ahead: float,
    scale: Vector,
    h: Vector,
    slopes: Matrix,
) -> None:
    """Fill the watched columns of ∂h/∂x by forward differences; zero where h is undefined."""
    state = barriers.nudged_state
    for i in barriers.watched:
        state[i] = x[i]
    for i in barriers.watched:
        state[i] += DIFFERENCE * (abs(x[i]) + scale[i])
        evaluate_clearances(barriers, state, t, ahead, barriers.nudged_h)
        per_nudge, state[i] = 1.0 / (state[i] - x[i]), x[i]
        for row in range(h.size):
            slope = (barriers.nudged_h[row] - h[row]) * per_nudge
            slopes[row, i] = slope if math.isfinite(slope) else 0.0


@kernel
def clearance_at(barriers: Clearances, row: int, x: Vector, t: float, ahead: float) -> float:
    """One constraint's h."""
    _evaluate_rows(barriers, row, 1, x, t, ahead, barriers.nudged_h)
    return barriers.nudged_h[0]


@routine
def sensitivity(
    barriers: Clearances, row: int, x: Vector, t: float, ahead: float, radius: Vector, share: float
) -> float:
    """√Σᵢ (the larger change of one h when state i moves by ±share · radiusᵢ)² [h]."""
    state, h, total = barriers.nudged_state, barriers.nudged_h, 0.0
    for i in barriers.watched:
        state[i] = x[i]
    _evaluate_rows(barriers, row, 1, state, t, ahead, h)
    centre = h[0]
    for i in barriers.watched:
        change = 0.0
        for sign in (-share, share):
            state[i] = x[i] + sign * radius[i]
            _evaluate_rows(barriers, row, 1, state, t, ahead, h)
            if abs(h[0] - centre) > change:
                change = abs(h[0] - centre)
        state[i] = x[i]
        total += change**2
    return math.sqrt(total)
