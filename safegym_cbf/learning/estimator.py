"""The interface for a residual learner written in Python."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from safegym_cbf import checks
from safegym_cbf.compiled.packing import Matrix, Vector
from safegym_cbf.errors import InvalidInputError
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


class Estimate(NamedTuple):
    """A `ResidualEstimator`'s last answer: the residual is `value + spread · e`, with ‖e‖ ≤ 1."""

    value: Vector  # zero where there is no estimator (state) [x/s]
    spread: Matrix  # with no columns where there is none (state, direction) [x/s]

    def consult(self, estimator: ResidualEstimator, x: np.ndarray) -> None:
        """Take the estimator's answer for `x`."""
        value, spread = estimator.estimate(x)
        self.value[:] = checks.finite("The learner's estimate", value, x.shape)
        self.spread[:] = 0
        if spread is not None:
            spread = checks.finite("The learner's uncertainty", spread)
            if spread.ndim != 2 or len(spread) != len(x):
                raise InvalidInputError("The learner's uncertainty needs a row for each state.")
            square = np.linalg.qr(spread.T).R.T  # the same ellipsoid in at most n columns
            self.spread[:, : square.shape[1]] = square
