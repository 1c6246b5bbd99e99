"""Motion capture: reading it on a thread of its own, and refusing frames that cannot be right."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from safegym_cbf.errors import import_extra

_PERIOD = 0.01


class MotionCapture:
    """One rigid body from the `motioncapture` package, as a source for `mocap=`.

    Args:
        system: "vicon", "optitrack", "qualisys", or another that the package knows.
        host: the address of that system's server.
        body: the rigid body's name there.
    """

    def __init__(self, system: str, host: str, body: str) -> None:
        import_extra("motioncapture", "crazyflie")
        self._system, self._host, self._body = system, host, body
        self._connection: Any = None

    def __call__(self) -> list[float] | None:
        """Wait for a frame: (x, y, z, qx, qy, qz, qw), or None while the body is hidden."""
        if self._connection is None:
            package = import_extra("motioncapture", "crazyflie")
            self._connection = package.connect(self._system, {"hostname": self._host})
        self._connection.waitForNextFrame()
        if (body := self._connection.rigidBodies.get(self._body)) is None:
            return None
        return [*body.position, *(getattr(body.rotation, part) for part in "xyzw")]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_connection": None}


class MocapFeed:
    """Polls a source, and forwards its good frames at up to 100 Hz.

    Attributes:
        latest: the time and position of the last good frame.
        problem: why the frames since then were refused.
        is_moving: set in flight, when a frame that repeats the last exactly means a frozen system.
    """

    def __init__(self, source: Callable[[], Any], forward: Callable[[np.ndarray], None]) -> None:
        self._source, self._forward = source, forward
        self.latest: tuple[float, np.ndarray] = (-math.inf, np.full(3, math.nan))
        self.problem, self.is_moving = "no frame arrives", False
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mocap", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        forwarded_at = -math.inf
        # Sleeping little keeps a blocking source's queue empty, whatever its frame rate.
        while not self._stopped.wait(0.002):
            try:
                pose = self._check(self._source())
            except Exception as error:  # the user's source may fail in any way
                self.problem = str(error) or repr(error)
                continue
            now = time.monotonic()
            self.latest, self.problem = (now, pose[:3]), "no frame arrives"
            if now - forwarded_at > 0.9 * _PERIOD:
                forwarded_at = now
                self._forward(pose)

    def _check(self, frame: Any) -> np.ndarray:
        if frame is None:
            raise ValueError("the body is not seen")
        pose = np.array(frame, float)
        if pose.shape not in ((3,), (7,)):
            raise ValueError(
                f"a frame must be (x, y, z) or (x, y, z, qx, qy, qz, qw), not shape {pose.shape}"
            )
        if not (np.abs(pose) < 32).all():
            raise ValueError("the position is NaN, or is not in metres")
        if pose.size == 7 and abs(math.hypot(*pose[3:]) - 1) > 0.05:
            raise ValueError("the quaternion does not have unit length")
        if self.is_moving and (pose[:3] == self.latest[1]).all():
            raise ValueError("the position is frozen")
        return pose

    def close(self) -> None:
        """Stop polling. A source that blocks for ever is left behind."""
        self._stopped.set()
        self._thread.join(0.2)
