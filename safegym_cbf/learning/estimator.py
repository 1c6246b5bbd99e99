"""The interface for a residual learner written in Python."""

from typing import Protocol, runtime_checkable

import numpy as np

from safegym_cbf.model.systems import ControlAffine


@runtime_checkable
class ResidualEstimator(Protocol):
    """Any object with these methods can be the `learner` of a `Method`.

    The certifier gives each plant a deep copy. The estimate is taken as constant near the state,
    which is exact for a residual that enters the same rows of ẋ as the input does.
    """

    def start(self, system: ControlAffine, dt: float) -> None:
        """Begin with nothing learned."""

    def reset(self) -> None:
        """Begin a new episode: the next transition does not follow the last."""

    def estimate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The residual d̂ at `x`, and None or a matrix S with d − d̂ = S e for some ‖e‖ ≤ 1."""

    def observe(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray, dt: float) -> None:
        """Learn from one transition."""
