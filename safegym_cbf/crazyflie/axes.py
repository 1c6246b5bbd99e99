"""Checking, as the drone lifts off, that it moves the way it believes that it tilts.

A wrong heading, or mirrored or swapped axes, look right on the floor. So the drone sways in a small
circle. Written as complex numbers x + iy, its position p should be the double integral P of the
acceleration that its tilt gives. With a heading that is θ off, p − P is 2 sin(θ/2) times as large
as P. A wind moves p too, but not at the sway's frequency.

Late positions look like a heading that is off against the circle's direction: both make the
estimate sway by less than P. A drone that holds its place then sways the other way round. In that
direction the same heading makes the estimate sway by more than P, which lateness never does.
"""

import math

import numpy as np

from safegym_cbf.crazyflie.platform import GRAVITY
from safegym_cbf.crazyflie.telemetry import Sample

CHECK_HEIGHT = 0.2  # m; from so low, a failed check leaves no time to drift
_FREQUENCY, _STRENGTH, _DURATION = 8.0, 1.0, 1.6  # rad/s, m/s², s: two circles of 1.5 cm
_RAMP = 0.15  # s; a sudden tilt would cost lift
_LIFTED = 0.02  # m; on the floor, a tilt moves nothing
_LONGEST_GAP = 0.05  # s between samples, beyond which P is not known
_SHORTEST_FIT, _FIT_EVERY = 0.9, 0.05  # s
_LARGEST_MISMATCH = 0.6  # of P: 35°
_MIRRORED = 0.1  # an error along one axis alone is two opposite circles, equal to within this
_NOISE_SHARE = 2.0  # of the fit's scatter, which a mismatch must exceed too
# A reversed axis runs away before a fit is long enough. No wind that we can fly in pushes so hard.
_RUNAWAY, _RUNAWAY_WINDOW = 3.0, 0.3  # m/s², s
_LARGEST_VERTICAL_SLIP = 0.1  # m; the accelerometer knows the climb, whatever the wind
_ASTRAY = 0.05  # m sideways or under the floor; late positions stay nearer to the climb
_STUCK = 0.08  # m of height; late positions are above it before they have slipped so far
_LASTING = 10  # of the second sway's dozen fits: lateness passes, and stuck positions do not


class AxesCheck:
    """One take-off's check. `start` is the position on the floor [m]."""

    def __init__(self, start: np.ndarray, has_mocap: bool) -> None:
        self._may_be_mirrored = has_mocap  # no deck can be set up so
        self._start, self._swayed_from, self._fitted_at = start, math.inf, -math.inf
        self._rows: list[tuple[float, complex, complex]] = []  # (t, p, P)
        self._acceleration = self._velocity = 0j
        self._is_in_doubt = self._is_reversed = False
        self._strikes = 0

    def is_over(self, now: float) -> bool:
        """Whether the sway has been flown."""
        return now > self._swayed_from + _DURATION and not self._is_in_doubt

    def sway(self, now: float) -> np.ndarray:
        """The acceleration to add to the take-off's [m/s²]."""
        elapsed = now - self._swayed_from
        if not 0 < elapsed < _DURATION:
            return np.zeros(3)
        size = _STRENGTH * min(elapsed / _RAMP, 1, (_DURATION - elapsed) / _RAMP)
        angle = self._frequency * elapsed
        return size * np.array([math.cos(angle), math.sin(angle), 0])

    @property
    def _frequency(self) -> float:
        return -_FREQUENCY if self._is_reversed else _FREQUENCY

    def has_failed(self, sample: Sample, vertical_slip: float) -> bool:
        """Take the next sample, and the estimate's vertical slip in the last 0.3 s [m]."""
        if self.is_over(sample.taken):
            return False
        x, y, z = sample.state[:3] - self._start
        is_astray = math.hypot(x, y, min(z, 0)) > _ASTRAY
        highest = CHECK_HEIGHT if is_astray else _STUCK
        if z < highest and vertical_slip < -_LARGEST_VERTICAL_SLIP:
            return True
        if z > _LIFTED:
            self._swayed_from = min(self._swayed_from, sample.taken)
        if sample.taken < self._swayed_from:
            return False
        if self._is_in_doubt and sample.taken > self._swayed_from + _DURATION:
            self._is_in_doubt, self._is_reversed = False, True
            self._swayed_from, self._rows = sample.taken, []
        self._record(sample)
        if sample.t < self._fitted_at + _FIT_EVERY:
            return False
        self._fitted_at, (times, seen, expected) = sample.t, np.array(self._rows).T
        t = times.real - sample.t
        if _runs_away(t, seen - expected):
            return True
        mismatch, opposite = _mismatch(t, seen - expected, expected, self._frequency)
        is_linear = math.isclose(abs(opposite), abs(mismatch), rel_tol=_MIRRORED)
        if mismatch and is_linear and self._may_be_mirrored:
            return True
        self._is_in_doubt |= bool(mismatch) and not self._is_reversed
        self._strikes += bool(mismatch) and self._is_reversed
        is_lost = is_astray and (self._is_in_doubt or bool(mismatch))
        return abs(1 + mismatch) > 1 or is_lost or self._strikes >= _LASTING

    def _record(self, sample: Sample) -> None:
        position = complex(*sample.state[:2])
        acceleration = GRAVITY * complex(*sample.up[:2])
        if self._rows and (dt := sample.t - self._rows[-1][0]) < _LONGEST_GAP:
            change = dt * (self._acceleration + acceleration) / 2
            expected = self._rows[-1][2] + dt * (self._velocity + change / 2)
            self._velocity += change
        else:
            self._rows, expected = [], position
        self._rows.append((sample.t, position, expected))
        self._acceleration = acceleration


def _fit(terms: list[np.ndarray], values: np.ndarray) -> tuple[np.ndarray, float]:
    """The least-squares coefficients, and the scatter about the fit."""
    basis = np.array(terms, complex).T
    coefficients = np.linalg.lstsq(basis, values)[0]
    return coefficients, float(np.std(values - basis @ coefficients))


def _runs_away(t: np.ndarray, unexplained: np.ndarray) -> bool:
    if -t[0] < _RUNAWAY_WINDOW:
        return False
    recent = t[t >= -_RUNAWAY_WINDOW]
    coefficients, scatter = _fit([recent**2 / 2, recent, recent**0], unexplained[-len(recent) :])
    # An acceleration a bows the path by a T² / 8 in the window.
    return bool(abs(coefficients[0]) > _RUNAWAY + _NOISE_SHARE * scatter * 8 / _RUNAWAY_WINDOW**2)


def _mismatch(
    t: np.ndarray, unexplained: np.ndarray, expected: np.ndarray, frequency: float
) -> tuple[complex, complex]:
    """(p − P) / P in the sway's direction and against it; zeros if the first is small or noise."""
    if -t[0] < _SHORTEST_FIT:
        return 0, 0
    circle = np.exp(1j * frequency * t)
    terms = [circle, circle.conj(), t**3, t**2, t, t**0]
    (mismatch, scatter), (sway, _) = _fit(terms, unexplained), _fit(terms, expected)
    if not abs(mismatch[0]) > max(_LARGEST_MISMATCH * abs(sway[0]), _NOISE_SHARE * scatter):
        return 0, 0
    along, against = mismatch[:2] / (sway[0] or 1e-9)
    return complex(along), complex(against)
