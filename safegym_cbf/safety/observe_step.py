"""Compiled: learning from a batch of transitions."""

import math
from collections.abc import Callable
from functools import cache

from numba import types

from safegym_cbf.compiled import jit
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import PACKED, Matrix, Vector, unpacker
from safegym_cbf.estimation.actuator import record_command, slot_of, slowness_of
from safegym_cbf.estimation.identification import RECENT, identify
from safegym_cbf.estimation.observer import absorb, reseed, update_observer
from safegym_cbf.estimation.screen import accept, follows_on
from safegym_cbf.learning.network import evaluate_network
from safegym_cbf.learning.queue import push
from safegym_cbf.model.constraints import (
    evaluate_dynamics,
    evaluate_values,
    input_effect,
    input_reach,
)
from safegym_cbf.safety.assembly import assemble, note_offer
from safegym_cbf.safety.certify_step import all_finite
from safegym_cbf.safety.margin import anchor, calibrate
from safegym_cbf.safety.workspace import UNBOUNDED, Workspace

# A step this many times longer than usual is a pause, in which anything may have happened.
_PAUSE = 8.0
# Commands that jump by this share of their reach, to no effect, are ringing against a wrong model.
_RINGING = 0.15
# Until a first window has been weighed, the observer allows for this share of it as lag.
_PRESUMED_SLOWNESS = 0.3

_unpack = unpacker(Workspace)


@kernel
def _prepare_promise(ws: Workspace, plant: int, x: Vector) -> None:
    """Make sure that the margin holds the constraints at `x`, even if `x` was not certified."""
    is_offered = True
    for i in range(x.size):
        is_offered &= ws.margin.offered_at[plant, i] == x[i]
    if not is_offered:
        assemble(ws, plant, x, ws.clock[plant])
        note_offer(ws, plant, x)
    if not ws.margin.anchored[plant]:
        evaluate_values(ws.model, x, ws.clock[plant], 0.0)
        actuator = ws.actuator
        previous = actuator.commands[plant, slot_of(actuator, plant, 1)]
        lead = 0.5 * ws.dt if actuator.enabled else 0.0
        anchor(ws.margin, ws.model, plant, previous, actuator.steps[plant] + 1, lead, ws.dt)
    ws.margin.offered_at[plant, 0] = math.nan


@kernel
def _measure(ws: Workspace, plant: int, x: Vector, u: Vector, x_next: Vector, dt: float) -> None:
    """Fill `ws.point` with the mid-step state, and `ws.residual` with ẋ − f − g a there."""
    model, actuator = ws.model, ws.actuator
    slot = slot_of(actuator, plant, 0)
    record_command(actuator, plant, u, dt)
    for i in range(x.size):
        ws.point[i] = 0.5 * (x[i] + x_next[i])
    evaluate_dynamics(model, ws.point)
    for i in range(x.size):
        response = (x_next[i] - x[i]) / dt - model.dynamics[i]
        ws.residual[i] = response - input_effect(model, i, actuator.output[plant])
        actuator.response[plant, slot, i] = response
        drive = input_effect(model, i, u)
        actuator.drive[plant, slot, i] = drive if math.isfinite(drive) else 0.0


@kernel
def _follow_authority(ws: Workspace, u: Vector) -> None:
    """For an input with no real bounds, its strength is a slow peak of what was used."""
    for j in range(u.size):
        if ws.projection.high[j] - ws.projection.low[j] >= UNBOUNDED:
            old = ws.authority[j]
            ws.authority[j] = max(0.999 * old, min(abs(u[j]), 1.2 * old) if old else abs(u[j]))


@kernel
def _is_possible(ws: Workspace, u: Matrix) -> bool:
    """The compiled twin of the bounds check in `inputs.check_step`."""
    low, high, result = ws.projection.low, ws.projection.high, True
    for k in range(len(u)):
        for j in range(low.size):
            result &= not max(low[j] - u[k, j], u[k, j] - high[j]) > (high[j] - low[j]) * (1 + 1e-9)
    return result


