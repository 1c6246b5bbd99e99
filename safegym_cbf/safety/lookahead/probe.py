"""Compiled: the model, with given coefficients, and the barriers on a batch, for the survey."""

from collections.abc import Callable
from functools import cache

from numba import types

from safegym_cbf.barriers.clearances import evaluate_clearances
from safegym_cbf.compiled import jit
from safegym_cbf.compiled.packing import PACKED, Matrix, Vector, unpacker
from safegym_cbf.estimation.obstacle_motion import load_parameters
from safegym_cbf.model.dynamics import evaluate_dynamics, input_effect
from safegym_cbf.model.residual import evaluate_residual, load_coefficients
from safegym_cbf.model.stepping import advance, error_effect
from safegym_cbf.safety.lookahead.backup.planner import Planner

_unpack = unpacker(Planner)


@cache
def compiled_probe() -> Callable[..., None]:
    """The entry point: hold each u for `parts` parts of `duration`, then give x, ẋ and h there."""

    def probe(
        packed: Vector,
        plant: int,
        coefficients: Matrix,
        x: Matrix,
        u: Matrix,
        t: float,
        duration: float,
        parts: int,
        rates: Matrix,
        h: Matrix,
    ) -> None:
        p = _unpack(packed)
        if p.ws.tracks.is_used[0]:
            load_parameters(p.ws.tracks, p.ws.constraints, plant)
        stepper, push = p.forecast.stepper, p.forecast.push
        load_coefficients(stepper.residual, coefficients)
        for i in range(push.size):
            push[i] = 0.0
        for k in range(len(x)):
            if parts:
                advance(stepper, x[k], u[k], push, duration, parts, x[k])
            evaluate_dynamics(stepper.dynamics, x[k])
            evaluate_residual(stepper.residual, x[k])
            for i in range(x.shape[1]):
                rates[k, i] = stepper.dynamics.drift[i] + input_effect(stepper.dynamics, i, u[k])
                rates[k, i] += error_effect(stepper, i, u[k])
            evaluate_clearances(p.barriers, x[k], t, 0.0, h[k])

    matrix, real, whole = types.float64[:, ::1], types.float64, types.int64
    held = matrix, matrix, real, real, whole
    return jit.entry_point(probe, PACKED, whole, matrix, *held, matrix, matrix)
