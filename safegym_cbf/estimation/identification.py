"""Identifying the actuator's lag and delay, in closed loop and under a disturbance.

Over a window, the response ẋ − f is fitted by gain · g a for every lag and delay on a grid. The
windows' sums add up as evidence, and the candidate with the least χ², priors included, is taken.
That gain only lets the candidates be compared; the one in use is in `coefficients.py`.

A filter that cancels a disturbance moves its commands while the plant stays still, which looks
like a dead actuator. So a window counts only if the plant visibly responded and some candidate
explains most of that response, or at the start of an episode, when the first command owes
nothing to the disturbance, or while the loop rings.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Cube, Indices, Matrix, Vector
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.estimation.actuator import (
    GAIN_RANGE,
    Actuator,
    ActuatorState,
    latency_of,
    revise,
    slot_of,
)
from safegym_cbf.estimation.history import History
from safegym_cbf.estimation.measurement import Measurement
from safegym_cbf.estimation.window import (
    WindowState,
    allocate_window,
    correlate,
    fill_target,
    open_window,
)
from safegym_cbf.model.dynamics import Dynamics, Model, input_sensitivity

# A window lasts 1 / γ, but has enough steps to fit and few enough to be quick.
_WINDOW_RANGE = (20, 400)
# Of a window. Beyond them, a candidate looks like the polynomials that are removed.
_LONGEST_LAG, _LONGEST_DELAY = 0.7, 0.4
_SHORTEST_LAG = 0.7  # steps; less cannot be told from none
_LAGS, _DELAYS = 24, 16  # on geometric grids, so that neighbours differ by about a fifth
_GAIN_PRIOR = 1 / 0.18**2  # the gain is one, give or take a payload
# The cost, in χ², of a lag as long as the window. A delay costs double: a wrong one rings.
_LATENCY_PRIOR, _DELAY_COST = 8.0, 2.0
# In χ²: the best of hundreds of candidates fits this much of pure noise. A false lag would mislead
# the learned g.
_ANY_LATENCY = 3.0
# Until a first window has been weighed, the observer allows for this share of it as lag.
_PRESUMED_LATENCY = 0.3
_RECENT = 8  # steps: the shortest window
_FITTED = 4  # degrees of freedom that the polynomials take from a window's noise
_SMALLEST_RESPONSE = 1e-4  # of the inputs' sensitivity times the window; stands in for zero noise
_ALIKE = 3.0  # the first estimates of equal noises may differ by this factor
_VISIBLE = 0.5  # a response counts from this share of the noise's energy on
_EXPLAINED = 0.8  # the share of a response that the best candidate must account for
_INDEPENDENT_ERRORS = 10.0  # in a window: what no candidate explains does not average out
_STRONGEST_WINDOW = 2000.0  # in χ², so that one clean window can still be outvoted
# Of a window. The first half of a gust looks like a lag, so after a larger change the next windows
# all count, and may refute it.
_ON_TRIAL = 0.05
_KEEP = 0.9  # of the evidence at each window, so that a changed actuator is followed
# The search is the dearest part of a step. It runs five times a window, and pauses for more
# hops after a window that was not explained, or that changed nothing.
_HOPS, _PAUSE_UNEXPLAINED, _PAUSE_UNCHANGED = 5, 2, 5
# In steps. Each step replays the commands in transit, and each plant keeps them.
_MOST_DELAY, _MOST_DELAY_OF_ALL_PLANTS = 100_000, 10_000_000
_MOST_LAG = 1e12  # steps; beyond it, rounding swallows what a step adds to the output


class IdentifierState(NamedTuple):
    """Each plant's latest steps, and its evidence for each candidate."""

    hop: int  # steps between windows; zero when there is nothing to identify
    known_gain: float  # zero if it is to be identified
    nominal_delay: int  # the model's own, from which any other is a departure [steps]
    grid: Vector  # if it differs for two identifiers, their evidence is not interchangeable
    window: WindowState
    drive: Cube  # a ring of g u (plant, slot, state) [x/s]
    response: Cube  # a ring of ẋ − f (plant, slot, state) [x/s]
    clean_steps: Indices  # since the last wild measurement (plant)
    due: Indices  # the step at which the next window is weighed (plant)
    on_trial: Indices  # the step until which every window counts (plant)
    cross: Cube  # Σ x y over the windows so far (plant, delay, lag) [χ²]
    energy: Cube  # Σ x² likewise (plant, delay, lag) [χ²]
    sensitivity: Vector  # what the inputs can add to a row of ẋ (state) [x/s]

    @property
    def history(self) -> int:
        """How many steps the rings hold."""
        return self.drive.shape[1]

    def first_guess(self, dt: float) -> tuple[float, int]:
        """(τ [s], δ [steps]) before any evidence."""
        return self.window.lags[0] * dt, self.nominal_delay

    def restart(self, plants: np.ndarray) -> None:
        """Begin an episode, keeping the evidence."""
        self.drive[plants] = self.clean_steps[plants] = self.due[plants] = 0
        self.on_trial[plants] = self.window.steps

    def learned(self) -> dict[str, tuple[np.ndarray, ...]]:
        """What carries over between episodes, by its name in a model file."""
        return {"actuator_evidence": (self.cross, self.energy)}


