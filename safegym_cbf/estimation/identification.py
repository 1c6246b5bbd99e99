"""Identifying the actuator's gain, lag and delay, in closed loop and under a disturbance.

Over a window, the summed response Σ(ẋ − f) is fitted by gain · Σ g a for every lag and delay on
a grid. A quadratic is first projected out of both, which removes a disturbance and its slope.
The next degrees are removed in part, as far as a smooth disturbance would outweigh the noise in
them (generalised least squares).

A filter that cancels a disturbance moves its commands while the plant stays still, which looks
like a dead actuator. So a window counts only if the plant visibly responded and some candidate
explains most of that response, or at the start of an episode, when the first command owes
nothing to the disturbance, or while the loop rings.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel, wide_kernel
from safegym_cbf.compiled.packing import Cube, Indices, Matrix, Tesseract, Vector
from safegym_cbf.estimation.actuator import (
    DELAY,
    GAIN,
    LAG,
    Actuator,
    ActuatorState,
    follow,
    slot_of,
)
from safegym_cbf.model.systems import ControlAffine

_GAIN_RANGE = (0.25, 4.0)
_GAIN_PRIOR = 1 / 0.18**2
# The cost, in χ², of a lag as long as the window. A delay costs double: a wrong one rings.
_SLOWNESS_PRIOR = 8.0
_EXPLAINED = 0.8
_SMALLEST_RESPONSE = 1e-4  # of the inputs' reach times the window
_STRONGEST_WINDOW = 2000.0
RECENT = 8  # steps
_KEEP = 0.9
_DEGREES = 6
_SMOOTH_SHARE = 0.2  # of the inputs' reach, at two radians a window: the disturbance to expect


class IdentifierState(NamedTuple):
    """The grid of candidates, each plant's evidence for them, and room to work. Units: steps."""

    window: int
    hop: int  # steps between windows; zero when there is nothing to identify
    known_gain: float
    due: Indices  # the step at which each plant's next window is weighed
    lags: Vector
    delays: Indices
    evidence: Tesseract  # plant, (Σxy, Σxx), delay, lag
    sums: Cube
    basis: Matrix
    target: Matrix
    lagged: Matrix
    projections: Matrix
    recent_output: Vector  # the actuator's mean output by the new estimate
    reach: Vector  # the most that the inputs add to each row of ẋ
    noise: Vector  # standard deviation of each row's summed response


def allocate_identifier(
    actuator: Actuator, plants: int, system: ControlAffine, dt: float, horizon: float
) -> IdentifierState:
    """Candidates with lags up to 0.7 and delays up to 0.4 of `horizon`, the barriers' pace [s]."""
    window = int(np.clip(round(horizon / dt), 20, 400))
    lags = np.r_[0.0, np.geomspace(0.7, 0.7 * window, 23)]
    delays = np.unique(np.rint((1 + 0.4 * window) ** np.linspace(0, 1, 16) - 1))
    if actuator.lag is not None:
        lags = np.array([1 / math.expm1(min(dt / actuator.lag, 50)) if actuator.lag else 0.0])
    if actuator.delay is not None:
        delays = np.array([round(actuator.delay / dt)])
    return IdentifierState(
        window=window,
        hop=window // 5 if None in vars(actuator).values() else 0,
        known_gain=float(actuator.gain or 0),
        due=np.zeros(plants, np.int64),
        lags=lags,
        delays=delays.astype(np.int64),
        evidence=np.zeros((plants, 2, len(delays), len(lags))),
        sums=np.zeros((2, len(delays), len(lags))),
        basis=np.zeros((_DEGREES, window)),
        target=np.zeros((system.n_states, window)),
        lagged=np.zeros((len(lags), 2 * window + int(delays.max()) + 1)),
        projections=np.zeros((3, len(lags))),
        recent_output=np.zeros(system.n_inputs),
        reach=np.zeros(system.n_states),
        noise=np.zeros(system.n_states),
    )


@kernel
def _fill_basis(ident: IdentifierState, length: int, variance: float) -> None:
    """Orthogonal polynomials on `length` points; the square of a norm is the share to remove."""
    basis, expected = ident.basis, _SMOOTH_SHARE * ident.window / 2.0
    for degree in range(_DEGREES):
        last = degree - 1
        coupling = last**2 * (length**2 - last**2) / (16.0 * last**2 - 4.0)  # Gram's recurrence
        for k in range(length):
            value = (k - (length - 1.0) / 2.0) * basis[last, k] if degree else 1.0
            basis[degree, k] = value - coupling * basis[last - 1, k] if degree > 1 else value
    for degree in range(_DEGREES):
        square = 0.0
        for k in range(length):
            square += basis[degree, k] ** 2
        if degree:
            expected *= length / ident.window / (2 * degree - 1)
        disturbance = expected**2 * length / (2 * degree + 1)
        share = 1.0 if degree < 3 else disturbance / (disturbance + variance)
        for k in range(length):
            basis[degree, k] *= math.sqrt(share / square)


@kernel
def _fill_target(
    ident: IdentifierState, actuator: ActuatorState, plant: int, row: int, length: int
) -> float:
    """Sum one row's response and remove its polynomials; return its energy."""
    target, total, energy = ident.target[row], 0.0, 0.0
    for k in range(length):
        total += actuator.response[plant, slot_of(actuator, plant, length - k), row]
        target[k] = total / ident.reach[row]
        energy += target[k] ** 2
    for degree in range(_DEGREES):
        along = 0.0
        for k in range(length):
            along += target[k] * ident.basis[degree, k]
        for k in range(length):
            target[k] -= along * ident.basis[degree, k]
        energy -= along**2
    return max(energy, 0.0)


