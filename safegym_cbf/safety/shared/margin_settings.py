"""What a user can say about the margin."""

from dataclasses import dataclass

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError


@dataclass(frozen=True)
class Margin:
    """Keeps the plant as far from the boundary as the filter's recent errors require.

    Attributes:
        risk: the long-run share of steps on which the error may exceed its tracked quantile.
            A smaller risk remembers a large error for longer, about 3 / risk steps.
        max_disturbance: the largest sudden push to be ready for before one has been seen, in the
            units of the action. Default: a tenth of the action range.
    """

    risk: float = 1e-3
    max_disturbance: float | None = None

    def __post_init__(self) -> None:
        if checks.positive("risk", self.risk) >= 0.5:
            raise InvalidInputError(
                f"risk is a probability below 0.5, such as 1e-3, not {self.risk}."
            )
        if self.max_disturbance is not None:
            checks.positive("max_disturbance", self.max_disturbance, or_zero=True)
