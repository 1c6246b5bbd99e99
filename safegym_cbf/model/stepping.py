"""Stepping any `Model` in compiled code, and linearising that step."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import call, kernel, routine
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.model.dynamics import (
    Dynamics,
    Model,
    Native,
    allocate_dynamics,
    evaluate_dynamics,
    input_error,
)

# A forward difference balances truncation against rounding near the root of the machine's ε.
DIFFERENCE = 1e-7


class Stepper(NamedTuple):
    """A model's step with an error of its g, and room to difference it."""

    step: Native
    dynamics: Dynamics
    relative_error: Matrix  # of g, as in `input_error` (state, input)
    cross_error: Matrix  # (state, input)
    no_error: Matrix  # zeros (state, input)
    whole_push: Vector  # the push with Δg u (state) [x/s]
    state_scale: Vector  # a usual size of each state, which sets its difference (state) [x]
    input_scale: Vector  # the strength of each input (input) [u]
    is_felt: Indices  # whether f or g depends on it (state)
    nudged_state: Vector  # (state) [x]
    nudged_input: Vector  # (input) [u]
    nudged_end: Vector  # where those two lead (state) [x]


def allocate_stepper(model: Model, state_scale: np.ndarray, input_scale: np.ndarray) -> Stepper:
    """Compile the step, with no error of g. The scales are shared."""
    n, m = model.n_states, model.n_inputs
    return Stepper(
        step=model.native_step(),
        dynamics=allocate_dynamics(model),
        relative_error=np.zeros((n, m)),
        cross_error=np.zeros((n, m)),
        no_error=np.zeros((n, m)),
        whole_push=np.zeros(n),
        state_scale=state_scale,
        input_scale=input_scale,
        is_felt=np.array(model.dependencies().any(axis=0), np.int64),
        nudged_state=np.zeros(n),
        nudged_input=np.zeros(m),
        nudged_end=np.zeros(n),
    )


@kernel
def advance_nominal(stepper: Stepper, x: Vector, u: Vector, dt: float, parts: int) -> None:
    """Move `x` by `dt` seconds of ẋ = f + g u, in `parts` steps."""
    step, push = stepper.step, stepper.whole_push
    for i in range(push.size):
        push[i] = 0.0
    simulator = stepper.dynamics.simulator
    if simulator.context and parts:
        errors = (stepper.no_error, stepper.no_error, stepper.input_scale)
        call(simulator.advance, (simulator.context, x, u, push) + errors + (dt, parts, x))  # noqa: RUF005
    for _ in range(0 if simulator.context else parts):
        call(step.address, (step.context, x, u, push, dt / parts, x))


@kernel
def error_effect(stepper: Stepper, row: int, u: Vector) -> float:
    """One row of Δg u, at the state where `stepper.dynamics` was evaluated last [x/s]."""
    errors = stepper.relative_error[row], stepper.cross_error[row]
    return input_error(stepper.dynamics, row, u, *errors, stepper.input_scale)


@kernel
def _request(stepper: Stepper, x: Vector, u: Vector, push: Vector, dt: float, parts: int) -> tuple:
    relative, cross, context = (
        stepper.relative_error,
        stepper.cross_error,
        stepper.dynamics.simulator.context,
    )
    return context, x, u, push, relative, cross, stepper.input_scale, dt, parts


@routine
def advance(
    stepper: Stepper, x: Vector, u: Vector, push: Vector, dt: float, parts: int, end: Vector
) -> None:
    """Fill `end` with the state after `dt` seconds of ẋ = f + (g + Δg) u + push.

    That takes `parts` steps, over each of which Δg is held. A simulator takes its own for none.
    """
    step, dynamics, whole = stepper.step, stepper.dynamics, stepper.whole_push
    if dynamics.simulator.context:
        call(dynamics.simulator.advance, _request(stepper, x, u, push, dt, parts) + (end,))  # noqa: RUF005
        return
    for part in range(parts):
        start = end if part else x
        evaluate_dynamics(dynamics, start)
        for i in range(push.size):
            whole[i] = push[i] + error_effect(stepper, i, u)
        call(step.address, (step.context, start, u, whole, dt / parts, end))


@kernel
def linearise(
    stepper: Stepper,
    x: Vector,
    u: Vector,
    push: Vector,
    dt: float,
    parts: int,
    end: Vector,
    by_state: Matrix,
    by_input: Matrix,
) -> None:
    """Fill ∂end/∂x and ∂end/∂u by forward differences; `end` is what `advance` gave."""
    if stepper.dynamics.simulator.context:
        results = (stepper.state_scale, by_state, by_state.shape[1], by_input)
        call(
            stepper.dynamics.simulator.linearise, _request(stepper, x, u, push, dt, parts) + results
        )
        return
    state, action, moved = stepper.nudged_state, stepper.nudged_input, stepper.nudged_end
    copy_vector(x, state)
    copy_vector(u, action)
    for column in range(x.size + u.size):
        is_state = column < x.size
        j = column if is_state else column - x.size
        nudged, jacobians = (state, by_state) if is_state else (action, by_input)
        if is_state and not stepper.is_felt[j]:
            for i in range(x.size):
                by_state[i, j] = 1.0 if i == j else 0.0
            continue
        kept, scale = nudged[j], stepper.state_scale[j] if is_state else stepper.input_scale[j]
        nudged[j] += DIFFERENCE * (abs(kept) + (scale or 1.0))
        advance(stepper, state, action, push, dt, parts, moved)
        per_nudge, nudged[j] = 1.0 / (nudged[j] - kept), kept
        for i in range(x.size):
            jacobians[i, j] = (moved[i] - end[i]) * per_nudge