def check_timing(known: Actuator, plants: int, dt: float) -> None:
    """Refuse a lag or a delay that is too long to follow."""
    most_delay = min(_MOST_DELAY, _MOST_DELAY_OF_ALL_PLANTS // plants)
    for name, seconds, most in (("delay", known.delay, most_delay), ("lag", known.lag, _MOST_LAG)):
        if seconds is not None and seconds > most * dt:
            raise InvalidInputError(
                f"{name}={seconds:g} is more than {most:g} steps of {dt:g} s, the most that the "
                "filter can follow. Give it in seconds, or leave it out to have it identified."
            )


def allocate_identifier(
    actuator: Actuator | None,
    plants: int,
    system: Model,
    dt: float,
    horizon: float,
) -> IdentifierState:
    """Candidates for what `actuator` leaves open; `horizon` is the barriers' pace 1 / γ [s]."""
    known = actuator or Actuator(gain=1.0, lag=0.0, delay=system.delay)
    steps = int(np.clip(round(horizon / dt), *_WINDOW_RANGE))
    lags = np.r_[0.0, np.geomspace(_SHORTEST_LAG, _LONGEST_LAG * steps, _LAGS - 1)]
    delays = np.unique(np.rint((1 + _LONGEST_DELAY * steps) ** np.linspace(0, 1, _DELAYS) - 1))
    if known.lag is not None:
        lags = np.array([1 / math.expm1(min(dt / known.lag, 50)) if known.lag else 0.0])
    nominal = round((system.delay if known.delay is None else known.delay) / dt)
    if known.delay is not None:
        delays = np.array([nominal])
    grid = np.r_[known.gain or 0, lags, delays]
    delays[np.searchsorted(delays, nominal, side="right") - 1] = nominal
    # The lags need a window's run-up before the window itself.
    history, n = (2 * steps if actuator else 0) + int(delays.max()) + 1, system.n_states
    return IdentifierState(
        hop=steps // _HOPS if None in (known.lag, known.delay) else 0,
        known_gain=float(known.gain or 0),
        nominal_delay=nominal,
        grid=grid,
        window=allocate_window(steps, lags, delays.astype(np.int64), n, history),
        drive=np.zeros((plants, history, n)),
        response=np.zeros((plants, history, n)),
        clean_steps=np.zeros(plants, np.int64),
        due=np.zeros(plants, np.int64),
        on_trial=np.full(plants, steps),
        cross=np.zeros((plants, len(delays), len(lags))),
        energy=np.zeros((plants, len(delays), len(lags))),
        sensitivity=np.zeros(n),
    )


@kernel
def record_step(
    ident: IdentifierState, actuator: ActuatorState, plant: int, step: Measurement
) -> None:
    """Keep the step whose command the actuator has just recorded."""
    slot = slot_of(actuator, plant, 1)
    for i in range(step.drive.size):
        ident.drive[plant, slot, i] = step.drive[i]
        ident.response[plant, slot, i] = step.response[i]
    ident.clean_steps[plant] += 1


@kernel
def break_window(ident: IdentifierState, plant: int) -> None:
    """Keep the next windows from reaching back across this point."""
    ident.clean_steps[plant] = 0


@kernel
def is_due(ident: IdentifierState, actuator: ActuatorState, plant: int) -> bool:
    """Whether it is time to call `identify`."""
    return ident.hop > 0 and actuator.steps[plant] >= ident.due[plant]


@kernel
def knows_timing(ident: IdentifierState, steps_seen: int) -> bool:
    """Whether the lag and the delay were given, or a first window has been weighed."""
    is_given = ident.window.lags.size == ident.window.delays.size == 1
    return is_given or steps_seen > max(ident.hop, _RECENT) + 1


@kernel
def cautious_latency(
    ident: IdentifierState, actuator: ActuatorState, plant: int, steps_seen: int
) -> float:
    """The lag plus the delay [s], or more while too few steps have been seen to know them."""
    latency = latency_of(actuator, plant)
    if ident.hop and steps_seen < ident.window.steps:
        return max(latency, _PRESUMED_LATENCY * ident.window.steps * actuator.dt)
    return latency


@kernel
def _best_candidate(
    ident: IdentifierState, cross: Matrix, energy: Matrix, prior: float
) -> tuple[float, float, int, int]:
    """The least (cost, gain, delay index, lag index), with the priors weighted by `prior`."""
    window, best = ident.window, (math.inf, 1.0, 0, 0)
    pull = prior * _GAIN_PRIOR + 1e-300
    for d in range(window.delays.size):
        for c in range(window.lags.size):
            gain = (cross[d, c] + pull) / (energy[d, c] + pull)
            gain = ident.known_gain or min(max(gain, GAIN_RANGE[0]), GAIN_RANGE[1])
            cost = gain * (gain * energy[d, c] - 2.0 * cross[d, c]) + pull * (gain - 1.0) ** 2
            latency = _DELAY_COST * abs(window.delays[d] - ident.nominal_delay) + window.lags[c]
            cost += prior * _LATENCY_PRIOR * latency / window.steps
            cost += prior * _ANY_LATENCY if latency > 0.0 else 0.0
            if cost < best[0]:
                best = (cost, gain, d, c)
    return best


@kernel
def _discount_noisy_rows(sensitivity: Vector, noise: Vector, least: float, dt: float) -> None:
    """Raise each row's scale until its noise, in that scale, is like the clearest row's or `least`.

    A row that the inputs hardly drive, as a level drone's sideways speed, would outvote the rest.
    """
    clearest = math.inf
    for row in range(sensitivity.size):
        if sensitivity[row] > 0.0:
            clearest = min(clearest, max(noise[row] / dt / sensitivity[row], least))
    for row in range(sensitivity.size):
        if sensitivity[row] > 0.0:
            sensitivity[row] = max(sensitivity[row], noise[row] / dt / (_ALIKE * clearest))


@kernel
def _weigh_window(
    ident: IdentifierState, plant: int, steps: int, noise: Vector, doubt: float, dt: float,
    is_forced: bool,
) -> bool:  # fmt: skip
    """Add the latest window to the evidence, if it counts; say whether it did."""
    window, sensitivity = ident.window, ident.sensitivity
    length, variance, rows = min(ident.clean_steps[plant], window.steps), 0.0, 0
    for row in range(sensitivity.size):
        if sensitivity[row] > 0.0:
            variance += (noise[row] / dt / sensitivity[row]) ** 2
            rows += 1
    if length < _RECENT or rows == 0:
        return False
    floor, energy = variance / rows + (_SMALLEST_RESPONSE * window.steps) ** 2, 0.0
    open_window(window, length, floor)
    for row in range(sensitivity.size):
        if sensitivity[row] > 0.0:
            energy += fill_target(
                window, ident.response[plant], steps, row, sensitivity[row], length
            )
    response = energy - variance * (length - _FITTED)
    if not (is_forced or response > _VISIBLE * floor * length * rows):
        return False
    for row in range(sensitivity.size):
        if sensitivity[row] > 0.0:
            correlate(window, ident.drive[plant], steps, row, sensitivity[row], length)
    unexplained = max(response + _best_candidate(ident, window.cross, window.energy, 0.0)[0], 0.0)
    if not is_forced and unexplained > (1.0 - _EXPLAINED) * response:
        ident.due[plant] += _PAUSE_UNEXPLAINED * ident.hop
        return False
    error = doubt * floor + unexplained / _INDEPENDENT_ERRORS + energy / _STRONGEST_WINDOW
    weight = ident.hop / length / error  # windows overlap
    for total, new in ((ident.cross[plant], window.cross), (ident.energy[plant], window.energy)):
        for d in range(window.delays.size):
            for c in range(window.lags.size):
                total[d, c] = _KEEP * total[d, c] + weight * new[d, c]
    return True


@kernel
def identify(
    ident: IdentifierState,
    actuator: ActuatorState,
    dynamics: Dynamics,
    history: History,
    plant: int,
    strength: Vector,
    noise: Vector,
    doubt: float,
    is_ringing: bool,
) -> bool:
    """Weigh the latest window and revise the actuator; say whether its lag or delay changed.

    The noise's variance may be `doubt` times what `noise` says.
    """
    window, steps, dt = ident.window, actuator.steps[plant], actuator.dt
    for row in range(noise.size):
        ident.sensitivity[row] = input_sensitivity(dynamics, row, strength)
    _discount_noisy_rows(ident.sensitivity, noise, _SMALLEST_RESPONSE * window.steps, dt)
    ident.due[plant] = steps + ident.hop
    is_forced = is_ringing or steps <= ident.on_trial[plant]
    if not _weigh_window(ident, plant, steps, noise, doubt, dt, is_forced):
        return False
    before = latency_of(actuator, plant)
    _, _, d, c = _best_candidate(ident, ident.cross[plant], ident.energy[plant], 1.0)
    changed = revise(actuator, history, plant, window.lags[c] * dt, window.delays[d])
    if abs(latency_of(actuator, plant) - before) > _ON_TRIAL * window.steps * dt:
        ident.on_trial[plant] = steps + window.steps
    if not (changed or is_forced):
        ident.due[plant] += _PAUSE_UNCHANGED * ident.hop
    return changed
