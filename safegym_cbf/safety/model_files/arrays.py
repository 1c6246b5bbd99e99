"""Finding what is wrong with an array that was read from a file."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Span(NamedTuple):
    """The values that an array may hold."""

    low: float = -math.inf
    high: float = math.inf
    is_whole: bool = False
    is_finite: bool = True


ANY = Span()
NOT_NEGATIVE = Span(0.0)
POSITIVE = Span(math.ulp(0.0))
COUNT = Span(0, 2**53, is_whole=True)  # beyond it, a float cannot count


def find_fault(
    name: str, array: np.ndarray, shape: Sequence[int | None] | None = None, span: Span = ANY
) -> str | None:
    """Half a sentence on the first fault, if there is one. None in `shape` is any length."""
    if array.dtype.kind not in "fiu":
        return f"{name} holds {array.dtype.name}, not real numbers"
    if shape is not None and (
        array.ndim != len(shape)
        or any(want not in (None, got) for want, got in zip(shape, array.shape, strict=True))
    ):
        return f"{name} has shape {array.shape}, not {tuple(shape)}".replace("None", "any")
    values = array.astype(float).ravel()
    if span.is_finite and not np.isfinite(values).all():
        return f"{name} holds non-finite numbers (NaN or infinity)"
    is_wrong = (values < span.low) | (values > span.high)
    if span.is_whole:
        is_wrong |= values != np.floor(values)
    if is_wrong.any():
        kind = "a whole number" if span.is_whole else "a number"
        low = "above 0" if span.low == POSITIVE.low else f"{span.low:g}"
        return f"{name} holds {values[is_wrong][0]:g}, not {kind} from {low} to {span.high:g}"
    return None
