"""The paper's task: follow a circle that lies inside an obstacle."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.portable import Portable

_ANGULAR_SPEED = 0.5  # rad/s
_DIFFERENCE = 1e-4  # s


class Tracking:
    """A reference to follow, and a reward for following it. Methods work on rows.

    Args:
        center, radius: the circle [m].
        start: where an episode begins, give or take 0.1 m.
        reference: replaces the circle. It maps the time to a position, or to position, velocity
            and acceleration.
    """

    def __init__(
        self,
        center: Any,
        radius: float,
        start: Any,
        reference: Callable[[float], Any] | None = None,
    ) -> None:
        if reference is not None and not callable(reference):
            raise InvalidInputError(f"reference must be a function of the time, not {reference!r}.")
        self._start, self._radius = checks.finite("start", start, (3,)), radius
        self._own = Portable(reference) if reference else None
        # The circle's position, velocity and acceleration are linear in (cos, sin, 1).
        speed, pull = radius * _ANGULAR_SPEED, radius * _ANGULAR_SPEED**2
        self._circle = np.array(
            [
                [radius, 0, 0, 0, speed, 0, -pull, 0, 0],
                [0, radius, 0, -speed, 0, 0, 0, -pull, 0],
                [*center, 0, 0, 0, 0, 0, 0],
            ]
        )

    def begin(self, row: int, rng: np.random.Generator) -> np.ndarray:
        """Draw a start position, uniformly within 0.1 m of the nominal one."""
        direction = rng.standard_normal(3)
        return self._start + 0.1 * rng.random() ** (1 / 3) * direction / np.linalg.norm(direction)

    def reference(self, t: np.ndarray) -> np.ndarray:
        """Position, velocity and acceleration at each time."""
        if self._own is not None:
            return np.array([self._own_reference(now) for now in t.tolist()])
        angle = _ANGULAR_SPEED * t[:, None]
        return np.cos(angle) * self._circle[0] + np.sin(angle) * self._circle[1] + self._circle[2]

    def _own_reference(self, t: float) -> np.ndarray:
        assert self._own is not None
        value = checks.finite("The reference", self._own(t)).ravel()
        if value.size == 9:
            return value
        if value.size != 3:
            raise InvalidInputError(
                f"The reference must return 3 numbers (position) or 9 (with velocity and "
                f"acceleration), not {value.size}."
            )
        later, latest = (
            checks.finite("The reference", self._own(t + k * _DIFFERENCE), (3,)) for k in (1, 2)
        )
        velocity = (4 * later - 3 * value - latest) / (2 * _DIFFERENCE)
        return np.r_[value, velocity, (latest - 2 * later + value) / _DIFFERENCE**2]

    def score(
        self, position: np.ndarray, reference: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The reward 1 / (1 + (error / radius)²), always positive, and entries for `info`."""
        error = (position - reference[:, :3]) / self._radius
        return 1 / (1 + (error * error).sum(axis=1)), {}
