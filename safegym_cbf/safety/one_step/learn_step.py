"""Compiled: learning from a batch of transitions, and scoring the margin by them."""

from collections.abc import Callable
from functools import cache

from numba import types

from safegym_cbf.barriers.constraints import evaluate_values, has_excuse
from safegym_cbf.compiled import jit
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import PACKED, Matrix, Vector, unpacker
from safegym_cbf.safety.one_step.assembly import assemble
from safegym_cbf.safety.one_step.margin import calibrate, follow_roughness
from safegym_cbf.safety.one_step.promise import anchor, break_promise, has_offer, offer, use_offer
from safegym_cbf.safety.shared.batches import are_steps
from safegym_cbf.safety.shared.observe_step import (
    begin_step,
    refilter_if_stale,
    revise_actuator,
    take_step,
)
from safegym_cbf.safety.shared.workspace import Workspace

_unpack = unpacker(Workspace)


@kernel
def _prepare_promise(ws: Workspace, plant: int, x: Vector) -> None:
    """Make sure that the margin holds the constraints at `x`, even if `x` was not certified."""
    promise = ws.margin.promise
    if not has_offer(promise, plant, x):
        assemble(ws, plant, x, ws.clock[plant])
        offer(promise, ws.constraints, plant, x)
    if not promise.is_anchored[plant] or has_excuse(ws.constraints):
        evaluate_values(ws.constraints, x, ws.clock[plant], 0.0)
        anchor(promise, ws.constraints, ws.actuator, plant)
    use_offer(promise, plant)


@kernel
def _observe(ws: Workspace, plant: int, x: Vector, u: Vector, x_next: Vector, dt: float) -> bool:
    start = ws.clock[plant]
    if not begin_step(ws, plant, x, x_next, dt):
        break_promise(ws.margin.promise, plant)
    if ws.margin.enabled:
        _prepare_promise(ws, plant, x)
    is_believed = take_step(ws, plant, x, u, x_next, dt)
    if is_believed and ws.margin.enabled:
        evaluate_values(ws.constraints, x_next, start, dt)
        follow_roughness(ws.margin, ws.errors.residual, plant, x_next, dt)
        calibrate(ws.margin, ws.constraints, ws.actuator, plant, dt)
    if not is_believed or revise_actuator(ws, plant):
        break_promise(ws.margin.promise, plant)
    return is_believed


@cache
def compiled_observe() -> Callable[..., int]:
    """The entry point. It returns how many steps were believed, or -1 for unusable input."""

    def observe(
        packed: Vector, plants: Vector, x: Matrix, u: Matrix, x_next: Matrix, dt: Vector
    ) -> int:
        ws, believed = _unpack(packed), 0
        if not are_steps(ws, plants, x, u, x_next):
            return -1
        refilter_if_stale(ws)
        for k in range(plants.size):
            believed += _observe(ws, plants[k], x[k], u[k], x_next[k], dt[min(k, dt.size - 1)])
        return believed

    matrix = jit.input_array(2)
    arguments = (types.int64[::1], matrix, matrix, matrix, jit.input_array(1))
    return jit.entry_point(observe, PACKED, *arguments)
