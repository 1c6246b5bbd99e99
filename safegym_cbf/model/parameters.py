"""Following barrier parameters that the caller updates, so that their motion is anticipated."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.barriers import Barrier

# A change this many times faster than the last one is a jump, not a motion.
_JUMP_RATIO = 4.0
# Updates further apart than this many steps are separate placements.
_LONGEST_INTERVAL = 50


def _minmod(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The smaller of two differences where they agree in sign, else zero: blind to one jump."""
    return np.where(new * old > 0, np.where(abs(new) < abs(old), new, old), 0.0)


class ParameterTrack:
    """One barrier's parameters, as rows of (value, rate, acceleration) in `motion`."""

    def __init__(self, barrier: Barrier, dt: float) -> None:
        self._barrier, self._dt = barrier, dt
        self._values = dict(barrier.parameters)
        self._last = barrier.flat_parameters()
        self.stop()

    def stop(self) -> None:
        """Hold the parameters at their last values."""
        self.motion = np.outer(self._last, [1.0, 0.0, 0.0])
        self._rate, self._acceleration = np.zeros((2, self._last.size))
        self._elapsed, self._interval = 0.0, self._dt

    def update(self, changes: Mapping[str, Any]) -> bool:
        """Take new values, and say whether they are a jump."""
        if unknown := sorted(set(changes) - set(self._values)):
            raise InvalidInputError(
                f"{self._barrier!r} has no parameter {unknown[0]!r}; it has {list(self._values)}."
            )
        self._values |= {
            key: checks.finite(key, value, self._values[key].shape).copy()
            for key, value in changes.items()
        }
        values = np.concatenate([value.ravel() for value in self._values.values()])
        interval = self._elapsed or self._dt
        rate = (values - self._last) / interval
        jumped = bool(np.linalg.norm(rate) > _JUMP_RATIO * np.linalg.norm(self._rate))
        acceleration = (rate - self._rate) / interval
        steady = _minmod(acceleration, self._acceleration)
        now = _minmod(rate, self._rate + steady * interval) + steady * interval / 2
        self.motion = np.stack([values, now, steady], axis=1)
        self._last, self._rate, self._acceleration = values, rate, acceleration
        self._elapsed, self._interval = 0.0, interval
        return jumped

    def advance(self, dt: float) -> bool:
        """Extrapolate by `dt` seconds, and say whether an update is still expected."""
        self._elapsed += dt
        if self._elapsed > 2.5 * self._interval:
            self.motion = np.outer(self._last, [1.0, 0.0, 0.0])
        else:
            self.motion = self.motion @ np.array([[1, 0, 0], [dt, 1, 0], [dt**2 / 2, dt, 1]])
        if self._elapsed > _LONGEST_INTERVAL * self._dt:
            self.stop()
            return False
        return True
