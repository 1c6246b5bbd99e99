"""The thread that flies the drone whenever the policy does not, and that acts on the guards."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

import numpy as np

from safegym_cbf.crazyflie.guards import Alarm, Guards, Response
from safegym_cbf.crazyflie.link import Link
from safegym_cbf.crazyflie.mocap import MocapFeed
from safegym_cbf.crazyflie.platform import FULL_COMMAND, GRAVITY, MOTOR_THRUST, Setpoint, Status
from safegym_cbf.crazyflie.route import Route

STALL_AFTER = 0.08  # s without an action, or without a state to base one on
_PERIOD = 0.01
_SINK_THRUST = 0.88  # of the weight
_BELOW_GROUND = 0.06  # m; aiming under the floor makes sure of touching it
_IDLE_WAIT = 3.0  # s; the supervisor calls the drone flying for 2 s after the motors stop


class Pilot:
    """One flight, from take-off until the motors have stopped.

    Args:
        refuge: maps a position to the nearest one from which it is safe to hover and to descend.
        longest_hover: it lands after hovering this long [s].

    Attributes:
        alarm: the first reason for ending the flight, with the most drastic response so far.
    """

    def __init__(
        self,
        link: Link,
        mocap: MocapFeed | None,
        guards: Guards,
        refuge: Callable[[np.ndarray], np.ndarray],
        mass: float,
        longest_hover: float,
    ) -> None:
        self._link, self._mocap, self._guards, self._refuge = link, mocap, guards, refuge
        self._sink_command = int(_SINK_THRUST * FULL_COMMAND * mass * GRAVITY / (4 * MOTOR_THRUST))
        self._longest_hover = longest_hover
        self._lock, self._is_down = threading.RLock(), threading.Event()
        self.yaw, self._ground = link.sample.yaw, link.sample.state[2]
        self.alarm: Alarm | None = None
        self._mode: Literal["route", "policy", "sink", "stopped"] = "route"
        self._deadline, self._is_cruising = math.inf, False

    def take_off(self, height: float) -> None:
        """Start the thread, and climb straight up."""
        start = self._link.sample.state[:3]
        self._follow([start, np.r_[start[:2], height]])
        threading.Thread(target=self._run, name="pilot", daemon=True).start()

    def hover(self) -> None:
        """Go to the nearest refuge, and wait there."""
        with self._lock:
            if self.alarm is None and self._mode == "policy":
                self._follow(self._retreat())
            elif self.alarm is None:
                self._deadline = max(self._route.ends_at, time.monotonic()) + self._longest_hover

    def is_settled(self) -> bool:
        """Whether the route is flown and the drone is at rest on its end."""
        state, route = self._link.sample.state, self._route
        is_there = math.dist(state[:3], route.points[-1]) < 0.2 and math.hypot(*state[3:]) < 0.15
        return is_there and time.monotonic() > route.ends_at

    def command(self, setpoint: Setpoint) -> bool:
        """Send the policy's setpoint, unless a guard has taken over."""
        with self._lock:
            if self.alarm is None:
                self._mode, self._is_cruising = "policy", True
                self._deadline = time.monotonic() + STALL_AFTER
                self._link.send_setpoint(setpoint)
            return self.alarm is None

    @property
    def obeys_policy(self) -> bool:
        """Whether the last setpoint sent was the policy's."""
        return self._mode == "policy"

    def respond(self, alarm: Alarm) -> None:
        """Begin a response, unless one as drastic is under way."""
        with self._lock:
            if self._mode == "stopped" or (self.alarm and alarm.response <= self.alarm.response):
                return
            self.alarm = alarm._replace(reason=self.alarm.reason) if self.alarm else alarm
            self._is_cruising = False
            if alarm.response == Response.STOP:
                self._stop()
            elif alarm.response == Response.SINK:
                # Neither height may be right, so there is time for the greater, at half the pace.
                height = np.nanmax(
                    [self._link.sample.state[2], self._mocap.latest[1][2] if self._mocap else 0]
                )
                drop = min(max(height - self._ground, 0.7), 2.0)
                self._mode = "sink"
                self._deadline = time.monotonic() + math.sqrt(
                    4 * drop / ((1 - _SINK_THRUST) * GRAVITY)
                )
            else:
                points = self._retreat()[: 2 if alarm.response == Response.LAND else 1]
                self._follow([*points, np.r_[points[-1][:2], self._ground - _BELOW_GROUND]])
                self._deadline = self._route.ends_at + 0.2

    def wait_until_down(self) -> None:
        """Wait for the end of a landing. Ctrl-C does not cut it short: that would drop the drone."""
        limit = time.monotonic() + 30
        while not self._is_down.is_set() and time.monotonic() < limit:
            with suppress(KeyboardInterrupt):
                self._is_down.wait(0.1)

    def _retreat(self) -> list[np.ndarray]:
        state = self._link.sample.state
        return [state[:3], self._refuge(state[:3] + 0.2 * state[3:])]

    def _follow(self, points: list[np.ndarray]) -> None:
        self._mode, self._route = "route", Route(points, self.yaw, time.monotonic())
        self._deadline = self._route.ends_at + self._longest_hover

    def _stop(self) -> None:
        self._mode, self._deadline = "stopped", time.monotonic() + _IDLE_WAIT
        if self._mocap:
            self._mocap.is_moving = False

    def _run(self) -> None:
        while not self._is_down.wait(_PERIOD):
            with self._lock:
                try:
                    self._tick(time.monotonic())
                except Exception as error:  # nothing may leave the drone without a pilot
                    self.respond(
                        Alarm(
                            Response.STOP if self._mode == "sink" else Response.SINK,
                            f"pilot failed: {error!r}",
                        )
                    )

    def _tick(self, now: float) -> None:
        link, mocap = self._link, self._mocap
        if self._mode == "stopped":
            link.send_stop()
            has_idled = (
                now > self._deadline - _IDLE_WAIT + 0.2 and not link.health.status & Status.FLYING
            )
            if has_idled or now > self._deadline:
                self._is_down.set()
            return
        if mocap:
            mocap.is_moving = link.sample.state[2] > self._ground + 0.05
        frame = (*mocap.latest, mocap.problem) if mocap else None
        if alarm := self._guards.check(
            now, link.sample, link.health, (link.echoed_at, link.error), frame, self._is_cruising
        ):
            self.respond(alarm)
        if now > self._deadline:
            if self.alarm:
                self._stop()
            elif self._mode == "policy":
                self.hover()
            else:
                self.respond(Alarm(Response.LAND, f"policy stalled for {self._longest_hover:g} s"))
        if self._mode == "route":
            link.send_setpoint(self._route.at(now))
        elif self._mode == "sink":
            link.send_level_thrust(self._sink_command)
