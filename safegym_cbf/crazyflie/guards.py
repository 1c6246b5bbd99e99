"""Deciding, from what the drone and motion capture report, when a flight must end."""

import enum
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from safegym_cbf.crazyflie.platform import Status
from safegym_cbf.crazyflie.telemetry import Health, Sample

STALE_AFTER = 0.25  # s, for telemetry and motion capture
_UNHEARD_AFTER = 0.45  # s; cflib pings ten times a second
_IN_TRANSIT = 0.07  # s
_LOW_VOLTAGE, _LOW_FOR = 3.2, 1.0
_LEAST_UPRIGHTNESS = math.cos(math.radians(70))
_FENCE_SLACK = 0.1  # m
# On a healthy real flight, the estimate stays within 0.08 m by both measures.
_LARGEST_ERROR, _SLIP_WINDOW = 0.25, 0.3
_LARGEST_VARIANCE = 0.25**2
_CONFIRMATIONS = 3
_ARMING_GRACE = 0.5  # s


class Response(enum.IntEnum):
    """What to do, from mild to drastic."""

    LAND = 1  # on a clear spot
    LAND_HERE = 2  # straight down, while the estimate is still good
    SINK = 3  # level, on less than hover thrust, without the estimate
    STOP = 4


class Alarm(NamedTuple):
    """A guard that tripped."""

    response: Response
    reason: str


class EstimatorGuard:
    """Trips when the estimate is far from motion capture, or its position and velocity disagree."""

    def __init__(self) -> None:
        self._window: deque[tuple[float, np.ndarray]] = deque()  # (time, position − ∫velocity)
        self._travelled, self._velocity, self._strikes = np.zeros(3), np.zeros(3), 0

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
        slip = math.dist(window[-1][1], window[0][1])
        error = 0.0 if mocap is None else math.dist(estimate[:3], mocap)
        is_sound = slip <= _LARGEST_ERROR and error <= _LARGEST_ERROR
        self._strikes = 0 if is_sound else self._strikes + 1
        return self._strikes >= _CONFIRMATIONS


class Guards:
    """The checks of one flight. `low` and `high` are the fence's corners."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self._low, self._high = low, high
        self._estimator, self._has_diverged = EstimatorGuard(), False
        self._last_t, self._charged_at, self._first_at = -math.inf, math.inf, math.inf

    def check(
        self,
        now: float,
        sample: Sample,
        health: Health,
        link: tuple[float, str],
        mocap: tuple[float, np.ndarray, str] | None,
        is_cruising: bool,
    ) -> Alarm | None:
        """The most drastic alarm that applies.

        Args:
            link: when a ping last came back, and cflib's error if it has one.
            mocap: the last good frame's time and position, and what was wrong since.
            is_cruising: False while taking off and landing, below the fence's floor.
        """
        if sample.t > self._last_t:
            is_current = mocap is not None and abs(sample.taken - mocap[0]) < 0.05
            position = mocap[1] if mocap and is_current else None
            self._has_diverged |= self._estimator.has_diverged(sample.t, sample.state, position)
            self._last_t = sample.t
        self._charged_at = now if health.voltage >= _LOW_VOLTAGE else min(self._charged_at, now)
        outside = np.maximum(self._low - sample.state[:3], sample.state[:3] - self._high)
        is_silent = now - min(sample.taken, health.taken) > STALE_AFTER
        # A ping that came back well after the last report shows that only the reports stopped.
        has_died = is_silent and link[0] < sample.taken + _IN_TRANSIT
        is_unheard = has_died or now - link[0] > _UNHEARD_AFTER
        if sample.uprightness < _LEAST_UPRIGHTNESS or health.status & (
            Status.TUMBLED | Status.CRASHED
        ):
            return Alarm(Response.STOP, "tumble")
        # A drone that arms itself drops this bit for a moment whenever it has idled for a while.
        self._first_at = min(self._first_at, now)
        if not health.status & Status.CAN_FLY and now - self._first_at > _ARMING_GRACE:
            return Alarm(Response.STOP, "the drone's supervisor stopped the motors")
        if self._has_diverged or not health.variance < _LARGEST_VARIANCE:
            return Alarm(Response.SINK, "estimator diverged")
        if mocap is not None and now - mocap[0] > STALE_AFTER:
            return Alarm(Response.LAND_HERE, f"motion capture lost: {mocap[2]}")
        if link[1] or is_unheard:
            cause = link[1] or (
                "nothing arrives" if is_silent else "our packets are blocked or dropped"
            )
            return Alarm(Response.LAND, f"link lost: {cause}")
        if is_silent:
            return Alarm(Response.LAND, "stale telemetry")
        if (
            outside[: 3 if is_cruising else 2].max() > _FENCE_SLACK
            or sample.state[2] > self._high[2] + _FENCE_SLACK
        ):
            return Alarm(Response.LAND, "left the fence")
        if now - self._charged_at > _LOW_FOR:
            return Alarm(Response.LAND, "low battery")
        return None
