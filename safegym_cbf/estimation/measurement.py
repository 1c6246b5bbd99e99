"""What one step of the plant says about the model, by the midpoint rule or by a replay."""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import call, kernel
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.model.dynamics import Dynamics, evaluate_dynamics, input_effect


class Measurement(NamedTuple):
    """The step that is being observed, with f and g taken at its midpoint. Each is (state)."""

    midpoint: Vector  # [x]
    response: Vector  # ẋ − f [x/s]
    drive: Vector  # g u, for the command u [x/s]
    residual: Vector  # ẋ − f − g a, for the input a that acted [x/s]


def allocate_measurement(n_states: int) -> Measurement:
    """Room for one step."""
    return Measurement(*(np.zeros(n_states) for _ in Measurement._fields))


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
    if simulator.context:
        call(simulator.replay, (simulator.context, x, acting, dt, replayed))
    for i in range(x.size):
        if simulator.context:  # f is then all that it did beyond g a, stops and contacts included
            step.response[i] = (x_next[i] - replayed[i]) / dt + input_effect(dynamics, i, acting)
        else:
            step.response[i] = (x_next[i] - x[i]) / dt - dynamics.drift[i]
        step.residual[i] = step.response[i] - input_effect(dynamics, i, acting)
        drive = input_effect(dynamics, i, command)
        step.drive[i] = drive if math.isfinite(drive) else 0.0