@kernel
def _identify(ws: Workspace, plant: int) -> None:
    output, is_ringing = ws.actuator.output[plant], False
    evaluate_dynamics(ws.model, ws.point)
    for i in range(ws.point.size):
        ws.identifier.reach[i] = input_reach(ws.model, i, ws.authority)
        ws.identifier.noise[i] = ws.screen.noise[plant, i] / ws.dt
        is_ringing |= ws.screen.phantom[plant, i] > (_RINGING * ws.identifier.reach[i]) ** 2 > 0.0
        ws.residual[i] = input_effect(ws.model, i, output)
    is_new_model = identify(ws.identifier, ws.actuator, plant, ws.dt, is_ringing)
    if is_new_model:
        ws.margin.anchored[plant] = 0
    for i in range(ws.point.size if ws.observer.enabled else 0):
        if not is_new_model:
            absorb(ws.observer, plant, i, ws.residual[i] - input_effect(ws.model, i, output))
        elif ws.identifier.reach[i] > 0.0:
            recent = -input_effect(ws.model, i, ws.identifier.recent_output) - ws.estimate[i]
            for age in range(1, RECENT + 1):
                recent += ws.actuator.response[plant, slot_of(ws.actuator, plant, age), i] / RECENT
            reseed(ws.observer, plant, i, recent, ws.network.jet[i])


@kernel
def _break_record(ws: Workspace, plant: int) -> None:
    """Keep whatever sums over steps from reaching across this point."""
    ws.margin.anchored[plant] = 0
    ws.queue.partial_steps[plant] = 0
    ws.actuator.clean_steps[plant] = 0


@kernel
def _observe(ws: Workspace, plant: int, x: Vector, u: Vector, x_next: Vector, dt: float) -> bool:
    actuator = ws.actuator
    if not follows_on(ws.screen, plant, x, x_next, dt):
        _break_record(ws, plant)
    if ws.margin.enabled:
        _prepare_promise(ws, plant, x)
    _measure(ws, plant, x, u, x_next, dt)
    start = ws.clock[plant]
    ws.clock[plant] += dt
    is_pause = ws.margin.enabled and dt > _PAUSE * ws.dt
    response = actuator.response[plant, slot_of(actuator, plant, 1)]
    if is_pause or not accept(
        ws.screen, ws.model, plant, x, ws.residual, response, ws.authority, dt
    ):
        _break_record(ws, plant)
        return False
    actuator.clean_steps[plant] += 1
    _follow_authority(ws, u)
    if len(ws.queue.rows):
        push(ws.queue, plant, x, actuator.output[plant], x_next, dt, ws.residual)
    if ws.observer.enabled:
        evaluate_network(ws.network, ws.point, False)
        for i in range(x.size):
            ws.residual[i] -= ws.estimate[i]
            ws.midpoints[plant, 0, i] = ws.midpoints[plant, 1, i]
            ws.midpoints[plant, 1, i] = ws.point[i]
        noise, slowness = ws.screen.noise[plant], slowness_of(actuator, plant, ws.dt)
        if ws.identifier.hop and ws.screen.samples[plant] < ws.identifier.window:
            slowness = max(slowness, _PRESUMED_SLOWNESS * ws.identifier.window * ws.dt)
        update_observer(ws.observer, plant, ws.residual, ws.network.jet, noise, dt, ws.dt, slowness)
    if ws.margin.enabled:
        evaluate_values(ws.model, x_next, start, dt)
        calibrate(
            ws.margin, ws.model, plant, u, actuator.estimate[plant], actuator.steps[plant], dt
        )
    if ws.identifier.hop and actuator.steps[plant] >= ws.identifier.due[plant]:
        _identify(ws, plant)
    return True


@cache
def compiled_observe() -> Callable[..., int]:
    """The entry point. It returns how many steps were believed, or -1 for unusable input."""
    digest = jit.source_digest()

    def observe(
        packed: Vector, plants: Vector, x: Matrix, u: Matrix, x_next: Matrix, dt: Vector
    ) -> int:
        _ = digest
        ws = _unpack(packed)
        has_shape = x.shape == x_next.shape == (plants.size, ws.point.size)
        if not (has_shape and u.shape == (plants.size, ws.authority.size)):
            return -1
        if not (all_finite(x) and all_finite(u) and all_finite(x_next) and _is_possible(ws, u)):
            return -1
        believed = 0
        for k in range(plants.size):
            believed += _observe(ws, plants[k], x[k], u[k], x_next[k], dt[min(k, dt.size - 1)])
        return believed

    matrix = jit.input_array(2)
    arguments = (types.int64[::1], matrix, matrix, matrix, jit.input_array(1))
    return jit.entry_point(observe, PACKED, *arguments)
