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
    input_effect,
    input_error,
)
from safegym_cbf.model.residual import Residual, drift_change, evaluate_residual, push_slope

# A forward difference balances truncation against rounding near the root of the machine's ε.
DIFFERENCE = 1e-7


class Stepper(NamedTuple):
    """A model's step with its learned errors, and room to difference it."""

    step: Native
    dynamics: Dynamics
    residual: Residual
    halfway: Vector  # the middle of a step, where the learned errors are taken (state) [x]
    whole_push: Vector  # the push with the learned errors (state) [x/s]
    state_scale: Vector  # a usual size of each state, which sets its difference (state) [x]
    input_scale: Vector  # the strength of each input (input) [u]
    is_felt: Indices  # whether f or g depends on it (state)
    nudged_state: Vector  # (state) [x]
    nudged_input: Vector  # (input) [u]
    nudged_end: Vector  # where those two lead (state) [x]


def allocate_stepper(
    model: Model, residual: Residual, state_scale: np.ndarray, input_scale: np.ndarray
) -> Stepper:
    """Compile the step. The residual and the scales are shared."""
    n, m = model.n_states, model.n_inputs
    return Stepper(
        step=model.native_step(),
        dynamics=allocate_dynamics(model),
        residual=residual,
        halfway=np.zeros(n),
        whole_push=np.zeros(n),
        state_scale=state_scale,
        input_scale=input_scale,
        is_felt=np.array(model.dependencies().any(axis=0), np.int64),
        nudged_state=np.zeros(n),
        nudged_input=np.zeros(m),
        nudged_end=np.zeros(n),
    )


@kernel
def error_effect(stepper: Stepper, row: int, u: Vector) -> float:
    """One row of Δf + Δg u, where the dynamics and the residual were evaluated last [x/s]."""
    residual = stepper.residual
    errors = residual.relative[row], residual.cross[row]
    return drift_change(residual, stepper.dynamics, row) + input_error(
        stepper.dynamics, row, u, *errors, stepper.input_scale
    )


@kernel
def _request(stepper: Stepper, x: Vector, u: Vector, push: Vector, dt: float, parts: int) -> tuple:
    """The first arguments of a simulator's step. Its learned errors are those half way."""
    residual = stepper.residual
    for i in range(x.size):
        rate = residual.rate_of[i]
        stepper.halfway[i] = x[i] + (0.5 * dt * x[rate] if rate >= 0 else 0.0)
    evaluate_residual(residual, stepper.halfway)
    for i in range(x.size):
        stepper.whole_push[i] = push[i] + residual.push[i]
    errors = residual.relative, residual.cross, stepper.input_scale
    return (stepper.dynamics.simulator.context, x, u, stepper.whole_push) + errors + (dt, parts)  # noqa: RUF005


@routine
def advance(
    stepper: Stepper, x: Vector, u: Vector, push: Vector, dt: float, parts: int, end: Vector
) -> None:
    """Fill `end` with the state after `dt` seconds of ẋ = f + Δf + (g + Δg) u + push.

    That takes `parts` steps, over each of which the errors are held as they are half way. A
    simulator takes its own for none.
    """
    step, dynamics, whole = stepper.step, stepper.dynamics, stepper.whole_push
    if dynamics.simulator.context:
        call(dynamics.simulator.advance, _request(stepper, x, u, push, dt, parts) + (end,))  # noqa: RUF005
        return
    for part in range(parts):
        start = end if part else x
        evaluate_dynamics(dynamics, start)
        if stepper.residual.counts[0]:
            lead = 0.0 if dynamics.stiff_step.address else 0.5 * dt / parts
            for i in range(push.size):
                rate = dynamics.drift[i] + input_effect(dynamics, i, u) + push[i]
                stepper.halfway[i] = start[i] + lead * rate
            evaluate_residual(stepper.residual, stepper.halfway)
        for i in range(push.size):
            whole[i] = push[i] + error_effect(stepper, i, u)
        call(step.address, (step.context, start, u, whole, dt / parts, end))


@kernel
def _add_push_slopes(stepper: Stepper, dt: float, by_state: Matrix) -> None:
    """Add ∂Δf/∂x to the Jacobian of a simulator's step, which held Δf fixed."""
    residual, n = stepper.residual, stepper.halfway.size
    for j in range(n if residual.counts[0] else 0):
        for i in range(n if residual.is_read[j] else 0):
            rate = residual.rate_of[i]
            slope = push_slope(residual, stepper.halfway, i if rate < 0 else rate, j)
            by_state[i, j] += slope * (dt if rate < 0 else 0.5 * dt * dt)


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
        _add_push_slopes(stepper, dt, by_state)
        return
    state, action, moved = stepper.nudged_state, stepper.nudged_input, stepper.nudged_end
    copy_vector(x, state)
    copy_vector(u, action)
    for column in range(x.size + u.size):
        is_state = column < x.size
        j = column if is_state else column - x.size
        nudged, jacobians = (state, by_state) if is_state else (action, by_input)
        if is_state and not (stepper.is_felt[j] or stepper.residual.is_read[j]):
            for i in range(x.size):
                by_state[i, j] = 1.0 if i == j else 0.0
            continue
        kept, scale = nudged[j], stepper.state_scale[j] if is_state else stepper.input_scale[j]
        nudged[j] += DIFFERENCE * (abs(kept) + (scale or 1.0))
        advance(stepper, state, action, push, dt, parts, moved)
        per_nudge, nudged[j] = 1.0 / (nudged[j] - kept), kept
        for i in range(x.size):
            jacobians[i, j] = (moved[i] - end[i]) * per_nudge
