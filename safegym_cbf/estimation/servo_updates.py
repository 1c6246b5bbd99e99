"""Compiled: the update of the filters in `servo_errors.py`, by one step."""

import math

from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.estimation.coefficients import FORGETTING, INEXPRESSIBLE, SIGMAS
from safegym_cbf.estimation.outlier_gate import NOISE_MEMORY
from safegym_cbf.estimation.servo_errors import (
    DOUBT_PACE,
    DOUBT_TIME,
    FIRST_DOUBT,
    MOST_EVIDENCE,
    PRIORS,
    ServoErrors,
    likeliest,
    predict,
)
from safegym_cbf.model.servo_steps import step_alone
from safegym_cbf.model.servos import (
    DAMPING,
    ERRORS,
    GEAR,
    GRAVITY,
    INERTIA,
    LOAD,
    OFFSET,
    PEAK,
    POSITION,
    SPEED,
    STIFFNESS,
    TARGET,
    ServoModel,
    firmness,
    law_of,
    loaded_law,
)

_FARTHEST = 4.0  # priors, beyond which θ has been misled
_SLOWEST = 0.02  # rad/s or m/s: a smaller error is friction's or rounding's
_LOAD_DRIFT = 0.1  # of each move, since an unknown load changes with the pose
_RETRIAL_STEPS = 4  # between predictions under a delay with that much against it, to save time
_NUDGE = 1e-4  # of θ, for its Jacobian


@kernel
def _differentiate(
    errors: ServoErrors, model: ServoModel, at: tuple[int, int, int], start: Matrix, is_moving: bool
) -> None:  # fmt: skip
    """Fill `jacobian`, with zeros for what the step would teach wrongly.

    At rest, the Jacobian of the factors is made of the same noise as e. In motion, a wrong gear
    looks like a wrong damping. An offset's is a secant over its deviation, since the force is
    clipped within less than that.
    """
    (plant, candidate, j), theta, jacobian = at, errors.mean[at], errors.jacobian
    now, command = (
        (start[POSITION, j], start[SPEED, j], start[TARGET, j] + errors.lead[at]),
        errors.commands[plant, errors.delays[candidate], j],
    )
    end = step_alone(model, loaded_law(model, j), now, command, 1)[0]
    for a in (STIFFNESS, DAMPING, INERTIA, LOAD, OFFSET):
        kept, above, below, width = theta[a], end, end, _NUDGE
        if a == OFFSET:
            width += math.sqrt(max(errors.covariance[at][OFFSET * (ERRORS + 1)], 0.0))
            theta[a] = kept - width
            below = step_alone(model, law_of(model, j, theta), now, command, 1)[0]
        if is_moving or a >= GEAR:
            theta[a] = kept + width
            above = step_alone(model, law_of(model, j, theta), now, command, 1)[0]
        theta[a], width = kept, 2.0 * width if a == OFFSET else width
        jacobian[POSITION, a], jacobian[SPEED, a] = (
            (above[0] - below[0]) / width,
            (above[1] - below[1]) / width,
        )
    for order in range(2):
        jacobian[order, GRAVITY] = -jacobian[order, LOAD] * model.bias[0, j] / firmness(model, j)
        is_still = not is_moving and abs(now[SPEED]) < SIGMAS * _SLOWEST
        jacobian[order, GEAR] = jacobian[order, OFFSET] * end[TARGET] if is_still else 0.0


@kernel
def _variance_of(jacobian: Vector, covariance: Vector) -> float:
    total = 0.0
    for a in range(ERRORS):
        for b in range(ERRORS):
            total += jacobian[a] * covariance[a * ERRORS + b] * jacobian[b]
    return max(total, 0.0)


@kernel
def _correct(
    errors: ServoErrors, theta: Vector, covariance: Vector, order: int, error: float, noise: float
) -> tuple[float, float]:
    """By one measurement of that variance. Return J P Jᵀ, and J Δθ of the speed."""
    jacobian, gains, explained, moved = errors.jacobian[order], errors.gains, 0.0, 0.0
    for a in range(ERRORS):
        gains[a] = 0.0
        for b in range(ERRORS):
            gains[a] += covariance[a * ERRORS + b] * jacobian[b]
        explained += gains[a] * jacobian[a]
    variance = max(explained + noise, (error / SIGMAS) ** 2)
    for a in range(ERRORS if 0.0 < variance < math.inf else 0):
        limit, change = _FARTHEST * PRIORS[a], gains[a] * error / variance
        theta[a] = theta[a] + change if a >= GEAR else min(max(theta[a] + change, -limit), limit)
        moved += errors.jacobian[SPEED, a] * change
        for b in range(ERRORS):
            covariance[a * ERRORS + b] -= gains[a] * gains[b] / variance
    return explained, moved


@kernel
def _let_time_pass(errors: ServoErrors, covariance: Vector, load_drift: float) -> None:
    for a in range(ERRORS):
        if covariance[a * ERRORS + a] < errors.prior[a]:
            covariance[a * ERRORS + a] += load_drift if a == LOAD else FORGETTING * errors.prior[a]


@kernel
def _start_over(errors: ServoErrors, theta: Vector, covariance: Vector) -> None:
    """Take the factors part of the way back to their prior, after a step that they cannot explain.

    A swing that a filter has lost looks like noise about a slow servo, and would mislead it more.
    """
    for a in range(GEAR):
        theta[a] *= 1.0 - DOUBT_PACE
        covariance[a * (ERRORS + 1)] += DOUBT_PACE * max(
            errors.prior[a] - covariance[a * (ERRORS + 1)], 0.0
        )


