"""Identifying the actuator's gain, lag and delay, in closed loop and under a disturbance.

Over a window, the summed response Σ(ẋ − f) is fitted by gain · Σ g a for every lag and delay on
a grid, after a quadratic is projected out of both, which removes a disturbance and its slope.

A filter that cancels a disturbance moves its commands while the plant stays still, which looks
like a dead actuator. So a window counts only if the plant visibly responded and some candidate
explains most of that response, or at the start of an episode, when the first command owes
nothing to the disturbance.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.jit import kernel
from safegym_cbf.learning.actuator import DELAY, GAIN, LAG, Actuator, ActuatorState, follow
from safegym_cbf.packing import Cube, Indices, Matrix, Tesseract, Vector

_GAIN_RANGE = (0.25, 4.0)
_GAIN_PRIOR = 1 / 0.3**2
_SLOWNESS_PRIOR = 12.0  # the cost, in χ², of a lag plus delay as long as the window
_EXPLAINED = 0.8
_SMALLEST_RESPONSE = 2e-4  # of the inputs' reach times the window
_STRONGEST_WINDOW = 2000.0
_KEEP = 0.95


class IdentifierState(NamedTuple):
    """The grid of candidates, each plant's evidence for them, and room to work. Units: steps."""

    window: int
    hop: int  # steps between windows; zero when there is nothing to identify
    known_gain: float
    lags: Vector
    delays: Indices
    evidence: Tesseract  # plant, (Σxy, Σxx), delay, lag
    sums: Cube
    basis: Matrix
    target: Matrix
    lagged: Matrix
    projections: Matrix
    reach: Vector  # the most that the inputs add to each row of ẋ
    noise: Vector  # standard deviation of each row's summed response


def allocate_identifier(
    actuator: Actuator, plants: int, n_states: int, dt: float, horizon: float
) -> IdentifierState:
    """Candidates up to `horizon` [s] of lag and 0.4 `horizon` of delay, the constraint's own pace."""
    window = int(np.clip(round(horizon / dt), 20, 400))
    lags = np.r_[0.0, np.geomspace(0.4, window, 15)]
    delays = np.unique(np.rint((1 + 0.4 * window) ** np.linspace(0, 1, 16) - 1))
    if actuator.lag is not None:
        lags = np.array([1 / math.expm1(min(dt / actuator.lag, 50)) if actuator.lag else 0.0])
    if actuator.delay is not None:
        delays = np.array([round(actuator.delay / dt)])
    return IdentifierState(
        window=window,
        hop=window // 5 if None in vars(actuator).values() else 0,
        known_gain=float(actuator.gain or 0),
        lags=lags,
        delays=delays.astype(np.int64),
        evidence=np.zeros((plants, 2, len(delays), len(lags))),
        sums=np.zeros((2, len(delays), len(lags))),
        basis=np.zeros((3, window)),
        target=np.zeros((n_states, window)),
        lagged=np.zeros((2 * window + int(delays.max()) + 1, len(lags))),
        projections=np.zeros((3, len(lags))),
        reach=np.zeros(n_states),
        noise=np.zeros(n_states),
    )


@kernel
def _fill_basis(basis: Matrix, length: int) -> None:
    """Orthonormal polynomials of degree 0, 1 and 2 on `length` points."""
    spread = (length * length - 1.0) / 12.0
    for k in range(length):
        s = k - (length - 1.0) / 2.0
        basis[0, k] = 1.0 / math.sqrt(length)
        basis[1, k] = s / math.sqrt(length * spread)
        basis[2, k] = (s * s - spread) / math.sqrt(length * spread * (length * length - 4.0) / 15.0)


@kernel
def _fill_target(
    ident: IdentifierState, actuator: ActuatorState, plant: int, row: int, length: int
) -> float:
    """Sum one row's response and remove its quadratic; return its energy."""
    target, history = ident.target[row], actuator.response.shape[1]
    total = 0.0
    for k in range(length):
        total += actuator.response[plant, (actuator.steps[plant] - length + k) % history, row]
        target[k] = total / ident.reach[row]
    for degree in range(3):
        along = 0.0
        for k in range(length):
            along += target[k] * ident.basis[degree, k]
        for k in range(length):
            target[k] -= along * ident.basis[degree, k]
    energy = 0.0
    for k in range(length):
        energy += target[k] ** 2
    return energy


