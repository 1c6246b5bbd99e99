"""What one step of the plant says about the model, by the midpoint rule or by a replay."""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import call, kernel
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.model.dynamics import Dynamics, evaluate_dynamics, input_effect


class Measurement(NamedTuple):
    """The step that is being observed, with f and g taken at its midpoint."""

    midpoint: Vector  # (state) [x]
    response: Vector  # ẋ − f (state) [x/s]
    drive: Vector  # g u, for the command u (state) [x/s]
    residual: Vector  # ẋ − f − g a, for the input a that acted (state) [x/s]
    resisted: Vector  # what stops and contacts added to ẋ in a replay (state) [x/s]
    slip: Vector  # a servo's force, as an input, less a; zero for others (input) [u]


def allocate_measurement(n: int, m: int) -> Measurement:
    """Room for one step."""
    return Measurement(*(np.zeros(size) for size in (n, n, n, n, n, m)))


@kernel
def measure(
    step: Measurement,
    dynamics: Dynamics,
    x: Vector,
    command: Vector,
    acting: Vector,
    x_next: Vector,
    dt: float,
) -> None:
    """Fill `step` from a transition of `dt` seconds."""
    for i in range(x.size):
        step.midpoint[i] = 0.5 * (x[i] + x_next[i])
    evaluate_dynamics(dynamics, step.midpoint)
    simulator, replayed = dynamics.simulator, step.residual
    stiff, is_replayed = dynamics.stiff_step, simulator.context or dynamics.stiff_step.address
    if stiff.address:  # nothing resists it, so `resisted` is a push of zero
        call(stiff.address, (stiff.context, x, acting, step.resisted, dt, replayed))
    if simulator.context:
        given = (simulator.context, x, acting, dt, x_next)
        call(simulator.replay, given + (replayed, step.slip, step.resisted))  # noqa: RUF005
    for i in range(x.size):
        if is_replayed:  # f is then all that it did beyond g a, stops and contacts included
            step.response[i] = (x_next[i] - replayed[i]) / dt
            step.response[i] += input_effect(dynamics, i, acting)
        else:
            step.response[i] = (x_next[i] - x[i]) / dt - dynamics.drift[i]
        step.residual[i] = step.response[i] - input_effect(dynamics, i, acting)
        drive = input_effect(dynamics, i, command)
        step.drive[i] = drive if math.isfinite(drive) else 0.0
