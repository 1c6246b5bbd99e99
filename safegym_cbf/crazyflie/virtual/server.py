"""The emulator's process: the drone in real time, on a loopback UDP socket."""

import gc
import math
import socket
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from safegym_cbf.child import serve
from safegym_cbf.crazyflie.virtual.crtp import Peer
from safegym_cbf.crazyflie.virtual.firmware import Firmware
from safegym_cbf.crazyflie.virtual.quadrotor import TICK

_MOCAP_NOISE = 0.0003  # m
_CONGESTION = round(0.35 / TICK)
_HISTORY = 60_000  # samples at 100 Hz


class Server:
    """The methods that `Emulator` calls; the drone flies on its own thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()

    def call(self, method: str, *arguments: Any) -> Any:
        """Run a method between two ticks."""
        with self._lock:
            return getattr(self, method)(*arguments)

    def start(self, port: int, latency: float, settings: dict[str, Any]) -> int:
        """Open the socket and boot; returns the port."""
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", port))
        self._socket.setblocking(False)
        self._latency, self._settings = round(latency / TICK), settings
        self.reboot()
        gc.freeze()  # a full collection of SciPy's objects would pause the drone
        threading.Thread(target=self._run, daemon=True).start()
        return self._socket.getsockname()[1]

    def reboot(self) -> None:
        """A new drone on the start spot."""
        self._firmware = Firmware(**self._settings)
        self._peer = Peer(self._firmware)
        self._uplink: deque[tuple[int, bytes]] = deque()
        self._downlink: deque[tuple[int, bytes]] = deque()
        self._history: deque[np.ndarray] = deque(maxlen=_HISTORY)
        self._client, self._last_fix = None, self._firmware.drone.state[:3]

    def inject(self, fault: str, seconds: float) -> None:
        """Start a fault."""
        body = self._firmware.drone.airframe
        if fault == "tumble":  # as if it had clipped something
            body.quaternion, body.rates = (
                np.array([0.96, 0.0, 0.0, 0.28]),
                np.array([10.0, 0.0, 0.0]),
            )
        elif fault == "shove":
            body.velocity = body.velocity + 3.0 * np.r_[body.position[:2], 0] / math.hypot(
                *body.position[:2]
            )
        self._firmware.faults[fault] = self._firmware.now + seconds

    def mocap(self) -> np.ndarray:
        """The position, as motion capture would give it."""
        firmware = self._firmware
        if not firmware.has("mocap_frozen"):
            self._last_fix = firmware.drone.state[:3] + _MOCAP_NOISE * firmware.rng.standard_normal(
                3
            )
        return self._last_fix * (math.nan if firmware.has("mocap_nan") else 1.0)

    def status(self) -> dict[str, Any]:
        """The fields of `DroneStatus`."""
        firmware = self._firmware
        return {
            "time": firmware.now,
            "state": firmware.drone.state,
            "supervisor": firmware.supervisor.state,
            "motors_on": bool(firmware.drone.motors.any()),
            "impact_speed": firmware.drone.airframe.impact,
            "parameters": dict(firmware.parameters),
        }

    def history(self) -> np.ndarray:
        """Rows of (time, position, velocity)."""
        return np.array(self._history).reshape(-1, 7)

    def _run(self) -> None:
        due = time.monotonic()
        while True:
            due += TICK
            time.sleep(max(due - time.monotonic(), 0))
            with self._lock:
                self._tick()

    def _tick(self) -> None:
        firmware, peer = self._firmware, self._peer
        with suppress(BlockingIOError, ConnectionError):
            for _ in range(100):
                packet, self._client = self._socket.recvfrom(64)
                if not (firmware.has("link") or firmware.has("uplink")):
                    self._uplink.append((firmware.ticks + self._latency, packet))
        outgoing = []
        while self._uplink and self._uplink[0][0] <= firmware.ticks:
            outgoing.append(peer.receive(self._uplink.popleft()[1]))
        firmware.tick()
        if firmware.ticks % 2 == 0:
            self._history.append(np.r_[firmware.now, firmware.drone.state])
        outgoing += [] if firmware.has("telemetry") else peer.log_packets()
        self._downlink.extend(
            (firmware.ticks + self._latency, packet) for packet in outgoing if packet
        )
        sent_by = firmware.ticks - (_CONGESTION if firmware.has("congestion") else 0)
        while self._downlink and self._downlink[0][0] <= sent_by:
            packet = self._downlink.popleft()[1]
            if self._client and not firmware.has("link"):
                with suppress(OSError):
                    self._socket.sendto(packet, self._client)


if __name__ == "__main__":
    sys.modules["torch"] = None  # type: ignore[assignment]  # rotorpy would import it, for nothing
    serve(Server().call)
