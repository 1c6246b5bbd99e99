"""Stepping any `Model` in compiled code, and linearising that step."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import call, kernel
from safegym_cbf.compiled.packing import Matrix, Vector
from safegym_cbf.model.dynamics import Model, Native

# A forward difference balances truncation against rounding near the root of the machine's ε.
_DIFFERENCE = 1e-7


class Stepper(NamedTuple):
    """A model's step, and room to difference it."""

    step: Native
    state_scale: Vector  # a usual size of each state, which sets its difference (state) [x]
    input_scale: Vector  # the same for each input (input) [u]
    nudged_state: Vector  # (state) [x]
    nudged_input: Vector  # (input) [u]
    nudged_end: Vector  # where those two lead (state) [x]


def allocate_stepper(model: Model) -> Stepper:
    """Compile the step. The scales start at one."""
    n, m = model.n_states, model.n_inputs
    return Stepper(
        model.native_step(), np.ones(n), np.ones(m), np.zeros(n), np.zeros(m), np.zeros(n)
    )


@kernel
def advance(
    stepper: Stepper, x: Vector, u: Vector, push: Vector, dt: float, parts: int, end: Vector
) -> None:
    """Fill `end` with the state after `dt` seconds of ẋ = f + g u + push, in `parts` steps."""
    step = stepper.step
    for part in range(parts):
        call(step.address, (step.context, end if part else x, u, push, dt / parts, end))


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
    state, action, moved = stepper.nudged_state, stepper.nudged_input, stepper.nudged_end
    for i in range(x.size):
        state[i] = x[i]
    for j in range(u.size):
        action[j] = u[j]
    for column in range(x.size + u.size):
        is_state = column < x.size
        j = column if is_state else column - x.size
        nudged, slopes = (state, by_state) if is_state else (action, by_input)
        kept, scale = nudged[j], stepper.state_scale[j] if is_state else stepper.input_scale[j]
        nudged[j] += _DIFFERENCE * (abs(kept) + scale)
        advance(stepper, state, action, push, dt, parts, moved)
        per_nudge, nudged[j] = 1.0 / (nudged[j] - kept), kept
        for i in range(x.size):
            slopes[i, j] = (moved[i] - end[i]) * per_nudge