@kernel
def _update_servo(
    errors: ServoErrors, model: ServoModel, at: tuple[int, int, int], start: Matrix, end: Matrix,
    orders: int,
) -> None:  # fmt: skip
    """One filter, by one servo's first `orders` of position and speed."""
    (plant, candidate, j), taken, least = at, 0.0, (_SLOWEST * model.dt) ** 2
    theta, covariance, noise = errors.mean[at], errors.covariance[at], errors.noise[at]
    predicted, q = errors.predicted[candidate], start[POSITION, j]
    planned = abs(predicted[POSITION, j] - q)
    travel = max(abs(end[POSITION, j] - q), planned)
    is_moving = min(abs(end[POSITION, j] - q), planned) ** 2 > SIGMAS**2 * (noise[POSITION] + least)
    _differentiate(errors, model, at, start, is_moving)
    _let_time_pass(errors, covariance, least + (_LOAD_DRIFT * travel) ** 2)
    for order in range(orders):
        error, per_step = end[order, j] - predicted[order, j] - taken, model.dt ** (-2.0 * order)
        own = noise[order] + least * per_step
        variance = own + (INEXPRESSIBLE * travel) ** 2 * per_step
        explained, taken = _correct(errors, theta, covariance, order, error, variance)
        left = min(error**2 / (explained + variance), SIGMAS**2) * own
        noise[order] += (left - noise[order]) / min(errors.samples[plant], NOISE_MEMORY)
    # Noise would pass for a load that the servo can hardly hold.
    most = 0.25 * (model.servos.limits[1, j] - model.servos.limits[0, j]) / firmness(model, j)
    theta[LOAD] = min(max(theta[LOAD], -most), most)
    change = max(abs(predicted[PEAK, j] - start[SPEED, j]), planned / model.dt)
    if is_moving and change > 0.0:
        doubt = math.sqrt(_variance_of(errors.jacobian[SPEED], covariance)) / change
        missed = abs(end[POSITION, j] - predicted[POSITION, j]) - SIGMAS * math.sqrt(
            noise[POSITION]
        )
        doubt = max(doubt, missed / max(planned, least**0.5))
        if doubt > FIRST_DOUBT:
            _start_over(errors, theta, covariance)
        errors.doubt[at] += min(DOUBT_PACE, model.dt / DOUBT_TIME) * (
            min(doubt, FIRST_DOUBT) - errors.doubt[at]
        )


@kernel
def _weigh_delays(errors: ServoErrors, dt: float, plant: int, start: Matrix, end: Matrix) -> None:
    """By each prediction's error, on the servos where they differ by more than the noise."""
    loss, predicted, best = errors.loss[plant], errors.predicted, likeliest(errors, plant)
    for j in range(start.shape[1]):
        noise, spread = errors.noise[plant, best, j, POSITION] + (_SLOWEST * dt) ** 2, 0.0
        for candidate in range(loss.size):
            spread = max(spread, abs(predicted[candidate, POSITION, j] - predicted[0, POSITION, j]))
        variance = noise + (INEXPRESSIBLE * (end[POSITION, j] - start[POSITION, j])) ** 2
        for candidate in range(loss.size if SIGMAS**2 * noise < spread**2 < math.inf else 0):
            loss[candidate] += math.log1p(
                (end[POSITION, j] - predicted[candidate, POSITION, j]) ** 2 / variance
            )
    least = math.inf
    for candidate in range(loss.size):
        least = min(least, loss[candidate])
    for candidate in range(loss.size):
        loss[candidate] = min(loss[candidate] - least, MOST_EVIDENCE)


@routine
def update_filters(
    errors: ServoErrors, model: ServoModel, plant: int, start: Matrix, end: Matrix, dt: float,
    orders: int,
) -> None:  # fmt: skip
    """Take a step that is believed, and that the likeliest filter has just predicted.

    `orders` is 1 if its speeds were not measured.
    """
    errors.samples[plant] += 1
    best, is_due = likeliest(errors, plant), errors.samples[plant] % _RETRIAL_STEPS == 0
    for turn in range(errors.delays.size):
        candidate = (best + turn) % errors.delays.size  # the likeliest first, as it is loaded
        if not is_due and errors.loss[plant, candidate] >= MOST_EVIDENCE:
            for row in range(len(start)):
                copy_vector(errors.predicted[best, row], errors.predicted[candidate, row])
            continue
        if turn:
            predict(errors, model, plant, candidate, start, dt)
        # A command from before the episode is only a guess that was made from θ.
        learns = errors.delays[candidate] < errors.steps[plant]
        learns &= errors.loss[plant, candidate] < 0.5 * MOST_EVIDENCE  # the others can wait
        for j in range(start.shape[1] if learns else 0):
            _update_servo(errors, model, (plant, candidate, j), start, end, orders)
    _weigh_delays(errors, model.dt, plant, start, end)
    best = likeliest(errors, plant)
    for j in range(start.shape[1]):
        target = errors.last[plant, TARGET, j] = errors.predicted[best, TARGET, j]
        is_measured = orders == 2 and model.servos.activations[j] >= 0
        for candidate in range(errors.delays.size):
            errors.lead[plant, candidate, j] = (
                0.0 if is_measured else errors.predicted[candidate, TARGET, j] - target
            )
