"""What a correction takes from the reward."""

from typing import Any

import numpy as np

from safegym_cbf import checks

_NUDGE = 0.1  # of half the range: a correction of this size pays 63 % of the toll


class Charges:
    """penalty · c² + toll · (1 − e^(−c / 0.1)),  for c = ‖(action − desired) / half the range‖.

    The square makes small corrections nearly free, so a policy goes on leaning on the filter. The
    toll does not. A desired action is clipped to the `bounds` first, since that is no correction.
    """

    def __init__(self, penalty: float, toll: float, bounds: np.ndarray) -> None:
        self._bounds = low, high = bounds.astype(float)
        self._half_range = np.where(np.isfinite(high - low) & (high > low), (high - low) / 2, 1.0)
        self.penalty = checks.positive("penalty", penalty, or_zero=True)
        self.set_toll(toll)

    def set_toll(self, toll: float) -> None:
        """Change it from the next step on."""
        self.toll = checks.positive("toll", toll, or_zero=True)
        self.are_due = bool(self.penalty or self.toll)

    def of(self, action: np.ndarray, desired: np.ndarray) -> Any:
        """For one action, or for each of a batch."""
        change = (action - np.clip(desired, *self._bounds)) / self._half_range
        square = (change * change).sum(axis=-1)
        return self.penalty * square - self.toll * np.expm1(-np.sqrt(square) / _NUDGE)
