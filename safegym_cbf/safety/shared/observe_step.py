"""Compiled: what every engine learns from a transition, in three parts."""

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.estimation.actuator import record_command
from safegym_cbf.estimation.authority import follow_strength
from safegym_cbf.estimation.identification import (
    break_window,
    cautious_latency,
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
from safegym_cbf.estimation.obstacle_motion import load_parameters
from safegym_cbf.estimation.outlier_gate import accept, follows_on, is_ringing
from safegym_cbf.learning.network import evaluate_network
from safegym_cbf.learning.queue import drop_partial, push
from safegym_cbf.model.dynamics import evaluate_dynamics, input_error
from safegym_cbf.safety.shared.workspace import Workspace

# A step this many times longer than usual is a pause, in which anything may have happened.
_PAUSE = 8.0


@kernel
def _break_record(ws: Workspace, plant: int) -> None:
    """Keep whatever sums over steps from reaching across this point."""
    drop_partial(ws.queue, plant)
    break_window(ws.identifier, plant)


@kernel
def _learned_effect(ws: Workspace, plant: int, row: int, output: Vector) -> float:
    gain, strength = ws.actuator.gain[plant], ws.authority.strength
    return unmodelled_effect(ws.input_error, ws.dynamics, plant, row, output, gain, strength)


@kernel
def _track_disturbance(ws: Workspace, plant: int, dt: float) -> None:
    evaluate_network(ws.network, ws.step.midpoint, False)
    latency = cautious_latency(ws.identifier, ws.actuator, plant, ws.gate.samples[plant])
    explained, noise = ws.estimate.value, ws.gate.noise[plant]
    update_observer(ws.observer, plant, ws.step, explained, ws.network.jet, noise, dt, latency)


@kernel
def begin_step(ws: Workspace, plant: int, x: Vector, x_next: Vector, dt: float) -> bool:
    """Load the plant's barriers; say whether the step follows on from its last."""
    if ws.tracks.is_used[0]:
        load_parameters(ws.tracks, ws.constraints, plant)
    is_continuous = follows_on(ws.gate, plant, x, x_next, dt)
    if not is_continuous:
        _break_record(ws, plant)
    return is_continuous


@kernel
def take_step(ws: Workspace, plant: int, x: Vector, u: Vector, x_next: Vector, dt: float) -> bool:
    """Measure the residual, and feed the queue and the observer; say whether it was believable."""
    record_command(ws.actuator, plant, u, dt)
    acting = ws.actuator.output[plant]
    measure(ws.step, ws.dynamics, x, u, acting, ws.actuator.gain[plant], x_next, dt)
    for i in range(x.size if ws.input_error.enabled else 0):
        errors = ws.input_error.relative[plant, i], ws.input_error.cross[plant, i]
        slipped = input_error(ws.dynamics, i, ws.step.slip, *errors, ws.authority.strength)
        ws.step.residual[i] -= _learned_effect(ws, plant, i, acting) + slipped
    record_step(ws.identifier, ws.actuator, plant, ws.step)
    ws.clock[plant] += dt
    is_pause = ws.notices_pauses and dt > _PAUSE * ws.dt
    if is_pause or not accept(ws.gate, ws.dynamics, plant, x, ws.step, ws.authority.strength, dt):
        _break_record(ws, plant)
        return False
    follow_strength(ws.authority, plant, u)
    push(ws.queue, plant, x, acting, x_next, dt, ws.step.residual)
    if ws.observer.enabled:
        _track_disturbance(ws, plant, dt)
    return True


@kernel
def revise_actuator(ws: Workspace, plant: int) -> bool:
    """If that is due, and keep what rests on it consistent. Say whether its timing changed."""
    if not is_due(ws.identifier, ws.actuator, plant):
        return False
    ident, actuator, dynamics = ws.identifier, ws.actuator, ws.dynamics
    strength, noise = ws.authority.strength, ws.gate.noise[plant]
    evaluate_dynamics(dynamics, ws.step.midpoint)
    rings = is_ringing(ws.gate, dynamics, plant, strength)
    is_new = identify(ident, actuator, dynamics, plant, strength, noise, rings)
    for i in range(noise.size if ws.observer.enabled else 0):
        if is_new and is_driven(ident, i):
            residual = recent_residual(ident, actuator, dynamics, plant, i) - ws.estimate.value[i]
            residual -= _learned_effect(ws, plant, i, ident.recent_output)
            reseed(ws.observer, plant, i, residual, ws.network.jet[i])
        elif not (is_new or ws.input_error.enabled):  # a learned g has the gain in it already
            absorb(ws.observer, plant, i, lost_effect(ident, actuator, dynamics, plant, i))
    return is_new
