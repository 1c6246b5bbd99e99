"""Compiled: what every engine learns from a transition."""

import math

from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.estimation.actuator import latency_of, record_command
from safegym_cbf.estimation.authority import follow_strength
from safegym_cbf.estimation.coefficients import forget_inputs
from safegym_cbf.estimation.error_filter import clear_row, filter_row, least_first_error, settle_row
from safegym_cbf.estimation.history import SEGMENT, accept_step, break_run, slot_at, write_step
from safegym_cbf.estimation.identification import (
    break_window,
    cautious_latency,
    identify,
    is_due,
    knows_timing,
    record_step,
)
from safegym_cbf.estimation.measurement import measure
from safegym_cbf.estimation.observer import mix
from safegym_cbf.estimation.obstacle_motion import load_parameters
from safegym_cbf.estimation.outlier_gate import accept, follows_on, is_ringing, noise_doubt
from safegym_cbf.learning.network import evaluate_network
from safegym_cbf.learning.queue import drop_partial, push
from safegym_cbf.model.dynamics import evaluate_dynamics
from safegym_cbf.model.residual import (
    drift_change,
    evaluate_residual,
    evaluate_units,
    input_change,
    load_coefficients,
)
from safegym_cbf.safety.shared.workspace import Workspace

_FIRST_PUSH_KEPT = 0.5 ** (1 / 1500)  # in a step; by then the learner has met a place twice
# A step this many times longer than usual is a pause, in which anything may have happened.
_PAUSE = 8.0
_SETTLING_STEPS = 8  # whose mean starts the trackers, when steps are filtered again
# A lag plus delay that moves by this many steps voids the errors of g: with a wrong one, an input
# seems weaker than it is.
_STALE_STEPS = 0.9


@kernel
def _break_record(ws: Workspace, plant: int) -> None:
    """Keep whatever sums over steps from reaching across this point."""
    drop_partial(ws.queue, plant)
    break_window(ws.identifier, plant)
    break_run(ws.errors.history, plant)


@routine
def _evaluate_step(ws: Workspace, plant: int, age: int) -> None:
    history, residual = ws.errors.history, ws.errors.residual
    midpoint = history.midpoint[plant, slot_at(history, plant, age)]
    evaluate_units(residual, midpoint, 0, residual.counts[0])
    evaluate_network(ws.network, midpoint, False)


@kernel
def _may_learn(ws: Workspace, plant: int) -> bool:
    """A simulator brings its own timing. Any other model waits until that is known."""
    return ws.dynamics.simulator.context != 0 or knows_timing(ws.identifier, ws.gate.samples[plant])


@routine
def _mix(ws: Workspace, plant: int, dt: float, restarts: bool) -> None:
    latency = cautious_latency(ws.identifier, ws.actuator, plant, ws.gate.samples[plant])
    errors, per_step = ws.errors, 1.0 / max(dt, ws.dt)
    for row in range(ws.predicted.size if errors.observer.enabled else 0):
        mix(errors.observer, plant, row, ws.gate.noise[plant, row], latency, per_step, restarts)


@routine
def refilter(ws: Workspace, plant: int) -> None:
    """Filter the latest steps again, because the units, the network or the actuator are new."""
    errors, noise, n = ws.errors, ws.gate.noise[plant], ws.predicted.size
    run = errors.history.run[plant]
    count = min(run, SEGMENT) if run > 1 else 0  # after a wild reading, w must stay as it was
    for row in range(n):
        clear_row(errors, plant, row, count > 0)
        for k in range(errors.observer.penalised.size if count else 0):
            errors.observer.loss[plant, row, k] = 0.0
    settling = min(count, _SETTLING_STEPS)
    for age in range(count, count - settling, -1):
        _evaluate_step(ws, plant, age)
        for row in range(n):
            settle_row(errors, plant, row, age, ws.network.jet[row], 1.0 / settling, 0.0)
    for age in range(count, 0, -1):
        _evaluate_step(ws, plant, age)
        for row in range(n):
            filter_row(
                errors, plant, row, age, ws.network.jet[row], noise[row], _may_learn(ws, plant)
            )
    _mix(ws, plant, ws.dt, True)


