"""The radio link, through cflib. No method waits without a time-out.

cflib can block for ever in a send, in connecting and in closing, so each of those runs on a
daemon thread that can be abandoned.
"""

import math
import queue
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from safegym_cbf.crazyflie.platform import Setpoint, Status
from safegym_cbf.crazyflie.telemetry import Health, Sample
from safegym_cbf.errors import FlightError, import_extra
from safegym_cbf.files import cache_directory

_STATE = [f"stateEstimateZ.{name}" for name in ("x", "y", "z", "vx", "vy", "vz")]
_VARIANCES = [f"kalman.var{axis}" for axis in "XYZ"]
_LARGEST = 32.0  # a setpoint's fields are thousandths in 16 bits
_CLOCK_WRAP = 2**24  # ms
_REPLY_TIME = 2.0
_RADIO_RETRIES = 5000
_CLOCK_DRIFT = 1e-3  # far more than two crystals differ by


class Link:
    """A connection to one drone.

    Attributes:
        sample, health: the latest reports.
        echoed_at: when a ping last came back, which shows that our packets get through.
        error: why cflib gave the link up, if it did.
    """

    sample: Sample
    health: Health

    def __init__(self, uri: str, timeout: float) -> None:
        self._library = import_extra("cflib.crazyflie", "crazyflie")
        self._expand = import_extra("cflib.utils.encoding", "crazyflie").decompress_quaternion
        drivers = import_extra("cflib.crtp", "crazyflie")
        if not drivers.CLASSES:
            drivers.init_drivers()
        if uri.startswith(
            "radio://"
        ):  # by default, a tenth of a second's dropout closes the link for good
            drivers.radiodriver.set_retries_before_disconnect(_RADIO_RETRIES)
        try:
            self.crazyflie = self._library.Crazyflie(rw_cache=str(cache_directory() / "cflib"))
        except (OSError, RuntimeError):
            self.crazyflie = self._library.Crazyflie()
        self.error, self.echoed_at = "", time.monotonic()
        self._news = threading.Condition()
        self._outbox: dict[str, Callable[[], None]] = {}
        self._mail = threading.Event()
        self._stamp: int | None = None
        self._t, self._offset = 0.0, math.inf
        self._is_closed = False
        try:
            self._connect(uri, timeout)
            threading.Thread(target=self._deliver, name="radio", daemon=True).start()
            self._subscribe("state", 10, [*_STATE, "stateEstimateZ.quat"], self._on_state)
            self._subscribe(
                "health",
                50,
                ["pm.vbat", "supervisor.info", "stabilizer.thrust", *_VARIANCES],
                self._on_health,
            )
            if not self.wait(
                lambda: hasattr(self, "sample") and hasattr(self, "health"), _REPLY_TIME
            ):
                raise FlightError("The drone connected, but sends no telemetry. Restart it.")
        except BaseException:
            self.close()
            raise

    def _connect(self, uri: str, timeout: float) -> None:
        finished = threading.Event()

        def fail(_: str, message: str) -> None:
            self.error = (message.strip() or "unknown error").split("\n\n")[0].replace("\n", " ")
            finished.set()

        self.crazyflie.fully_connected.add_callback(lambda _: finished.set())
        self.crazyflie.connection_failed.add_callback(fail)
        self.crazyflie.connection_lost.add_callback(fail)
        self.crazyflie.link_statistics.latency_updated.add_callback(self._on_echo)
        threading.Thread(target=self.crazyflie.open_link, args=(uri,), daemon=True).start()
        if not finished.wait(timeout) or self.error:
            raise FlightError(
                f"No Crazyflie answers at {uri} ({self.error or f'nothing in {timeout:g} s'}). "
                "Check the address, the radio, and that the drone is on."
            )
        self.echoed_at = time.monotonic()

    def _subscribe(
        self, name: str, period_ms: int, variables: list[str], callback: Callable[..., None]
    ) -> None:
        # Up to nine variables fit one packet; with more, starting can overtake appending.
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
        self._post(name, block.start)

    def _on_echo(self, _: float) -> None:
        self.echoed_at = time.monotonic()

    def _read_clock(self, stamp: int) -> tuple[float, float]:
        """A packet's time by our clock and by the drone's. One that waited in a queue is old."""
        half = _CLOCK_WRAP // 2
        step = (
            0 if self._stamp is None else ((stamp - self._stamp + half) % _CLOCK_WRAP - half) / 1000
        )
        self._stamp, self._t = stamp, self._t + step
        self._offset = min(self._offset + _CLOCK_DRIFT * abs(step), time.monotonic() - self._t)
        return self._t + self._offset, self._t

    def _on_state(self, stamp: int, values: dict[str, int], _: object) -> None:
        x, y, z, w = self._expand(values["stateEstimateZ.quat"]).tolist()
        state = np.array([values[name] for name in _STATE]) / 1000
        yaw = math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
        with self._news:
            self.sample = Sample(*self._read_clock(stamp), state, 1 - 2 * (x * x + y * y), yaw)
            self._news.notify_all()

    def _on_health(self, stamp: int, values: dict[str, Any], _: object) -> None:
        variance = float(np.max([values[name] for name in _VARIANCES]))
        status, taken = Status(values["supervisor.info"] & 255), self._read_clock(stamp)[0]
        self.health = Health(
            taken, values["pm.vbat"], status, variance, values["stabilizer.thrust"]
        )

    def wait(self, condition: Callable[[], Any], timeout: float) -> bool:
        """Wait until `condition` holds at a new sample; False after `timeout` seconds."""
        with self._news:
            return bool(self._news.wait_for(condition, timeout))

    def set_parameter(self, name: str, value: float) -> None:
        """Set a parameter, and wait for the drone to confirm it."""
        parameters, (group, key) = self.crazyflie.param, name.split(".")
        replies: queue.SimpleQueue[str] = queue.SimpleQueue()

        def confirm(_: str, text: str) -> None:
            replies.put(text)

        parameters.add_update_callback(group, key, confirm)
        try:
            if self.error or parameters.toc.get_element_by_complete_name(name) is None:
                raise FlightError(
                    f"Cannot set {name}: {self.error or 'the firmware lacks it; update it'}."
                )
            parameters.set_value(name, value)
            if not math.isclose(
                confirmed := float(replies.get(timeout=_REPLY_TIME)), value, rel_tol=1e-6
            ):
                raise FlightError(f"The drone holds {name} = {confirmed}, not {value}.")
        except queue.Empty:
            raise FlightError(f"The drone did not confirm {name}; check the radio link.") from None
        finally:
            parameters.remove_update_callback(group, key, confirm)

    def _post(self, slot: str, send: Callable[[], None]) -> None:
        """Queue a send. It replaces an unsent one in its slot: a late setpoint is worthless."""
        self._outbox[slot] = send
        self._mail.set()

    def _deliver(self) -> None:
        while self._mail.wait() and not self._is_closed:
            self._mail.clear()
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
        self._mail.set()
        closing = threading.Thread(target=self.crazyflie.close_link, daemon=True)
        closing.start()
        closing.join(3.0)
