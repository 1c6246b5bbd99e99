"""Following an upper quantile of an error, by adaptive conformal prediction on a log scale.

q grows by e^η or more when a score exceeds it, and shrinks by e^(−η risk) when none does. So it
follows the (1 − risk) quantile of the scores, whatever their distribution.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Matrix

_STEP = 0.3  # η: a few exceedances double q, and one is remembered for 1 / (η risk) steps
_EXCEEDANCES = 2.0  # that n scores must hold, to say anything of a quantile


class Quantile(NamedTuple):
    """Each array is (plant, score), in the score's own unit."""

    shrink: float  # e^(−η risk)
    level: Matrix  # q
    last_score: Matrix
    earlier_score: Matrix

    def restart(self, plants: np.ndarray) -> None:
        """Forget some plants' scores."""
        self.level[plants] = self.last_score[plants] = self.earlier_score[plants] = 0

    def hasten(self, scores: int) -> bool:
        """Shrink q for one step as if the risk were 2 / `scores`; False once that is less."""
        factor = math.exp(-_STEP * _EXCEEDANCES / scores) / self.shrink
        self.level[:] *= min(factor, 1.0)
        return factor < 1.0


def allocate_quantile(risk: float, shape: tuple[int, int]) -> Quantile:
    """No error seen yet."""
    return Quantile(math.exp(-_STEP * risk), np.zeros(shape), np.zeros(shape), np.zeros(shape))


@kernel
def follow_score(quantile: Quantile, plant: int, index: int, score: float, shrink: float) -> None:
    """Take one score, as the median of the last three, which ignores a single spike."""
    last, earlier = quantile.last_score[plant, index], quantile.earlier_score[plant, index]
    quantile.last_score[plant, index], quantile.earlier_score[plant, index] = score, last
    median = max(min(score, last), min(max(score, last), earlier))
    level = quantile.level[plant, index]
    grown = max(median, level * math.exp(_STEP))
    quantile.level[plant, index] = grown if median > level else level * shrink
