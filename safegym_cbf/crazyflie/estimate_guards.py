"""Noticing that the onboard estimate has diverged, or that no positions reach it."""

import math
from collections import deque

import numpy as np

# On healthy flights the estimate stays within 0.1 m of motion capture, and a fan of 5 m/s makes it
# slip by up to 0.23 m in this window.
_LARGEST_ERROR, _LARGEST_SLIP, _SLIP_WINDOW = 0.25, 0.3, 0.3  # m, m, s
_CONFIRMATIONS = 3
# With positions the variance stays within 1.4 times its level, and every position lowers it.
_VARIANCE_GROWTH, _GROWING_FOR = 4.0, 0.19  # times the level; s, which is four reports


class EstimatorGuard:
    """Trips when the estimate is far from motion capture, or its position and velocity disagree.

    Attributes:
        slip: how far the position moved in the last 0.3 s, beyond what the velocity says [m].
    """

    def __init__(self) -> None:
        self._window: deque[tuple[float, np.ndarray]] = deque()  # (time, position − ∫velocity)
        self._travelled, self._velocity, self._strikes = np.zeros(3), np.zeros(3), 0
        self.slip = np.zeros(3)

    def has_diverged(self, t: float, estimate: np.ndarray, mocap: np.ndarray | None = None) -> bool:
        """Take the next (position, velocity), with motion capture's position if there is one."""
        window = self._window
        if window and t - window[-1][0] > _SLIP_WINDOW:
            window.clear()
        if window:
            self._travelled = (
                self._travelled + (t - window[-1][0]) * (self._velocity + estimate[3:]) / 2
            )
        self._velocity = estimate[3:]
        window.append((t, estimate[:3] - self._travelled))
        while t - window[0][0] > _SLIP_WINDOW:
            window.popleft()
        self.slip = window[-1][1] - window[0][1]
        error = 0.0 if mocap is None else math.dist(estimate[:3], mocap)
        is_sound = math.hypot(*self.slip) <= _LARGEST_SLIP and error <= _LARGEST_ERROR
        self._strikes = 0 if is_sound else self._strikes + 1
        return self._strikes >= _CONFIRMATIONS


class VarianceGuard:
    """Trips when an axis's variance has grown for 0.2 s, to four times its `level` on the floor."""

    def __init__(self, level: np.ndarray) -> None:
        self._limit, self._last = _VARIANCE_GROWTH * level, np.full_like(level, math.inf)
        self._fell_at, self._t = np.zeros_like(level), -math.inf

    def has_lost_positions(self, t: float, variance: np.ndarray) -> bool:
        """Take the latest report, which may be one that was seen before."""
        if t > self._t:
            is_growing = (variance > self._last) & (t - self._t < _GROWING_FOR)
            self._fell_at = np.where(is_growing, self._fell_at, t)
            self._t, self._last = t, variance
        return bool(((self._t - self._fell_at > _GROWING_FOR) & (self._last > self._limit)).any())
