"""One step of the filter on the model's error, ẋ − f − g a = Σ θ φ(x) c(x, a) + w(t).

It reads the step from the history, so that the latest steps can be filtered again whenever the
units or the actuator have changed. Nothing else is needed to keep θ and w consistent with them.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.estimation.coefficients import (
    INEXPRESSIBLE,
    SIGMAS,
    Coefficients,
    let_time_pass,
    update_coefficients,
)
from safegym_cbf.estimation.history import SLOTS, History, slot_at
from safegym_cbf.estimation.observer import ObserverState, score_trackers
from safegym_cbf.estimation.trackers import ERRORS, add_level, clear, correct, innovate
from safegym_cbf.model.residual import (
    DRIFT,
    ENTRIES,
    GAIN,
    NETWORK,
    PUSH,
    RELATIVE_RANGE,
    TIMING,
    Residual,
)

_RESISTED_DOUBT = 0.5  # of a stop's or a contact's effect, which a wrong model gets wrong too


class ErrorFilter(NamedTuple):
    """The parts that a step works on."""

    residual: Residual
    history: History
    observer: ObserverState
    coefficients: Coefficients
    strength: Vector  # the inputs' (input) [u]

    def gain(self, plant: int) -> float:
        """1 + Δg / g where the plant was last: each row's, in a mean by their evidence.

        A row's is that of its sensitivity Σⱼ |gᵢⱼ| Uⱼ, to first order.
        """
        history, state = self.history, self.coefficients
        if not state.prior[GAIN]:
            return 1.0
        slot = (history.steps[plant] - 1) % SLOTS
        theta = self.residual.terms_at(history.midpoint[plant, slot], state.mean[plant])
        effects = history.input_matrix[plant, slot] * self.strength
        entries, crosses = np.hsplit(theta[:, ENTRIES : len(state.prior)], 2)
        relative = theta[:, GAIN] + np.average(entries, 1, np.abs(effects) + 1e-300)
        relative = (relative + (np.sign(effects) * crosses).sum(axis=1)).clip(*RELATIVE_RANGE)
        evidence = np.maximum(state.prior[GAIN] - state.covariance[plant, :, GAIN, GAIN], 0)
        return float(1 + np.average(relative, weights=evidence + 1e-300))


@routine
def _fill_values(
    f: ErrorFilter, plant: int, row: int, age: int, network: float
) -> tuple[float, float]:
    """Of one row's terms. Return the error that they leave, and the inputs' sensitivity [x/s]."""
    history, values, residual, m = f.history, f.coefficients.values, f.residual, f.strength.size
    slot = slot_at(history, plant, age)
    before = slot_at(history, plant, min(age + 1, history.run[plant]))
    g, acting, slip = (
        history.input_matrix[plant, slot, row],
        history.acting[plant, slot],
        history.slip[plant, slot],
    )
    error, sensitivity = history.response[plant, slot, row], 0.0
    values[PUSH], values[GAIN], values[NETWORK], values[TIMING] = 1.0, 0.0, network, 0.0
    has_drift = f.coefficients.prior[DRIFT] > 0.0 and residual.rate_of[row] < 0
    values[DRIFT] = history.drift[plant, slot, row] if has_drift else 0.0
    for j in range(m):
        error -= g[j] * acting[j]
        sensitivity += abs(g[j]) * f.strength[j]
        values[ENTRIES + j] = g[j] * (acting[j] + slip[j])
        values[GAIN] += values[ENTRIES + j]
        values[TIMING] += g[j] * (acting[j] - history.acting[plant, before, j])
    for j in range(m):
        values[ENTRIES + m + j] = (
            sensitivity * (acting[j] + slip[j]) / f.strength[j] if f.strength[j] else 0.0
        )
    for k in range(residual.counts[0]):
        if residual.rows[k] == row:
            values[residual.slots[k]] = residual.activations[k] * values[residual.regressors[k]]
    for term in range(residual.terms[row]):
        error -= f.coefficients.mean[plant, row, term] * values[term] if term != TIMING else 0.0
    return error, sensitivity


@kernel
def _is_tracked(f: ErrorFilter, plant: int, row: int, term: int) -> bool:
    """Only a term that can be learned, and that has been other than zero, needs tracks."""
    state = f.coefficients
    is_new = not state.is_live[plant, row, term] and state.values[term] != 0.0
    if is_new and state.covariance[plant, row, term, term] > 0.0:
        state.is_live[plant, row, term] = 1
        clear(f.observer.tracks, plant, row, 1 + term)
    return state.is_live[plant, row, term] != 0


@routine
def clear_row(f: ErrorFilter, plant: int, row: int, with_errors: bool) -> None:
    """Start the tracks of one row's terms from zero, and those of its errors too if asked."""
    if with_errors:
        clear(f.observer.tracks, plant, row, ERRORS)
    for term in range(f.coefficients.values.size):
        f.coefficients.is_live[plant, row, term] = 0


