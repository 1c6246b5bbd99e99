"""What the inputs can do: their bounds, and the strength by which allowances are scaled."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Matrix, Vector

UNBOUNDED = 1e6  # a range of actions this wide is a placeholder for no bounds
# Without bounds the strength is a peak of what was used. It fades over a thousand steps, and
# rises by at most a fifth a step, so that one wild action does not set it.
_FADE, _FASTEST_RISE = 0.999, 1.2


class Authority(NamedTuple):
    """Shared by all plants."""

    low: Vector  # (input) [u]
    high: Vector  # (input) [u]
    strength: Vector  # half the range; if that is unbounded, a recent peak (input) [u]


def allocate_authority(low: np.ndarray, high: np.ndarray) -> Authority:
    """An unbounded input has no strength until it is used."""
    return Authority(low, high, np.where(high - low < UNBOUNDED, (high - low) / 2, 0.0))


@kernel
def follow_strength(authority: Authority, u: Vector) -> None:
    """Update the strength of the unbounded inputs from an action that was applied."""
    for j in range(u.size):
        if authority.high[j] - authority.low[j] >= UNBOUNDED:
            old, used = authority.strength[j], abs(u[j])
            authority.strength[j] = max(
                _FADE * old, min(used, _FASTEST_RISE * old) if old else used
            )


@kernel
def could_be_applied(authority: Authority, u: Matrix) -> bool:
    """Whether no action is more than the range beyond the bounds; the twin of `check_step`."""
    low, high, result = authority.low, authority.high, True
    for k in range(len(u)):
        for j in range(low.size):
            result &= not max(low[j] - u[k, j], u[k, j] - high[j]) > (high[j] - low[j]) * (1 + 1e-9)
    return result