@kernel
def _correlate(
    ident: IdentifierState, actuator: ActuatorState, plant: int, row: int, length: int
) -> None:
    """Add one row's Σxy and Σxx to `ident.sums`, for every candidate."""
    lagged, work, count = ident.lagged, ident.projections, ident.lags.size
    history = len(lagged)
    drive, oldest = actuator.drive[plant], actuator.steps[plant] - history
    for c in range(count):
        work[0, c], work[1, c] = drive[oldest % history, row], 0.0
        work[2, c] = 1.0 / (1.0 + ident.lags[c])
    for k in range(history):
        command = drive[(oldest + k) % history, row]
        for c in range(count):
            work[0, c] += work[2, c] * (command - work[0, c])
            work[1, c] += work[0, c]
            lagged[k, c] = work[1, c] / ident.reach[row]
    for d in range(ident.delays.size):
        first = history - length - ident.delays[d]
        for c in range(count):
            flat, linear, square, cross, energy = 0.0, 0.0, 0.0, 0.0, 0.0
            for k in range(length):
                value = lagged[first + k, c]
                flat += value * ident.basis[0, k]
                linear += value * ident.basis[1, k]
                square += value * ident.basis[2, k]
                cross += value * ident.target[row, k]
                energy += value * value
            ident.sums[0, d, c] += cross
            ident.sums[1, d, c] += max(energy - flat**2 - linear**2 - square**2, 0.0)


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
            cost += prior * _SLOWNESS_PRIOR * (ident.delays[d] + ident.lags[c]) / ident.window
            if cost < best[0]:
                best = (cost, gain, d, c)
    return best


@kernel
def identify(ident: IdentifierState, actuator: ActuatorState, plant: int, dt: float) -> bool:
    """Weigh the latest window, and say whether the lag or the delay changed."""
    length = min(actuator.clean_steps[plant], ident.window)
    if length < 8:
        return False
    _fill_basis(ident.basis, length)
    energy, variance, rows = 0.0, 0.0, 0
    for row in range(ident.reach.size):
        if ident.reach[row] > 0.0:
            energy += _fill_target(ident, actuator, plant, row, length)
            variance += (ident.noise[row] / ident.reach[row]) ** 2
            rows += 1
    noise_energy = variance * (length - 3)
    floor = variance / max(rows, 1) + (_SMALLEST_RESPONSE * ident.window) ** 2
    is_start = actuator.steps[plant] <= ident.window
    response = energy - noise_energy
    if rows == 0 or not (is_start or response > floor * length * rows):
        return False
    sums, evidence = ident.sums, ident.evidence[plant]
    for index in np.ndindex(sums.shape):
        sums[index] = 0.0
    for row in range(ident.reach.size):
        if ident.reach[row] > 0.0:
            _correlate(ident, actuator, plant, row, length)
    unexplained = max(response + _best_candidate(ident, sums, 0.0)[0], 0.0)
    if not is_start and unexplained > (1.0 - _EXPLAINED) * response:
        return False
    # Windows overlap, and what no candidate explains is an error that does not average out.
    weight = ident.hop / length / (floor + unexplained / 10.0 + energy / _STRONGEST_WINDOW)
    for index in np.ndindex(sums.shape):
        evidence[index] = _KEEP * evidence[index] + weight * sums[index]
    _, gain, d, c = _best_candidate(ident, evidence, 1.0)
    estimate = actuator.estimate[plant]
    changed = estimate[DELAY] != ident.delays[d] or estimate[LAG] != ident.lags[c] * dt
    estimate[GAIN], estimate[LAG], estimate[DELAY] = gain, ident.lags[c] * dt, ident.delays[d]
    for steps_ago in range(len(ident.lagged), ident.delays[d], -1):
        follow(actuator, plant, actuator.output[plant], steps_ago, dt)
    return changed