@kernel
def least_first_error(f: ErrorFilter, noise: float, dt: float) -> float:
    """What stands out of two readings' noise [x/s]. `noise` is zero while it is unknown.

    Then any error counts where g has many entries, since those are learned from every step.
    """
    is_judged = noise > 0.0 or f.coefficients.prior[ENTRIES] > 0.0
    return SIGMAS * math.sqrt(2.0) * noise / dt if is_judged else math.inf


@routine
def settle_row(
    f: ErrorFilter, plant: int, row: int, age: int, network: float, share: float, least: float
) -> None:
    """Add a share of one step to the tracks' levels, as if it had always been so.

    An episode's first step says nothing of θ, since the disturbance begins with it too. Its error
    settles with the terms, or the answer to it would pass for a weak actuator; but not if it is
    below `least` [x/s].
    """
    tracks, bank = f.observer.tracks, f.observer.bank
    error = _fill_values(f, plant, row, age, network)[0]
    add_level(tracks, bank, plant, row, ERRORS, share * error if abs(error) > least else 0.0)
    for term in range(f.residual.terms[row]):
        if _is_tracked(f, plant, row, term):
            add_level(tracks, bank, plant, row, 1 + term, share * f.coefficients.values[term])


@routine
def filter_row(
    f: ErrorFilter, plant: int, row: int, age: int, network: float, noise: float, learns: bool
) -> float:
    """Take one row of the step of `age` steps ago, whose units are evaluated.

    Args:
        network: the output of the network that was trained apart [x/s].
        noise: the sensor's standard deviation [x].
        learns: whether θ may change.

    Returns the error that the terms left, which is w and noise [x/s].
    """
    observer, state, terms = f.observer, f.coefficients, f.residual.terms[row]
    slot, tracks = slot_at(f.history, plant, age), observer.tracks
    dt = f.history.dt[plant, slot]
    error, sensitivity = _fill_values(f, plant, row, age, network)
    is_learned = False
    innovate(tracks, plant, row, ERRORS, error, dt)
    for term in range(terms):
        if _is_tracked(f, plant, row, term):
            innovate(tracks, plant, row, 1 + term, state.values[term], dt)
            is_learned = True
    score_trackers(observer, plant, row)
    if is_learned and learns and sensitivity > 0.0:  # other rows have no scale for their errors
        fast = observer.bank.calm + 1  # only an abrupt change escapes it
        variance = max(observer.loss[plant, row, fast], noise**2 * observer.bank.noise_gain[fast])
        doubt = _RESISTED_DOUBT * f.history.resisted[plant, slot, row]
        floor = math.hypot(INEXPRESSIBLE * sensitivity, doubt) * dt
        let_time_pass(state, plant, row)
        update_coefficients(state, tracks, plant, row, terms, fast, variance, floor)
    # A short step is mostly noise, so it earns no larger gain.
    per_step = 1.0 / max(dt, observer.dt)
    correct(tracks, observer.bank, plant, row, ERRORS, per_step, dt)
    for term in range(terms):
        if state.is_live[plant, row, term]:
            correct(tracks, observer.bank, plant, row, 1 + term, per_step, dt)
    return error
