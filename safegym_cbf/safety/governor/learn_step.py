"""Compiled: what the governor learns from one step, and hands to the learner of places."""

import math

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.estimation.coefficients import INEXPRESSIBLE
from safegym_cbf.estimation.history import accept_step, break_run, slot_at
from safegym_cbf.estimation.servo_errors import is_wild, likeliest, predict, target_deviation
from safegym_cbf.estimation.servo_updates import update_filters
from safegym_cbf.model.servos import (
    NOTABLE_LOAD,
    PEAK,
    POSITION,
    SPEED,
    TARGET,
    firmness,
    loaded_law,
    read_motion,
    unknown_load,
)
from safegym_cbf.safety.governor.margins import LEAST_ERRORS, score_step
from safegym_cbf.safety.governor.state import Governor

_PAUSE = 3.0  # periods: a longer step is too coarse for the model


@kernel
def _record_command(g: Governor, plant: int, u: Vector) -> None:
    servos, commands = g.model.servos, g.errors.commands[plant]
    for j, own in enumerate(servos.inputs):
        command = servos.scale[j] * u[own] + servos.shift[j] * (1 - servos.integrates[j])
        command = commands[0, j] = min(max(command, servos.ranges[0, j]), servos.ranges[1, j])
        # A first command that a load could account for was likely there before.
        sag = target_deviation(g.errors, g.model, plant, j)
        was_there = g.errors.steps[plant] == 0 and abs(command - g.queue[0, j]) < sag
        for age in range(1, len(commands)):
            commands[age, j] = command if was_there else g.queue[age - 1, j]
    g.errors.steps[plant] += 1


@kernel
def _remember_load(g: Governor, plant: int, predicted: Matrix, end: Matrix, dt: float) -> None:
    """Add a step to the history, with each servo's whole unknown load as its acceleration.

    The filters' own load trails a place, so the impulse that they missed is added to it:
    mass δv + (damping + stiffness dt / 2) δq. What a slightly wrong response explains is left out.
    """
    history, model, servos = g.ws.errors.history, g.model, g.model.servos
    slot, best = slot_at(history, plant, 0), likeliest(g.errors, plant)
    history.dt[plant, slot] = dt
    copy_vector(g.state, history.midpoint[plant, slot])
    for j, own in enumerate(servos.inputs):
        law, inertia, noise = loaded_law(model, j), model.inertia[j, j], g.errors.noise[plant, best]
        damping = law.drag + (law.damping + 0.5 * law.stiffness * dt) * (1 - model.is_clipped[j])
        missed = law.mass * (end[SPEED, j] - predicted[SPEED, j])
        missed += damping * (end[POSITION, j] - predicted[POSITION, j])
        blur = math.sqrt(law.mass**2 * noise[j, SPEED] + damping**2 * noise[j, POSITION])
        # A load that sags the servo by less than its least margin is not worth a round.
        blur = max(blur, LEAST_ERRORS[POSITION] * firmness(model, j) * dt)
        load = unknown_load(model, j, g.errors.mean[plant, best, j], predicted[TARGET, j])
        load += missed / dt
        moving = law.mass * abs(end[SPEED, j] - g.start[SPEED, j])
        moving += (law.damping + law.drag) * abs(end[POSITION, j] - g.start[POSITION, j])
        load = math.copysign(max(abs(load) - INEXPRESSIBLE * moving / dt, 0.0), load)
        g.ws.authority.strength[own] = NOTABLE_LOAD
        for i in range(g.state.size):
            per_force = servos.moves[SPEED, j, i] / inertia
            if servos.reads[SPEED, j, i] and servos.is_felt[j]:
                history.response[plant, slot, i] = per_force * load
                history.input_matrix[plant, slot, i, own] = per_force * firmness(model, j)
                g.ws.gate.noise[plant, i] = abs(per_force) * blur
    accept_step(history, plant)


@kernel
def learn_step(
    g: Governor, plant: int, u: Vector, x_next: Vector, has_speeds: bool, dt: float
) -> None:
    """After `load_plant` at the step's start."""
    errors, model, end, last = g.errors, g.model, g.motion, g.errors.last[plant]
    _record_command(g, plant, u)
    g.ws.clock[plant] += dt
    read_motion(model.servos, x_next, end)
    best, is_pause = likeliest(errors, plant), dt > _PAUSE * model.dt
    predict(errors, model, plant, best, g.start, min(dt, _PAUSE * model.dt))
    predicted = errors.predicted[best]
    for j in range(0 if has_speeds else end.shape[1]):
        missed = (end[POSITION, j] - predicted[POSITION, j]) / dt
        end[SPEED, j] = 0.0 if is_pause else predicted[SPEED, j] + missed
    is_rejected = not is_pause and is_wild(errors, model, plant, g.start, end)
    for row in range(len(last)):
        copy_vector(predicted[row] if is_rejected or row >= TARGET else end[row], last[row])
    for j in range(end.shape[1]):  # the peak, which is never measured, moves with the speed
        last[PEAK, j] += last[SPEED, j] - predicted[SPEED, j]
    if is_pause or is_rejected:
        break_run(g.ws.errors.history, plant)
        return
    score_step(g, plant, predicted, end)
    _remember_load(g, plant, predicted, end, dt)
    update_filters(errors, model, plant, g.start, end, dt, 2 if has_speeds else 1)
    g.ws.actuator.delay[plant] = errors.delays[likeliest(errors, plant)]
