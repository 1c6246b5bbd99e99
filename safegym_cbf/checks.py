"""Checks of arguments, with messages that name the argument and the mend."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from safegym_cbf.errors import InvalidInputError


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a float if it is finite and above zero (or zero, if allowed)."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or value < 0 or (value == 0 and not or_zero):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise InvalidInputError(f"{name} must be {kind}, not {value!r}.")
    return float(value)


def count(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int if it is a whole number, `least` or more."""
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise InvalidInputError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def numbers(name: str, value: Any) -> np.ndarray:
    """Return `value` as a C-ordered float64 array, without a copy where it is one already."""
    try:
        return np.asarray(value, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"{name} must be an array of numbers, not {value!r}.") from error


def finite(name: str, value: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Return `value` as a float64 array if it has the shape given and no NaN or infinity."""
    array = numbers(name, value)
    if shape is not None and array.shape != shape:
        raise InvalidInputError(f"{name} must have shape {shape}, but has shape {array.shape}.")
    if not np.isfinite(array).all():
        raise InvalidInputError(f"{name} must be finite, but holds NaN or infinity: {array}.")
    return array
