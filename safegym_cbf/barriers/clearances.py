"""The barriers' values alone, at any state and time, for rollouts."""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.barriers.code import clearances_source
from safegym_cbf.barriers.constraints import ABSENT_KIND, ConstraintSet, Parameters
from safegym_cbf.compiled.cache import c_function
from safegym_cbf.compiled.jit import call, kernel, routine
from safegym_cbf.compiled.packing import IndexTable, Indices, Matrix, Vector
from safegym_cbf.model.dynamics import Native
from safegym_cbf.model.stepping import DIFFERENCE
from safegym_cbf.symbolic.symbols import states_in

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
    reads: IndexTable  # whether one h does (constraint, state)
    extend: Native  # a simulator's function for the quantities that h reads, or zeros
    spans: IndexTable  # the first of those, and the one after the last (constraint, 2)
    variables: Vector  # the state that was evaluated last, and then those quantities
    parameters: Parameters
    nudged_state: Vector  # (state) [x]
    nudged_h: Vector  # (constraint) [h]


def allocate_clearances(constraints: ConstraintSet, dt: float) -> Clearances:
    """Compile the barriers. `parameters` is shared."""
    n, size, reads = constraints.system.n_states, constraints.n_variables, constraints.reads()
    source = clearances_source(size, constraints.expressions, constraints.n_parameters)
    quantities = [[i for i in states_in(h) if i >= n] for h in constraints.expressions]
    spans = np.array([(own[0], own[-1] + 1) if own else (0, 0) for own in quantities], np.int64)
    return Clearances(
        address=c_function(source).address,
        accelerating=_ACCELERATING_STEPS * dt,
        kinds=constraints.kinds,
        degrees=constraints.degrees,
        is_tracked=constraints.is_tracked,
        is_timed=constraints.is_timed.astype(np.int64),
        watched=np.flatnonzero(reads.any(axis=0)),
        reads=reads.astype(np.int64),
        extend=constraints.system.native_simulator().extend,
        spans=spans[constraints.row_kinds],
        variables=np.full(size, np.nan),
        parameters=constraints.parameters,
        nudged_state=np.zeros(n),
        nudged_h=np.zeros(len(constraints.kinds)),
    )


@kernel
def _evaluate_rows(
    barriers: Clearances,
    first: int,
    count: int,
    x: Vector,
    t: float,
    ahead: float,
    h: Vector,
    is_nudged: int,
) -> None:
    """One row, or all."""
    extend, read = barriers.extend, x
    if extend.address:
        span = barriers.nudged_state.size, barriers.variables.size
        if count == 1:
            span = barriers.spans[first, 0], barriers.spans[first, 1]
        read = barriers.variables
        call(extend.address, (extend.context, x, ahead, span[0], span[1], is_nudged, read))
    moving, accelerating = barriers.parameters, min(ahead, barriers.accelerating)
    motion = (moving.values[first], moving.rates[first], moving.accelerations[first])
    when = (read, t, ahead, accelerating * (ahead - 0.5 * accelerating), h)
    call(barriers.address, (count, barriers.kinds[first:]) + motion + when)  # noqa: RUF005


@routine
def evaluate_clearances(barriers: Clearances, x: Vector, t: float, ahead: float, h: Vector) -> None:
    """Fill `h`, with time and parameters taken `ahead` seconds after `t`."""
    _evaluate_rows(barriers, 0, barriers.kinds.size, x, t, ahead, h, 0)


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
    jacobians: Matrix,
) -> None:
    """Fill the watched columns of ∂h/∂x by forward differences; zero where h is undefined."""
    state = barriers.nudged_state
    for i in range(state.size):
        state[i] = x[i]
    if barriers.extend.address:  # the nudged quantities are taken from here
        evaluate_clearances(barriers, state, t, ahead, barriers.nudged_h)
    for i in barriers.watched:
        state[i] += DIFFERENCE * (abs(x[i]) + scale[i])
        _evaluate_rows(barriers, 0, h.size, state, t, ahead, barriers.nudged_h, 1)
        per_nudge, state[i] = 1.0 / (state[i] - x[i]), x[i]
        for row in range(h.size):
            slope = (barriers.nudged_h[row] - h[row]) * per_nudge
            jacobians[row, i] = slope if math.isfinite(slope) and barriers.reads[row, i] else 0.0


@routine
def clearance_at(barriers: Clearances, row: int, x: Vector, t: float, ahead: float) -> float:
    """One constraint's h."""
    _evaluate_rows(barriers, row, 1, x, t, ahead, barriers.nudged_h, 0)
    return barriers.nudged_h[0]


@routine
def change_within(
    barriers: Clearances, row: int, x: Vector, t: float, ahead: float, radius: Vector, share: float
) -> float:
    """√Σᵢ (the larger change of one h when state i moves by ±share · radiusᵢ)² [h]."""
    state, total = barriers.nudged_state, 0.0
    for i in range(state.size):
        state[i] = x[i]
    centre = clearance_at(barriers, row, state, t, ahead)
    for i in barriers.watched:
        if not barriers.reads[row, i]:
            continue
        change = 0.0
        for sign in (-share, share):
            state[i] = x[i] + sign * radius[i]
            moved = abs(clearance_at(barriers, row, state, t, ahead) - centre)
            if moved > change:
                change = moved
        state[i] = x[i]
        total += change**2
    return math.sqrt(total)
