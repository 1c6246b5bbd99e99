"""Deciding, from what the drone and motion capture report, when a flight must end."""

import enum
import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.crazyflie.axes import AxesCheck
from safegym_cbf.crazyflie.battery import BatteryGuard
from safegym_cbf.crazyflie.estimate_guards import Estimate, EstimatorGuard, VarianceGuard
from safegym_cbf.crazyflie.feed import MocapFeed
from safegym_cbf.crazyflie.platform import Status
from safegym_cbf.crazyflie.telemetry import Telemetry

STALE_AFTER = 0.25  # s, for telemetry and motion capture
_UNHEARD_AFTER = 0.45  # s; cflib pings ten times a second
_IN_TRANSIT = 0.07  # s
_LEAST_UPRIGHTNESS = math.cos(math.radians(70))
_FENCE_SLACK = 0.1  # m
_LARGEST_VARIANCE = 0.25**2  # m²
_ARMING_GRACE = 0.5  # s


class Response(enum.IntEnum):
    """What to do, from mild to drastic."""

    LAND = 1  # on a clear spot
    DROP = 2  # brake and come down fast, while dead reckoning is still good
    SINK = 3  # level, on less than hover thrust, without the estimate
    STOP = 4


class Alarm(NamedTuple):
    """A guard that tripped."""

    response: Response
    reason: str


class Guards:
    """The checks of one flight, made just before take-off. `low` and `high` are the fence's.

    Attributes:
        estimate: the latest verdict on it. A glitch raises no alarm; the pilot hovers through it.
    """

    def __init__(
        self, link: Telemetry, mocap: MocapFeed | None, low: np.ndarray, high: np.ndarray
    ) -> None:
        self._link, self._mocap, self._low, self._high = link, mocap, low, high
        self.axes = AxesCheck(link.sample.state[:3], mocap is not None)
        self._estimator, self._variance = EstimatorGuard(), VarianceGuard(link.recent_variance)
        self._began, self._ground = link.clock.now(), link.sample.state[2]
        self._battery, self.estimate = (
            BatteryGuard(self._began, link.health.voltage),
            Estimate.SOUND,
        )
        link.unread.clear()

    @property
    def whole_slip(self) -> np.ndarray:
        """As in `EstimatorGuard`."""
        return self._estimator.whole_slip

    def check(self, now: float, is_cruising: bool) -> Alarm | None:
        """The most drastic alarm. Unless it is cruising, the drone may be under the fence."""
        reasons = {
            Response.STOP: self._attitude(now),
            Response.SINK: self._estimate(),
            Response.DROP: self._positioning(now),
            Response.LAND: self._contact(now)
            or self._doubt()
            or self._fence(is_cruising)
            or self._hardware(now),
        }
        return next((Alarm(*entry) for entry in reasons.items() if entry[1]), None)

    def _attitude(self, now: float) -> str:
        status, uprightness = self._link.health.status, self._link.sample.up[2]
        if uprightness < _LEAST_UPRIGHTNESS or status & (Status.TUMBLED | Status.CRASHED):
            return "tumble"
        # A drone that arms itself drops this bit for a moment whenever it has idled for a while.
        if not status & Status.CAN_FLY and now - self._began > _ARMING_GRACE:
            return "the drone's supervisor stopped the motors"
        return ""

    def _estimate(self) -> str:
        link, mocap = self._link, self._mocap
        while link.unread:
            sample = link.unread.popleft()
            seen = mocap.position_at(sample.taken, sample.state[3:]) if mocap else None
            self.estimate = self._estimator.judge(sample.t, sample.state, seen)
            if self.axes.has_failed(sample, self._estimator.slip[2]):
                return "wrong heading or axes: it does not move the way it tilts"
            if self.estimate == Estimate.LOST:
                return "estimator diverged"
        return "" if link.health.variance.max() < _LARGEST_VARIANCE else "estimator diverged"

    def _doubt(self) -> str:
        return "estimator doubtful: its glitch lasts" if self.estimate == Estimate.DOUBTFUL else ""

    def _positioning(self, now: float) -> str:
        health, mocap = self._link.health, self._mocap
        is_lost = self._variance.has_lost_positions(health.taken, health.variance)
        if mocap and now - mocap.latest[0] > STALE_AFTER / (2 if is_lost else 1):
            return f"motion capture lost: {mocap.problem}"
        return "position lost: the estimator's variance keeps growing" if is_lost else ""

    def _contact(self, now: float) -> str:
        link = self._link
        is_silent = now - min(link.sample.taken, link.health.taken) > STALE_AFTER
        # A ping that came back well after the last report shows that only the reports stopped.
        has_died = is_silent and link.echoed_at < link.sample.taken + _IN_TRANSIT
        if link.error or has_died or now - link.echoed_at > _UNHEARD_AFTER:
            cause = "nothing arrives" if is_silent else "our packets are blocked or dropped"
            return f"link lost: {link.error or cause}"
        return "stale telemetry" if is_silent else ""

    def _fence(self, is_cruising: bool) -> str:
        position = self._link.sample.refined[:3]
        below = (self._low - position)[: 3 if is_cruising else 2]
        is_outside = max(below.max(), (position - self._high).max()) > _FENCE_SLACK
        return "left the fence" if is_outside and self.estimate == Estimate.SOUND else ""

    def _hardware(self, now: float) -> str:
        health, height = self._link.health, self._link.sample.state[2] - self._ground
        if health.status & Status.DECK_FAULT:
            return "deck fault"
        return "low battery" if self._battery.is_empty(now, health.voltage, height) else ""
