"""What a user's function gives on plain numbers, as the truth that its readings are held to."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.symbolic.numeric import evaluate, free_symbols

_POINTS = 48
_SIZES = (-3.0, 3.0)  # powers of ten, for half of the points; the others are of order one
# Two values are the same if they differ by less than this share of them, plus what this share of
# the arguments changes. That allows for single precision, for terms that cancel, and for a step.
_ROUNDING = 1e-5


def is_ours(function: Callable[..., Any]) -> bool:
    """Whether it is one of the library's shapes, which its tests hold to their formulas."""
    return str(getattr(function, "__module__", "")).partition(".")[0] == __name__.partition(".")[0]


class Samples:
    """A function's values at seeded arguments, where it gives plain numbers for them.

    Attributes:
        error: what it raised, if it raised everywhere.
    """

    def __init__(self, function: Callable[..., Any], given: Any, named: Mapping[str, Any]) -> None:
        self.function, self._symbols = function, free_symbols(given, *named.values())
        rng, shape = np.random.default_rng(0), (len(self._symbols), _POINTS)
        self._points = rng.standard_normal(shape)
        self._points[:, 1::2] *= 10 ** rng.uniform(*_SIZES, _POINTS // 2)
        self._nudges = _ROUNDING * rng.standard_normal(shape)
        self._values: dict[int, np.ndarray] = {}
        self._given, errors, self._is_single = given, [], False
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for k in range(0 if is_ours(function) else _POINTS):
                try:
                    arguments = {name: self._at(k, value) for name, value in named.items()}
                    value = np.array(function(self._at(k, given), **arguments))
                except Exception as error:  # such as a root of a negative number
                    errors.append(error)
                    continue
                if value.dtype.kind == "O":  # SymPy's numbers
                    break
                self._is_single |= value.dtype == np.float32
                if value.dtype.kind in "fiub":
                    self._values[k] = value.astype(float).ravel()
        self.error = errors[0] if len(errors) == _POINTS else None
        self.are_known = bool(self._values)
        self.size = max(map(len, self._values.values()), default=0)

    def _at(self, k: int, symbols: Any) -> Any:
        if not isinstance(symbols, sympy.MatrixBase):
            return self._points[self._symbols.index(symbols), k]
        entries = self._points[[self._symbols.index(symbol) for symbol in symbols], k]
        return entries if symbols.cols == 1 else entries.reshape(symbols.shape)

    def difference(self, matrix: sympy.Matrix) -> str:
        """Both values at a point where `matrix` is not the function; empty if there is none."""
        if not self._values or not set(free_symbols(*matrix)) <= set(self._symbols):
            return ""
        try:
            found, *nearby = (
                evaluate(self._symbols, list(matrix), self._points * (1 + side * self._nudges)).T
                for side in (0, -1, 1)
            )
        except (InvalidInputError, TypeError, ValueError, AttributeError):
            return ""  # it cannot be compiled either, which is reported then
        with np.errstate(all="ignore"):
            slack = _ROUNDING * abs(found) + sum(abs(other - found) for other in nearby)
            slack += _ROUNDING**2 * np.nan_to_num(abs(found[::2]), posinf=0).mean(axis=0)
            if self._is_single:  # its constants are rounded too
                slack += _ROUNDING * max(map(abs, map(float, matrix.atoms(sympy.Float))), default=0)
            for k, value in self._values.items():
                if value.shape != found[k].shape or (abs(value - found[k]) > slack[k]).any():
                    at, plain, compiled = (
                        np.array2string(np.asarray(each), precision=4, separator=", ")
                        for each in (self._at(k, self._given), value, found[k])
                    )
                    return f"at {at} it gives {plain} on plain numbers, and {compiled} on symbols"
        return ""