@kernel
def _filter(ws: Workspace, plant: int, dt: float) -> None:
    errors, noise, observer = ws.errors, ws.gate.noise[plant], ws.errors.observer
    learns = _may_learn(ws, plant)
    _evaluate_step(ws, plant, 1)
    for row in range(noise.size):
        if errors.history.steps[plant] == 1:
            clear_row(errors, plant, row, True)
            # Until the timing is known, any error may be a lag.
            least = least_first_error(errors, noise[row], dt) if learns else math.inf
            settle_row(errors, plant, row, 1, ws.network.jet[row], 1.0, least)
        left = filter_row(errors, plant, row, 1, ws.network.jet[row], noise[row], learns)
        observer.integral[plant, row] += (left - observer.level[plant, row]) * dt
    _mix(ws, plant, dt, False)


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
    """Measure the residual, and learn from it if it is believable; say whether it was."""
    record_command(ws.actuator, plant, u, dt)
    acting, errors, step = ws.actuator.output[plant], ws.errors, ws.step
    sent = ws.actuator.command[plant]  # after the rate limit, which must not pass for a lag too
    measure(step, ws.dynamics, x, sent, acting, x_next, dt)
    write_step(errors.history, plant, step, ws.dynamics, sent, acting, ws.estimate.value, dt)
    load_coefficients(errors.residual, errors.coefficients.mean[plant])
    evaluate_residual(errors.residual, step.midpoint)
    for i in range(x.size):
        for j in range(u.size):
            change = input_change(errors.residual, ws.dynamics, i, j, errors.strength)
            step.residual[i] -= change * (acting[j] + step.slip[j])
            step.drive[i] += change * sent[j] if errors.residual.counts[0] else 0.0
        change = drift_change(errors.residual, ws.dynamics, i)
        step.residual[i], step.response[i] = step.residual[i] - change, step.response[i] - change
    record_step(ws.identifier, ws.actuator, plant, step)
    ws.clock[plant] += dt
    is_pause = ws.notices_pauses and dt > _PAUSE * ws.dt
    if is_pause or not accept(ws.gate, ws.dynamics, plant, x, step, ws.authority.strength, dt):
        _break_record(ws, plant)
        return False
    follow_strength(ws.authority, plant, u)
    ws.margin.first_push[plant] *= _FIRST_PUSH_KEPT
    push(ws.queue, plant, x, acting, x_next, dt, step.residual)
    accept_step(errors.history, plant)
    if errors.coefficients.enabled:
        _filter(ws, plant, dt)
    return True


@kernel
def revise_actuator(ws: Workspace, plant: int) -> bool:
    """If that is due, and filter again by it. Say whether its timing changed."""
    ident, actuator, dynamics, samples = (
        ws.identifier,
        ws.actuator,
        ws.dynamics,
        ws.gate.samples[plant],
    )
    is_new, before = False, latency_of(actuator, plant)
    if is_due(ident, actuator, plant):
        strength, noise = ws.authority.strength, ws.gate.noise[plant]
        evaluate_dynamics(dynamics, ws.step.midpoint)
        doubt, rings = noise_doubt(ws.gate, plant), is_ringing(ws.gate, dynamics, plant, strength)
        is_new = identify(
            ident, actuator, dynamics, ws.errors.history, plant, strength, noise, doubt, rings
        )
    if abs(latency_of(actuator, plant) - before) > _STALE_STEPS * ws.dt:
        forget_inputs(ws.errors.coefficients, plant)
    has_waited = knows_timing(ident, samples) and not knows_timing(ident, samples - 1)
    if ws.errors.coefficients.enabled and (
        is_new or (has_waited and not dynamics.simulator.context)
    ):
        for row in range(ws.predicted.size if is_new else 0):
            ws.errors.observer.integral[plant, row] = 0.0  # it was a wrong actuator's error
        refilter(ws, plant)
    return is_new


@kernel
def refilter_if_stale(ws: Workspace) -> None:
    """For every plant, if Python has put a new model in place."""
    for plant in range(ws.clock.size if ws.is_stale[0] and ws.errors.coefficients.enabled else 0):
        if ws.errors.history.steps[plant]:  # its trackers have nothing to weigh until then
            refilter(ws, plant)
    ws.is_stale[0] = 0
