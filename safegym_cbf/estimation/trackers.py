"""A bank of fixed-gain trackers, each of which follows a disturbance w and its slope s.

A tracker sums the signal that it failed to predict into an error e, and each step does

    s ← s + κ e / dt²,   w ← w + β e / dt + s dt,   e ← (1 − α) e.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel, wide_kernel
from safegym_cbf.compiled.packing import Tesseract, Vector

# Bandwidths [rad/step]. Between the fastest and the deadbeat trackers there is little to gain.
_SLOWEST, _FASTEST = 0.05, 0.8
# Enough that neighbours differ by a factor of about two.
_RAMP_TRACKERS, _STEP_TRACKERS = 7, 5
_CALM_POLES = (0.5, 0.9)  # of the trackers that expect no disturbance at all
_DEADBEAT_POLE = 0.1  # stands in for zero, whose bandwidth would be infinite
_TINY = 1e-100  # keeps an error from fading into subnormal numbers, which are slow
ERRORS = 0  # the signal that is the model's error; the learned model's terms follow it


class Bank(NamedTuple):
    """The trackers' design. Each array is (tracker)."""

    calm: int  # a middling one, whose w is neither late nor noisy
    alpha: Vector
    beta: Vector
    kappa: Vector
    noise_gain: Vector  # the variance that unit sensor noise leaves in e
    bandwidth: Vector  # how fast w moves; zero if there is no w [rad/step]


class Tracks(NamedTuple):
    """The bank's state on each signal. Each is (plant, state, signal, tracker)."""

    error: Tesseract  # e [x]
    level: Tesseract  # w [x/s]
    slope: Tesseract  # s [x/s²]


def _gains(poles: np.ndarray) -> list[float]:
    """(α, β, κ) that put the tracker's one, two or three poles where given."""
    alpha, rest = 1 - poles.prod().real, (1 - poles).prod().real
    if len(poles) < 3:
        return [alpha, rest if len(poles) == 2 else 0.0, 0.0]
    return [alpha, 3 - poles.sum().real - alpha - rest, rest]


def _noise_gain(poles: np.ndarray) -> float:
    z = np.exp(1j * np.linspace(0, np.pi, 4096))[:, None]
    return float(np.mean(np.abs(((z - 1) / (z - poles)).prod(axis=1)) ** 2))


def _bandwidth(poles: np.ndarray) -> float:
    speeds = np.abs(np.log(poles + _DEADBEAT_POLE * (poles == 0) + 0j))
    return float(speeds.max()) if len(poles) > 1 else 0.0


@cache
def design_bank(pace: float) -> Bank:
    """Butterworth trackers, as steady-state Kalman filters are, from `pace` [rad/step] up."""
    ramp = np.exp(1j * np.pi * np.array([-1, 0, 1]) / 3)
    step = np.exp([-0.25j * np.pi, 0.25j * np.pi])
    slowest = min(pace, _SLOWEST)
    poles = [np.zeros(3), np.zeros(2), *(np.array([pole]) for pole in _CALM_POLES)]
    poles += [np.exp(-speed * ramp) for speed in np.geomspace(slowest, _FASTEST, _RAMP_TRACKERS)]
    poles += [np.exp(-speed * step) for speed in np.geomspace(slowest, _FASTEST, _STEP_TRACKERS)]
    rows = [[*_gains(group), _noise_gain(group), _bandwidth(group)] for group in poles]
    table = np.array(rows).T.copy()
    return Bank(len(rows) - 1 - _STEP_TRACKERS // 2, *table)


@wide_kernel
def innovate(tracks: Tracks, plant: int, row: int, signal: int, value: float, dt: float) -> None:
    """Add to each error what its tracker missed of one step's value."""
    error, level = tracks.error[plant, row, signal], tracks.level[plant, row, signal]
    for k in range(error.size):
        error[k] += (value - level[k]) * dt + _TINY


@wide_kernel
def correct(
    tracks: Tracks, bank: Bank, plant: int, row: int, signal: int, per_step: float, dt: float
) -> None:
    """Move each tracker on by one step; `per_step` stands for 1 / dt in the gains."""
    at = plant, row, signal
    error, level, slope = tracks.error[at], tracks.level[at], tracks.slope[at]
    for k in range(error.size):
        correction = error[k] * per_step
        slope[k] += bank.kappa[k] * correction * per_step
        level[k] += bank.beta[k] * correction + slope[k] * dt
        error[k] *= 1.0 - bank.alpha[k]


@wide_kernel
def give_up(tracks: Tracks, plant: int, row: int, signal: int, share: float) -> None:
    """Take a share of one signal out of the errors' tracks, as if it had never been in them."""
    for array in (tracks.error, tracks.level, tracks.slope):
        for k in range(array.shape[3]):
            array[plant, row, ERRORS, k] -= share * array[plant, row, signal, k]


@kernel
def clear(tracks: Tracks, plant: int, row: int, signal: int) -> None:
    """Put each tracker where a signal that has always been zero would."""
    for array in (tracks.error, tracks.level, tracks.slope):
        for k in range(array.shape[3]):
            array[plant, row, signal, k] = 0.0


@kernel
def add_level(tracks: Tracks, bank: Bank, plant: int, row: int, signal: int, value: float) -> None:
    """Move each tracker as a constant that had always been in the signal would have."""
    for k in range(bank.beta.size):
        tracks.level[plant, row, signal, k] += value if bank.beta[k] > 0.0 else 0.0
