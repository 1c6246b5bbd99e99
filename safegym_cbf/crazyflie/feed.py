"""Reading motion capture in the background, and refusing frames that cannot be right."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from safegym_cbf.crazyflie.clock import Clock

_FORWARDING_PERIOD = 0.009  # s; a little under 100 Hz's, so that jitter drops no frame
_PAUSE = 0.002  # s; so short that a blocking source's queue stays empty, whatever its frame rate
_OLDEST = 0.08  # s by which a frame is carried forward
_SILENCE = "no position arrives"


def _fault_of(pose: np.ndarray) -> str:
    if pose.shape not in ((3,), (7,)):
        return f"a position must be (x, y, z) or (x, y, z, qx, qy, qz, qw), not shape {pose.shape}"
    if not (np.abs(pose) < 32).all():
        return "the position is NaN, or is not in metres"
    if pose.size == 7 and abs(math.hypot(*pose[3:]) - 1) > 0.05:
        return "the quaternion after the position does not have unit length"
    return ""


class MocapFeed:
    """Polls a source, and forwards its good frames at up to 100 Hz.

    Attributes:
        latest: the time and position of the last good frame.
        problem: why the frames since then were refused.
        has_answered: whether the source has returned, or raised, at all.
        is_moving: set in flight, when a frame that repeats the last exactly means a frozen system.
    """

    def __init__(
        self, source: Callable[[], Any], forward: Callable[[np.ndarray], None], clock: Clock
    ) -> None:
        self._source, self._forward, self._clock = source, forward, clock
        self.latest: tuple[float, np.ndarray] = (-math.inf, np.full(3, math.nan))
        self.problem, self.has_answered, self.is_moving = _SILENCE, False, False
        self._forwarded_at, self._is_open = -math.inf, True
        clock.repeat("mocap", _PAUSE, self._poll)

    def position_at(self, when: float, velocity: np.ndarray) -> np.ndarray | None:
        """The last good position, carried to a time; None if it is too old for that."""
        seen_at, position = self.latest
        return position + (when - seen_at) * velocity if abs(when - seen_at) < _OLDEST else None

    def _poll(self) -> bool:
        if self._is_open:
            try:
                self.problem = self._take(self._source()) or _SILENCE
            except Exception as error:  # the user's source may fail in any way
                self.problem = f"{_SILENCE} ({str(error) or repr(error)})"
            self.has_answered = True
        return self._is_open

    def _take(self, frame: Any) -> str:
        """Use a frame, or say what is wrong with it."""
        if frame is None:
            return "the body is not seen, so it has no position"
        now, pose = self._clock.now(), np.array(frame, float)
        if fault := _fault_of(pose):
            return fault
        if self.is_moving and (pose[:3] == self.latest[1]).all():
            return "the position is frozen"
        self.latest = (now, pose[:3])
        if now - self._forwarded_at > _FORWARDING_PERIOD:
            self._forwarded_at = now
            self._forward(pose)
        return ""

    def close(self) -> None:
        """Stop polling. A source that blocks for ever is left behind."""
        self._is_open = False
