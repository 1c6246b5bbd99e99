"""The radio link, through cflib. No method waits without a time-out.

cflib can block for ever in a send, in connecting and in closing, so each of those runs on a
daemon thread that can be abandoned.
"""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from safegym_cbf.crazyflie.clock import Bell, Clock
from safegym_cbf.crazyflie.platform import Setpoint
from safegym_cbf.crazyflie.telemetry import (
    HEALTH_PERIOD,
    HEALTH_VARIABLES,
    STATE_PERIOD,
    STATE_VARIABLES,
    Telemetry,
)
from safegym_cbf.errors import FlightError, import_extra
from safegym_cbf.files import cache_directory

_LARGEST = 32.0  # a setpoint's fields are thousandths in 16 bits
_REPLY_TIME, _NAMING_TIME, _CLOSING_TIME = 2.0, 0.5, 3.0  # s
_RESUBSCRIBE_AFTER = 0.25  # s of silence, and between two tries
_RADIO_RETRIES = 5000
_PLATFORM_PORT, _VERSION_CHANNEL, _DEVICE_NAME = 13, 1, b"\2"


class Link(Telemetry):
    """A connection to one drone."""

    def __init__(self, uri: str, timeout: float) -> None:
        super().__init__(Clock())
        self._library = import_extra("cflib.crazyflie", "crazyflie")
        drivers = import_extra("cflib.crtp", "crazyflie")
        if not drivers.CLASSES:
            drivers.init_drivers()
        if uri.startswith("radio://"):  # by default, a dropout of 0.1 s closes the link for good
            drivers.radiodriver.set_retries_before_disconnect(_RADIO_RETRIES)
        try:
            self.crazyflie = self._library.Crazyflie(rw_cache=str(cache_directory() / "cflib"))
        except (OSError, RuntimeError):
            self.crazyflie = self._library.Crazyflie()
        self._outbox: dict[str, Callable[[], None]] = {}
        self._mail, self._is_closed = Bell(), False
        self._blocks: list[Any] = []
        try:
            self._connect(uri, timeout)
            threading.Thread(target=self._deliver, name="radio", daemon=True).start()
            self._add_block("state", STATE_PERIOD, STATE_VARIABLES, self.take_state)
            self._add_block("health", HEALTH_PERIOD, HEALTH_VARIABLES, self.take_health)
            self.clock.repeat("subscriptions", _RESUBSCRIBE_AFTER, self._keep_subscribed)
            if not self.wait(
                lambda: hasattr(self, "sample") and hasattr(self, "health"), _REPLY_TIME
            ):
                raise FlightError("The drone connected, but sends no telemetry. Restart it.")
        except BaseException:
            self.close()
            raise

    def _connect(self, uri: str, timeout: float) -> None:
        finished = Bell()

        def fail(_: str, message: str) -> None:
            self.error = (message.strip() or "unknown error").split("\n\n")[0].replace("\n", " ")
            finished.ring()

        self.crazyflie.fully_connected.add_callback(lambda _: finished.ring())
        self.crazyflie.connection_failed.add_callback(fail)
        self.crazyflie.connection_lost.add_callback(fail)
        self.crazyflie.link_statistics.latency_updated.add_callback(self.take_echo)
        threading.Thread(target=self.crazyflie.open_link, args=(uri,), daemon=True).start()
        if not finished.wait(timeout) or self.error:
            raise FlightError(
                f"No Crazyflie answers at {uri} ({self.error or f'nothing in {timeout:g} s'}). "
                "Check the address, the radio, and that the drone is on."
            )
        self.take_echo()

    def _add_block(
        self, name: str, period_ms: int, variables: list[str], callback: Callable[..., None]
    ) -> None:
        block = self._library.log.LogConfig(name, period_ms)
        for variable in variables:
            block.add_variable(variable)
        try:
            self.crazyflie.log.add_config(block)
        except KeyError as error:
            raise FlightError(
                f"The firmware lacks a log variable ({error}); update it, "
                "with the Kalman estimator."
            ) from error
        block.data_received_cb.add_callback(callback)
        self._blocks.append(block)

    def _keep_subscribed(self) -> bool:
        """The firmware deletes its log blocks after a second without hearing from us."""
        latest = [getattr(self, name, None) for name in ("sample", "health")]
        oldest = min(report.taken if report else -math.inf for report in latest)
        if self.clock.now() - oldest > _RESUBSCRIBE_AFTER:
            self._post("subscriptions", self._subscribe)
        return not self._is_closed

    def _subscribe(self) -> None:
        for block in self._blocks:
            block.added = False  # so cflib creates it first; one that still exists is kept
            block.start()

    def device_name(self) -> str:
        """Such as "Crazyflie 2.1"; empty if the drone does not say."""
        names: list[str] = []

        def note(packet: Any) -> None:
            if packet.channel == _VERSION_CHANNEL and packet.data[:1] == _DEVICE_NAME:
                names.append(bytes(packet.data[1:]).rstrip(b"\0").decode("ascii", "replace"))

        request = import_extra("cflib.crtp.crtpstack", "crazyflie").CRTPPacket()
        request.set_header(_PLATFORM_PORT, _VERSION_CHANNEL)
        request.data = _DEVICE_NAME
        self.crazyflie.add_port_callback(_PLATFORM_PORT, note)
        self._post("name", lambda: self.crazyflie.send_packet(request))
        return names[0] if self.wait(lambda: names, _NAMING_TIME) else ""

    def parameter(self, name: str) -> float | None:
        """A parameter's value; None if the firmware lacks it."""
        group, key = name.split(".")
        text = self.crazyflie.param.values.get(group, {}).get(key)
        return None if text is None else float(text)

    def set_parameter(self, name: str, value: float) -> None:
        """Set a parameter that the firmware has, and wait for the drone to confirm it."""
        parameters, (group, key) = self.crazyflie.param, name.split(".")
        replies: list[float] = []

        def confirm(_: str, text: str) -> None:
            replies.append(float(text))

        if self.error:
            raise FlightError(f"Cannot set {name}: {self.error}.")
        parameters.add_update_callback(group, key, confirm)
        try:
            self._post(name, lambda: parameters.set_value(name, value))
            if not self.wait(lambda: replies, _REPLY_TIME):
                raise FlightError(f"The drone did not confirm {name}; check the radio link.")
        finally:
            parameters.remove_update_callback(group, key, confirm)
        if not math.isclose(replies[0], value, rel_tol=1e-6):
            raise FlightError(f"The drone holds {name} = {replies[0]}, not {value}.")

    def _post(self, slot: str, send: Callable[[], None]) -> None:
        """Queue a send. It replaces an unsent one in its slot: a late setpoint is worthless."""
        self._outbox[slot] = send
        self._mail.ring()

    def _deliver(self) -> None:
        while not self._is_closed:
            self._mail.wait(_REPLY_TIME)
            for slot in list(self._outbox):
                try:
                    self._outbox.pop(slot)()
                except Exception as error:  # the guards read `error`; this thread must live on
                    self.error = f"sending failed: {error!r}"

    def send_setpoint(self, setpoint: Setpoint) -> None:
        """Stream a full-state setpoint."""
        vectors = np.clip(setpoint[:3], -_LARGEST, _LARGEST).tolist()
        heading = [0.0, 0.0, math.sin(setpoint.yaw / 2), math.cos(setpoint.yaw / 2)]
        self._post(
            "setpoint",
            lambda: self.crazyflie.commander.send_full_state_setpoint(*vectors, heading, 0, 0, 0),
        )

    def send_level_thrust(self, command: int) -> None:
        """Stream a level attitude and a bare thrust, which need no position estimate."""
        self._post("setpoint", lambda: self.crazyflie.commander.send_setpoint(0, 0, 0, command))

    def send_stop(self) -> None:
        """Stop the motors."""
        self._post("setpoint", self.crazyflie.commander.send_stop_setpoint)

    def send_emergency_stop(self) -> None:
        """Stop the motors, whatever else is sent, until the drone is restarted."""
        self._post("emergency", self.crazyflie.supervisor.send_emergency_stop)

    def send_pose(self, pose: np.ndarray) -> None:
        """Forward a position, or a position and a quaternion, to the onboard estimator."""
        send = (
            self.crazyflie.extpos.send_extpos
            if pose.size == 3
            else self.crazyflie.extpos.send_extpose
        )
        self._post("pose", lambda: send(*pose.tolist()))

    def arm(self) -> None:
        """On the ground only: clear old streaming, unlock bare thrust for emergencies, and arm."""

        def send() -> None:
            self.crazyflie.commander.send_notify_setpoint_stop()
            self.crazyflie.commander.send_setpoint(0, 0, 0, 0)
            self.crazyflie.supervisor.send_arming_request(True)

        self._post("arm", send)

    def close(self) -> None:
        """Disconnect. cflib sends zero thrust as it does so, so the drone must be down."""
        self._is_closed = True
        self._mail.ring()
        closing = threading.Thread(target=self.crazyflie.close_link, daemon=True)
        closing.start()
        closing.join(_CLOSING_TIME)
