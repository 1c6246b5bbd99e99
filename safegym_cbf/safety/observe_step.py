"""Compiled: learning from a batch of transitions."""

from collections.abc import Callable
from functools import cache

from numba import types

from safegym_cbf.compiled import jit
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import PACKED, Matrix, Vector, unpacker
from safegym_cbf.compiled.vectors import all_finite
from safegym_cbf.estimation.actuator import record_command
from safegym_cbf.estimation.authority import could_be_applied, follow_strength
from safegym_cbf.estimation.identification import (
    break_window,
    cautious_slowness,
    identify,
    is_driven,
    is_due,
    lost_effect,
    recent_residual,
    record_step,
)
from safegym_cbf.estimation.input_error import unmodelled_effect
from safegym_cbf.estimation.measurement import measure
from safegym_cbf.estimation.observer import absorb, reseed, update_observer
from safegym_cbf.estimation.screen import accept, follows_on, is_ringing
from safegym_cbf.learning.network import evaluate_network
from safegym_cbf.learning.queue import drop_partial, push
from safegym_cbf.model.constraints import evaluate_values, has_excuse
from safegym_cbf.model.dynamics import evaluate_dynamics, input_error
from safegym_cbf.model.tracking import load_parameters
from safegym_cbf.safety.assembly import assemble
from safegym_cbf.safety.certify_step import is_usable
from safegym_cbf.safety.margin.promise import anchor, break_promise, has_offer, offer, use_offer
from safegym_cbf.safety.margin.state import calibrate
from safegym_cbf.safety.workspace import Workspace

# A step this many times longer than usual is a pause, in which anything may have happened.
_PAUSE = 8.0

_unpack = unpacker(Workspace)


@kernel
def _break_record(ws: Workspace, plant: int) -> None:
    """Keep whatever sums over steps from reaching across this point."""
    break_promise(ws.margin.promise, plant)
    drop_partial(ws.queue, plant)
    break_window(ws.identifier, plant)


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
def _learned_effect(ws: Workspace, plant: int, row: int, output: Vector) -> float:
    gain, strength = ws.actuator.gain[plant], ws.authority.strength
    return unmodelled_effect(ws.input_error, ws.dynamics, plant, row, output, gain, strength)


@kernel
def _track_disturbance(ws: Workspace, plant: int, dt: float) -> None:
    evaluate_network(ws.network, ws.step.midpoint, False)
    slowness = cautious_slowness(ws.identifier, ws.actuator, plant, ws.screen.samples[plant])
    explained, noise = ws.estimate.value, ws.screen.noise[plant]
    update_observer(ws.observer, plant, ws.step, explained, ws.network.jet, noise, dt, slowness)


@kernel
def _identify_actuator(ws: Workspace, plant: int) -> None:
    """Revise the actuator, and keep the parts that rest on it consistent with the new one."""
    ident, actuator, dynamics = ws.identifier, ws.actuator, ws.dynamics
    strength, noise = ws.authority.strength, ws.screen.noise[plant]
    evaluate_dynamics(dynamics, ws.step.midpoint)
    rings = is_ringing(ws.screen, dynamics, plant, strength)
    is_new = identify(ident, actuator, dynamics, plant, strength, noise, rings)
    if is_new:
        break_promise(ws.margin.promise, plant)
    for i in range(noise.size if ws.observer.enabled else 0):
        if is_new and is_driven(ident, i):
            residual = recent_residual(ident, actuator, dynamics, plant, i) - ws.estimate.value[i]
            residual -= _learned_effect(ws, plant, i, ident.recent_output)
            reseed(ws.observer, plant, i, residual, ws.network.jet[i])
        elif not (is_new or ws.input_error.enabled):  # a learned g has the gain in it already
            absorb(ws.observer, plant, i, lost_effect(ident, actuator, dynamics, plant, i))


@kernel
def _observe(ws: Workspace, plant: int, x: Vector, u: Vector, x_next: Vector, dt: float) -> bool:
    if ws.tracks.is_used[0]:
        load_parameters(ws.tracks, ws.constraints, plant)
    if not follows_on(ws.screen, plant, x, x_next, dt):
        _break_record(ws, plant)
    if ws.margin.enabled:
        _prepare_promise(ws, plant, x)
    record_command(ws.actuator, plant, u, dt)
    acting = ws.actuator.output[plant]
    measure(ws.step, ws.dynamics, x, u, acting, ws.actuator.gain[plant], x_next, dt)
    for i in range(x.size if ws.input_error.enabled else 0):
        errors = ws.input_error.relative[plant, i], ws.input_error.cross[plant, i]
        slipped = input_error(ws.dynamics, i, ws.step.slip, *errors, ws.authority.strength)
        ws.step.residual[i] -= _learned_effect(ws, plant, i, acting) + slipped
    record_step(ws.identifier, ws.actuator, plant, ws.step)
    start = ws.clock[plant]
    ws.clock[plant] += dt
    is_pause = ws.notices_pauses and dt > _PAUSE * ws.dt
    if is_pause or not accept(ws.screen, ws.dynamics, plant, x, ws.step, ws.authority.strength, dt):
        _break_record(ws, plant)
        return False
    follow_strength(ws.authority, plant, u)
    push(ws.queue, plant, x, acting, x_next, dt, ws.step.residual)
    if ws.observer.enabled:
        _track_disturbance(ws, plant, dt)
    if ws.margin.enabled:
        evaluate_values(ws.constraints, x_next, start, dt)
        calibrate(ws.margin, ws.constraints, ws.actuator, plant, dt)
    if is_due(ws.identifier, ws.actuator, plant):
        _identify_actuator(ws, plant)
    return True


@cache
def compiled_observe() -> Callable[..., int]:
    """The entry point. It returns how many steps were believed, or -1 for unusable input."""

    def observe(
        packed: Vector, plants: Vector, x: Matrix, u: Matrix, x_next: Matrix, dt: Vector
    ) -> int:
        ws = _unpack(packed)
        if not (len(x) == plants.size and x.shape == x_next.shape and is_usable(ws, x, u)):
            return -1
        if not (all_finite(x_next) and could_be_applied(ws.authority, u)):
            return -1
        believed = 0
        for k in range(plants.size):
            believed += _observe(ws, plants[k], x[k], u[k], x_next[k], dt[min(k, dt.size - 1)])
        return believed

    matrix = jit.input_array(2)
    arguments = (types.int64[::1], matrix, matrix, matrix, jit.input_array(1))
    return jit.entry_point(observe, PACKED, *arguments)
