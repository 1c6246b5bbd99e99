"""Compiled: following each plant's barrier parameters, so that their motion is anticipated.

A parameter's rate and acceleration are those of a parabola through its latest readings, which
averages noise away. A reading that breaks with the ones before it starts the fit again.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.barriers.constraints import ABSENT_KIND, ConstraintState
from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Cube, IndexTable, Indices, Matrix, Tesseract, Vector
from safegym_cbf.compiled.vectors import copy_vector

_WINDOW = 25  # steps over which the motion is fitted
_FEWEST_SAMPLES = 4  # for a parabola that also averages
_BREAK_RATIO = 4.0  # a speed, or a change of it, this many times the others' is a break
_LEAST_BEND = 0.2  # of the speed: the parabola follows a smaller change of it well enough
LONGEST_INTERVAL = 50  # steps; readings further apart are separate placements
_PATIENCE = 2.5  # intervals without news, after which the parameters are taken to have stopped
_NEITHER, _FIRST, _LAST = 0, 1, 2


class ParameterTracks(NamedTuple):
    """A track is one barrier as one plant sees it, and counts as (plant, barrier)."""

    dt: float  # the control period [s]
    is_used: Indices  # whether any barrier has changed since it was built (1)
    now: Vector  # (1) [s]
    owners: Indices  # the barrier that it belongs to (constraint)
    kinds: Indices  # its branch of the generated code while it is present (constraint)
    periods: Matrix  # zero unless it is an angle (barrier, parameter) [p]
    is_present: IndexTable  # (track)
    reading: Cube  # the latest (track, parameter) [p]
    known_rates: Cube  # as the user gave them; NaN if to be fitted (track, parameter) [p/s]
    has_news: IndexTable  # whether the reading is not yet among the samples (track)
    held: IndexTable  # how many samples there are since the last break (track)
    times: Cube  # of the samples, oldest first (track, sample) [s]
    samples: Tesseract  # (track, sample, parameter) [p]
    is_fitted: IndexTable  # whether the next two hold (track)
    rates: Cube  # at the last sample (track, parameter) [p/s]
    accelerations: Cube  # (track, parameter) [p/s²]
    interval: Matrix  # the longest between samples (track) [s]
    broke_at: Matrix  # when the motion last changed in a way that was not foreseen (track) [s]

    def stop(self, which: tuple[np.ndarray | slice, ...] | np.ndarray | slice) -> None:
        """Hold some tracks at their last readings."""
        self.held[which] = self.is_fitted[which] = self.has_news[which] = 0
        self.known_rates[which], self.broke_at[which] = np.nan, self.now[0]


def allocate_tracks(
    owners: np.ndarray, kinds: np.ndarray, periods: np.ndarray, plants: int, dt: float
) -> ParameterTracks:
    """ParameterTracks with nothing present."""
    shape, size = (plants, len(periods)), periods.shape[1]
    return ParameterTracks(
        dt=dt,
        is_used=np.zeros(1, np.int64),
        now=np.zeros(1),
        owners=owners,
        kinds=kinds,
        periods=periods,
        is_present=np.zeros(shape, np.int64),
        reading=np.zeros((*shape, size)),
        known_rates=np.full((*shape, size), np.nan),
        has_news=np.zeros(shape, np.int64),
        held=np.zeros(shape, np.int64),
        times=np.zeros((*shape, _WINDOW + 1)),
        samples=np.zeros((*shape, _WINDOW + 1, size)),
        is_fitted=np.zeros(shape, np.int64),
        rates=np.zeros((*shape, size)),
        accelerations=np.zeros((*shape, size)),
        interval=np.full(shape, dt),
        broke_at=np.full(shape, np.nan),
    )


@routine
def _keep_latest(times: Vector, samples: Matrix, count: int, kept: int) -> int:
    for k in range(kept if kept < count else 0):
        times[k] = times[k + count - kept]
        copy_vector(samples[k + count - kept], samples[k])
    return kept


@routine
def _difference(times: Vector, samples: Matrix, k: int, order: int) -> float:
    """From sample k on: the speed at order 1, and the size of its change at order 2 [p/s]."""
    square = 0.0
    for p in range(samples.shape[1]):
        rate = (samples[k + 1, p] - samples[k, p]) / (times[k + 1] - times[k])
        if order == 2:
            rate -= (samples[k + 2, p] - samples[k + 1, p]) / (times[k + 2] - times[k + 1])
        square += rate**2
    return math.sqrt(square)


@routine
def _odd_one(times: Vector, samples: Matrix, count: int, order: int) -> int:
    """Which end of the samples, if any, has a difference far beyond all the others."""
    last = count - order - 1
    if last < 1:
        return _NEITHER
    others = _LEAST_BEND / _BREAK_RATIO * _difference(times, samples, last, 1) * (order - 1)
    for k in range(1, last):
        others = max(others, _difference(times, samples, k, order))
    early, late = _difference(times, samples, 0, order), _difference(times, samples, last, order)
    # Dropping all but the last is costly, so against noise it takes more evidence.
    if late > _BREAK_RATIO * max(early, others) and last + 1 >= 2 * order:
        return _LAST
    return _FIRST if early > _BREAK_RATIO * max(late, others) else _NEITHER


@kernel
def _fit(
    times: Vector, samples: Matrix, is_curved: bool, rates: Vector, accelerations: Vector
) -> None:
    """Least squares in the orthogonal terms a and a² − skew a − variance, with a = t − mean t."""
    count, mean, variance, skew = times.size, 0.0, 0.0, 0.0
    for k in range(count):
        mean += (times[k] - times[0]) / count
    for k in range(count):
        variance += (times[k] - times[0] - mean) ** 2 / count
        skew += (times[k] - times[0] - mean) ** 3 / count
    skew /= variance
    for p in range(rates.size):
        line, curve, weight, a = 0.0, 0.0, 0.0, 0.0
        for k in range(count):
            a, change = times[k] - times[0] - mean, samples[k, p] - samples[0, p]
            term = a * (a - skew) - variance
            line, curve, weight = line + a * change, curve + term * change, weight + term**2
        curve = curve / weight if is_curved else 0.0
        rates[p] = line / (count * variance) + curve * (2.0 * a - skew)
        accelerations[p] = 2.0 * curve


@kernel
def _add_sample(tracks: ParameterTracks, plant: int, barrier: int) -> int:
    """Append the reading, drop what has left the window, and return the number of samples."""
    times, samples = tracks.times[plant, barrier], tracks.samples[plant, barrier]
    now, count = tracks.now[0], tracks.held[plant, barrier]
    if count and times[count - 1] == now:  # a second reading in one step amends the first
        count -= 1
    kept = min(count, times.size - 1)
    while kept >= _FEWEST_SAMPLES and now - times[count - kept] > _WINDOW * tracks.dt:
        kept -= 1
    count = _keep_latest(times, samples, count, kept)
    times[count] = now
    for p in range(samples.shape[1]):
        value, period = tracks.reading[plant, barrier, p], tracks.periods[barrier, p]
        if count and period > 0.0:
            value -= period * math.floor((value - samples[count - 1, p]) / period + 0.5)
        samples[count, p] = value
    return count + 1


@kernel
def _take_reading(tracks: ParameterTracks, plant: int, barrier: int) -> None:
    times, samples = tracks.times[plant, barrier], tracks.samples[plant, barrier]
    count, is_bent = _add_sample(tracks, plant, barrier), False
    is_foreseen = tracks.is_fitted[plant, barrier] != 0
    for order in (1, 2):  # a jump keeps one sample, and a bend the two that give the new rate
        odd = _odd_one(times, samples, count, order)
        if odd != _NEITHER:
            count = _keep_latest(times, samples, count, order if odd == _LAST else count - 1)
            is_foreseen, is_bent = False, order == 2
    tracks.held[plant, barrier], tracks.has_news[plant, barrier] = count, 0
    tracks.is_fitted[plant, barrier], interval = count > 2 or is_bent, tracks.dt
    for k in range(1, count):
        interval = max(interval, times[k] - times[k - 1])
    tracks.interval[plant, barrier] = interval
    if not (is_foreseen and count >= _FEWEST_SAMPLES):
        tracks.broke_at[plant, barrier] = tracks.now[0]
    if tracks.is_fitted[plant, barrier]:
        is_long = times[count - 1] - times[0] > 0.5 * _WINDOW * tracks.dt
        fitted = tracks.rates[plant, barrier], tracks.accelerations[plant, barrier]
        _fit(times[:count], samples, is_long and count >= _FEWEST_SAMPLES, *fitted)


@kernel
def _age(tracks: ParameterTracks, plant: int, barrier: int) -> float:
    """How far to extrapolate the last reading [s]; zero once no other is expected."""
    count = tracks.held[plant, barrier]
    silence = tracks.now[0] - tracks.times[plant, barrier, count - 1] if count else math.inf
    if silence > LONGEST_INTERVAL * tracks.dt:
        tracks.held[plant, barrier] = 0
    elif silence <= _PATIENCE * tracks.interval[plant, barrier]:
        return silence
    if tracks.is_fitted[plant, barrier]:
        tracks.is_fitted[plant, barrier], tracks.broke_at[plant, barrier] = 0, tracks.now[0]
    return 0.0


@routine
def load_parameters(tracks: ParameterTracks, constraints: ConstraintState, plant: int) -> None:
    """Make `constraints` those that one plant faces now."""
    moving = constraints.parameters
    for row in range(tracks.owners.size):
        barrier = tracks.owners[row]
        if tracks.has_news[plant, barrier]:
            _take_reading(tracks, plant, barrier)
        age, is_tracked = _age(tracks, plant, barrier), False
        for p in range(moving.values.shape[1]):
            rate, acceleration = tracks.known_rates[plant, barrier, p], 0.0
            if math.isnan(rate) and tracks.is_fitted[plant, barrier]:
                rate = tracks.rates[plant, barrier, p]
                acceleration = tracks.accelerations[plant, barrier, p]
            rate = 0.0 if math.isnan(rate) else rate
            change = age * (rate + 0.5 * age * acceleration)
            moving.values[row, p] = tracks.reading[plant, barrier, p] + change
            moving.rates[row, p], moving.accelerations[row, p] = (
                rate + age * acceleration,
                acceleration,
            )
            is_tracked |= rate != 0.0
        constraints.kinds[row] = (
            tracks.kinds[row] if tracks.is_present[plant, barrier] else ABSENT_KIND
        )
        constraints.is_tracked[row] = is_tracked
        constraints.is_excused[row] = tracks.broke_at[plant, barrier] == tracks.now[0]