@wide_kernel
def _correlate(
    ident: IdentifierState, actuator: ActuatorState, plant: int, row: int, length: int
) -> None:
    """Add one row's Σxy and Σxx to `ident.sums`, for every candidate."""
    lagged, work, count = ident.lagged, ident.projections, ident.lags.size
    history, basis, scale = lagged.shape[1], ident.basis, 1.0 / ident.reach[row]
    drive, oldest = actuator.drive[plant], actuator.steps[plant] - history
    for c in range(count):
        work[0, c], work[1, c] = drive[oldest % history, row], 0.0
        work[2, c] = 1.0 / (1.0 + ident.lags[c])
    for k in range(history):
        command = drive[(oldest + k) % history, row]
        for c in range(count):
            work[0, c] += work[2, c] * (command - work[0, c])
            work[1, c] += work[0, c]
            lagged[c, k] = work[1, c] * scale
    for d in range(ident.delays.size):
        first = history - length - ident.delays[d]
        for c in range(count):
            cross = energy = p0 = p1 = p2 = p3 = p4 = p5 = 0.0  # one pass, all in registers
            for k in range(length):
                value = lagged[c, np.uint64(first + k)]
                cross += value * ident.target[row, k]
                energy += value * value
                p0, p1, p2 = (
                    p0 + value * basis[0, k],
                    p1 + value * basis[1, k],
                    p2 + value * basis[2, k],
                )
                p3, p4, p5 = (
                    p3 + value * basis[3, k],
                    p4 + value * basis[4, k],
                    p5 + value * basis[5, k],
                )
            ident.sums[0, d, c] += cross
            ident.sums[1, d, c] += max(energy - p0**2 - p1**2 - p2**2 - p3**2 - p4**2 - p5**2, 0.0)


@kernel
def _best_candidate(
    ident: IdentifierState, sums: Cube, prior: float
) -> tuple[float, float, int, int]:
    """The least (cost, gain, delay index, lag index), with the priors weighted by `prior`."""
    best = (math.inf, 1.0, 0, 0)
    pull = prior * _GAIN_PRIOR + 1e-300
    for d in range(ident.delays.size):
        for c in range(ident.lags.size):
            gain = (sums[0, d, c] + pull) / (sums[1, d, c] + pull)
            gain = ident.known_gain or min(max(gain, _GAIN_RANGE[0]), _GAIN_RANGE[1])
            cost = gain * (gain * sums[1, d, c] - 2.0 * sums[0, d, c]) + pull * (gain - 1.0) ** 2
            cost += prior * _SLOWNESS_PRIOR * (2.0 * ident.delays[d] + ident.lags[c]) / ident.window
            if cost < best[0]:
                best = (cost, gain, d, c)
    return best


@kernel
def identify(
    ident: IdentifierState, actuator: ActuatorState, plant: int, dt: float, is_ringing: bool
) -> bool:
    """Weigh the latest window, and say whether the lag or the delay changed."""
    length = min(actuator.clean_steps[plant], ident.window)
    ident.due[plant] = actuator.steps[plant] + ident.hop
    if length < RECENT:
        return False
    variance, rows = 0.0, 0
    for row in range(ident.reach.size):
        if ident.reach[row] > 0.0:
            variance += (ident.noise[row] / ident.reach[row]) ** 2
            rows += 1
    floor = variance / max(rows, 1) + (_SMALLEST_RESPONSE * ident.window) ** 2
    _fill_basis(ident, length, floor)
    energy, noise_energy = 0.0, variance * (length - 4)
    for row in range(ident.reach.size):
        if ident.reach[row] > 0.0:
            energy += _fill_target(ident, actuator, plant, row, length)
    is_forced = is_ringing or actuator.steps[plant] <= ident.window
    response = energy - noise_energy
    if rows == 0 or not (is_forced or response > 0.5 * floor * length * rows):
        return False
    sums, evidence = ident.sums, ident.evidence[plant]
    for index in np.ndindex(sums.shape):
        sums[index] = 0.0
    for row in range(ident.reach.size):
        if ident.reach[row] > 0.0:
            _correlate(ident, actuator, plant, row, length)
    unexplained = max(response + _best_candidate(ident, sums, 0.0)[0], 0.0)
    if not is_forced and unexplained > (1.0 - _EXPLAINED) * response:
        ident.due[plant] += 2 * ident.hop
        return False
    # Windows overlap, and what no candidate explains is an error that does not average out.
    weight = ident.hop / length / (floor + unexplained / 10.0 + energy / _STRONGEST_WINDOW)
    for index in np.ndindex(sums.shape):
        evidence[index] = _KEEP * evidence[index] + weight * sums[index]
    _, gain, d, c = _best_candidate(ident, evidence, 1.0)
    estimate = actuator.estimate[plant]
    changed = estimate[DELAY] != ident.delays[d] or estimate[LAG] != ident.lags[c] * dt
    estimate[GAIN], estimate[LAG], estimate[DELAY] = gain, ident.lags[c] * dt, ident.delays[d]
    output, mean = actuator.output[plant], ident.recent_output
    for j in range(mean.size):
        mean[j] = 0.0
    for steps_ago in range(ident.lagged.shape[1], ident.delays[d], -1):
        follow(actuator, plant, output, steps_ago, dt)
        for j in range(mean.size if steps_ago - ident.delays[d] <= RECENT else 0):
            mean[j] += output[j] / RECENT
    if not (changed or is_forced):  # the search is the dearest part of a step
        ident.due[plant] += 5 * ident.hop
    return changed
