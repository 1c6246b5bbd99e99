"""The thread that flies the drone whenever the policy does not, and that acts on the guards."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

import numpy as np

from safegym_cbf.crazyflie.guards import STALE_AFTER, Alarm, Guards, Response
from safegym_cbf.crazyflie.link import Link
from safegym_cbf.crazyflie.mocap import MocapFeed
from safegym_cbf.crazyflie.platform import GRAVITY, Setpoint, Status, hover_command
from safegym_cbf.crazyflie.route import Route, within_reach

STALL_AFTER = 0.08  # s without an action, or without a state to base one on
_PERIOD = 0.01
_SINK_THRUST = 0.88  # of what hovering took
_HOVER_MEMORY = 1.0  # s
_BELOW_GROUND = 0.06  # m; aiming under the floor makes sure of touching it
_NEAR_GROUND = 0.1  # m
_OVERTIME = 4.0  # s that a landing may take longer than planned
_IDLE_WAIT = 3.0  # s; the supervisor calls the drone flying for 2 s after the motors stop
# A hover further than this from its height means that the mass is wrong by a tenth or more.
_HEIGHT_TOLERANCE = 0.035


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
        self._mass, self._hover_command, self._longest_hover = (
            mass,
            hover_command(mass),
            longest_hover,
        )
        self._lock, self._is_down = threading.RLock(), threading.Event()
        self.yaw, self._ground = link.sample.yaw, link.sample.state[2]
        self.alarm: Alarm | None = None
        self._mode: Literal["route", "policy", "sink", "stopped"] = "route"
        self._deadline, self._is_cruising, self._paused = math.inf, False, 0.0
        self._blind_until = -math.inf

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
        error = state[:3] - route.points[-1]
        is_there = math.hypot(*error[:2]) < 0.2 and abs(error[2]) < _HEIGHT_TOLERANCE
        return is_there and math.hypot(*state[3:]) < 0.15 and time.monotonic() > route.ends_at + 0.3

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
                self._mode, self._deadline = "sink", time.monotonic() + self._time_to_sink()
            else:
                points = self._retreat()[: 2 if alarm.response == Response.LAND else 1]
                self._follow([*points, np.r_[points[-1][:2], self._ground - _BELOW_GROUND]])
                self._deadline = self._route.ends_at + 0.2

    def wait_until_down(self) -> None:
        """Wait for the end of a landing. Ctrl-C is ignored, since it would drop the drone."""
        limit = time.monotonic() + 30
        while not self._is_down.is_set() and time.monotonic() < limit:
            with suppress(KeyboardInterrupt, SystemExit):
                self._is_down.wait(0.1)

    def _time_to_sink(self) -> float:
        """The estimate is in doubt, so this allows for a greater height and half the pace."""
        state, pace = self._link.sample.state, (1 - _SINK_THRUST) * GRAVITY / 2
        drop, climb = min(max(state[2] - self._ground, 0.7), 2.0), min(max(state[5], 0.0), 1.5)
        return (climb + math.sqrt(climb**2 + 2 * pace * drop)) / pace

    def _retreat(self) -> list[np.ndarray]:
        state = self._link.sample.state
        return [state[:3], self._refuge(state[:3] + 0.2 * state[3:])]

    def _follow(self, points: list[np.ndarray]) -> None:
        self._mode, self._route = "route", Route(points, self.yaw, time.monotonic())
        self._deadline = self._route.ends_at + self._longest_hover

    def _stop(self) -> None:
        self._mode, self._deadline = "stopped", time.monotonic() + _IDLE_WAIT

    def _run(self) -> None:
        last = time.monotonic()
        while not self._is_down.wait(_PERIOD):
            with self._lock:
                now = time.monotonic()
                for duty in (self._watch, self._fly):
                    try:
                        duty(now, now - last)
                    except Exception as error:  # nothing may leave the drone without a pilot
                        self.respond(Alarm(Response.SINK, f"pilot failed: {error!r}"))
                last = now

    def _watch(self, now: float, dt: float) -> None:
        link, mocap = self._link, self._mocap
        # If this whole process was paused, as by the garbage collector, every report looks stale
        # until the other threads have caught up.
        if dt > STALL_AFTER and now > self._blind_until + STALE_AFTER:
            self._blind_until = now + STALE_AFTER
        if now < self._blind_until:
            return
        if self.alarm is None and link.sample.state[2] > self._ground + _NEAR_GROUND:
            self._hover_command += min(dt / _HOVER_MEMORY, 1) * (
                link.health.thrust - self._hover_command
            )
        frame = (*mocap.latest, mocap.problem) if mocap else None
        contact = link.echoed_at, link.error
        if alarm := self._guards.check(
            now, link.sample, link.health, contact, frame, self._is_cruising
        ):
            self.respond(alarm)

    def _is_seen_aloft(self, now: float) -> bool:
        """Whether a source that can be trusted says that the drone is still in the air."""
        if self._mocap and now - self._mocap.latest[0] < STALE_AFTER:
            return bool(self._mocap.latest[1][2] > self._ground + _NEAR_GROUND)
        is_fresh = now - self._link.sample.taken < STALE_AFTER
        return (
            self._mode == "route"
            and is_fresh
            and self._link.sample.state[2] > self._ground + _NEAR_GROUND
        )

    def _fly(self, now: float, dt: float) -> None:
        link = self._link
        if self._mode == "stopped":
            link.send_stop()
            has_idled = (
                now > self._deadline - _IDLE_WAIT + 0.2 and not link.health.status & Status.FLYING
            )
            if has_idled or now > self._deadline:
                self._is_down.set()
            return
        if now > self._deadline:
            if self.alarm is None and self._mode == "policy":
                self.hover()
            elif self.alarm is None:
                self.respond(Alarm(Response.LAND, f"policy stalled for {self._longest_hover:g} s"))
            elif now > self._deadline + _OVERTIME or not self._is_seen_aloft(now):
                self._stop()
        if self._mode == "route":
            self._fly_route(now, dt)
        elif self._mode == "sink":
            link.send_level_thrust(int(_SINK_THRUST * self._hover_command))

    def _fly_route(self, now: float, dt: float) -> None:
        link = self._link
        # While the drone cannot hear us the route waits, or it would be far ahead when it can.
        if now - link.echoed_at > STALE_AFTER and self._paused < _IDLE_WAIT:
            self._route.delay(dt)
            self._deadline, self._paused = self._deadline + dt, self._paused + dt
        setpoint = self._route.at(now)
        if self._mocap and setpoint.position[2] > self._ground + 0.05:
            self._mocap.is_moving = True
        is_fresh = now - link.sample.taken < STALL_AFTER
        link.send_setpoint(
            within_reach(setpoint, link.sample.state, self._mass) if is_fresh else setpoint
        )
