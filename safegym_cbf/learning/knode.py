"""Settings of the paper's learner: knowledge-based neural ODEs (KNODE) with forgetting."""

from dataclasses import dataclass
from typing import Literal

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError

# Beyond this many plants the shared queue stops growing, and so does the cost of a round.
_MOST_POOLED = 4


@dataclass(frozen=True)
class KNODE:
    """Learns the residual online, as the weighted sum of the three latest networks.

    Attributes:
        width: hidden units in each network.
        memory: the length of the queue of training data [s].
        interval: the time between training rounds [s].
        stride: steps merged into one training sample.
        optimizer: "fast" solves the output layer in closed form between Adam steps on the hidden
            layer. "adam" is the paper's recipe: 80 epochs of Adam through torchdiffeq.
            "greedy" is the default method's. It keeps what is rare instead of what is latest, and
            grows up to `width` units for each row of f and g, as far as the data are evidence for
            them. `interval` is then the shortest wait, and `stride` and `l2` are not used.
        l2: the weight of the L2 penalty. Default: the optimizer's own.
        background: train in another process, so that control never waits. Runs then depend on
            timing, and are not repeatable.
        frozen: never train; for a model that was fitted offline.
    """

    width: int = 16
    memory: float = 10.0
    interval: float = 0.1
    stride: int = 1
    optimizer: Literal["fast", "adam", "greedy"] = "fast"
    l2: float | None = None
    background: bool = False
    frozen: bool = False

    def __post_init__(self) -> None:
        checks.count("width", self.width)
        checks.count("stride", self.stride)
        checks.positive("memory", self.memory)
        checks.positive("interval", self.interval)
        if self.l2 is not None:
            checks.positive("l2", self.l2)
        if self.optimizer not in ("fast", "adam", "greedy"):
            raise InvalidInputError(
                f"optimizer must be 'fast', 'adam' or 'greedy', not {self.optimizer!r}."
            )

    @property
    def is_greedy(self) -> bool:
        """Whether it grows units, in place of the paper's three networks."""
        return self.optimizer == "greedy"

    def capacity(self, dt: float, plants: int) -> int:
        """The number of samples that the queue holds."""
        samples = max(round(self.memory / dt / self.stride), 16)
        return 0 if self.frozen else samples * min(plants, _MOST_POOLED)
