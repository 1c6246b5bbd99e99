"""Compiled: learning from a batch of transitions, and scoring the forecast by them."""

from collections.abc import Callable
from functools import cache

from numba import types

from safegym_cbf.compiled import jit
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import PACKED, Matrix, Vector, unpacker
from safegym_cbf.estimation.obstacle_motion import load_parameters
from safegym_cbf.model.dynamics import evaluate_dynamics
from safegym_cbf.safety.lookahead.backup.planner import Planner
from safegym_cbf.safety.lookahead.backup.warm_start import note_step
from safegym_cbf.safety.lookahead.margins.errors import (
    break_prediction,
    expect_barriers,
    score_barriers,
    score_step,
)
from safegym_cbf.safety.lookahead.plans.forecast import load_plant
from safegym_cbf.safety.lookahead.survey.scales import widen_h_scales
from safegym_cbf.safety.shared.batches import are_steps
from safegym_cbf.safety.shared.observe_step import (
    begin_step,
    refilter_if_stale,
    revise_actuator,
    take_step,
)

_unpack = unpacker(Planner)


@kernel
def _learn(p: Planner, plant: int, x: Vector, x_next: Vector, dt: float) -> None:
    ws, errors, scales = p.ws, p.errors, p.forecast.scales
    believed_in_a_row, start = ws.errors.history.run[plant], ws.clock[plant] - dt
    note_step(p.warm_start, plant, x, max(round(dt / ws.dt), 1))
    if believed_in_a_row <= 1:
        break_prediction(errors, plant)
    if believed_in_a_row == 0:
        return
    if ws.tracks.is_used[0]:
        load_parameters(ws.tracks, ws.constraints, plant)
    evaluate_dynamics(ws.dynamics, x)
    load_plant(p.forecast, ws, plant)
    score_barriers(errors, p.barriers, ws, plant, x, start, scales.sizes)
    expect_barriers(errors, p.barriers, plant, x_next, start, dt)
    widen_h_scales(scales, errors.expected_h[plant])
    score_step(errors, p.forecast, ws, plant, x_next, dt)


@cache
def compiled_learn() -> Callable[..., int]:
    """The entry point. It returns how many steps were believed, or -1 for unusable input."""

    def learn(
        packed: Vector, plants: Vector, x: Matrix, u: Matrix, x_next: Matrix, dt: Vector
    ) -> int:
        p, believed = _unpack(packed), 0
        if not are_steps(p.ws, plants, x, u, x_next):
            return -1
        refilter_if_stale(p.ws)
        for k, plant in enumerate(plants):
            period = dt[min(k, dt.size - 1)]
            begin_step(p.ws, plant, x[k], x_next[k], period)
            if take_step(p.ws, plant, x[k], u[k], x_next[k], period):
                revise_actuator(p.ws, plant)
                believed += 1
        for k, plant in enumerate(plants):
            _learn(p, plant, x[k], x_next[k], dt[min(k, dt.size - 1)])
        return believed

    matrix = types.float64[:, ::1]
    arguments = (types.int64[::1], matrix, matrix, matrix, jit.input_array(1))
    return jit.entry_point(learn, PACKED, *arguments)
