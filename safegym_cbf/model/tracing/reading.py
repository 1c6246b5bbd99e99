"""Reading a user's function, with its vectors as SymPy columns or else as NumPy arrays."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import sympy

from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.model.numeric import agree
from safegym_cbf.model.tracing.arrays import Scalar, lift
from safegym_cbf.model.tracing.branches import explore
from safegym_cbf.model.tracing.closures import rebound
from safegym_cbf.model.tracing.operations import is_condition
from safegym_cbf.model.tracing.stand_ins import is_from_numpy, stand_in

_UNREADABLE = (TypeError, ValueError, AttributeError, IndexError, NotImplementedError)


def _entries(label: str, value: Any) -> Any:
    """Nested lists of SymPy objects. Text never reaches SymPy, which would run it as Python."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, sympy.MatrixBase):
        return value
    if isinstance(value, str | bytes):
        with suppress(ValueError):
            return sympy.Float(float(value))
        raise InvalidInputError(f"{label} returns the text {value!r}; write it as an expression.")
    if not isinstance(value, Scalar) and hasattr(value, "__len__"):
        return [_entries(label, entry) for entry in value]
    entry = sympy.sympify(value, strict=True)
    if is_condition(entry):
        raise InvalidInputError(f"{label} must return real expressions: 1 - x[0], not x[0] <= 1.")
    return entry


def _as_matrix(label: str, value: Any) -> sympy.Matrix:
    entries = _entries(label, value)
    is_scalar = not isinstance(entries, list | sympy.MatrixBase)
    return sympy.ImmutableMatrix([entries] if is_scalar else entries)


def _as_array(value: sympy.Basic) -> Any:
    is_vector = isinstance(value, sympy.MatrixBase) and value.cols == 1
    return lift(list(value) if is_vector else value)


def _uses_numpy(function: Callable[..., Any]) -> bool:
    seen: list[Any] = []

    def note(value: Any) -> Any:
        seen.append(value)
        return value

    rebound(function, note)
    return any(map(is_from_numpy, seen))


def _read(label: str, function: Callable[..., Any], given: Any, named: Any) -> sympy.Matrix:
    def as_numpy() -> sympy.Matrix:
        arrays = {name: _as_array(value) for name, value in named.items()}
        return _as_matrix(label, rebound(function, stand_in)(_as_array(given), **arrays))

    try:
        first = _as_matrix(label, function(given, **named))
    except InvalidInputError:
        raise
    except _UNREADABLE:
        return explore(as_numpy)
    try:
        second = explore(as_numpy) if _uses_numpy(function) else first
    except _UNREADABLE:
        return first
    # A slice of a SymPy column is a list, on which + joins and * repeats, and np.array(x) is 2-D.
    was_broadcast = second.cols == 1 < min(first.shape)
    if was_broadcast or (first.shape == second.shape and not agree(first, second)):
        warnings.warn(
            f"{label} is {second.tolist()} if x is a NumPy array, and {first.tolist()} if it is a "
            "SymPy matrix. NumPy's reading is used; for the other, write it with no NumPy.",
            SafetyWarning,
            stacklevel=2,
        )
        return second
    return first


def trace(
    label: str,
    function: Callable[..., Any],
    given: Any,
    named: Mapping[str, Any] | None = None,
    others: Sequence[sympy.Symbol] = (),
) -> sympy.Matrix:
    """`function(given, **named)`, as a matrix that holds no symbols but theirs and `others`."""
    named = named or {}
    try:
        matrix = _read(label, function, given, named)
    except InvalidInputError:
        raise
    except IndexError as error:
        raise InvalidInputError(
            f"{label} reads a state that the system does not have: a mismatch of dimensions. "
            "Check its indices against n_states."
        ) from error
    except _UNREADABLE as error:
        raise InvalidInputError(
            f"{label} cannot be evaluated on symbols ({error}). Write it with NumPy's or SymPy's "
            "functions, and keep the state from being made into plain numbers."
        ) from error
    if (
        not len(matrix)
        or not all(isinstance(entry, sympy.Expr) for entry in matrix)
        or matrix.has(sympy.I)
    ):
        raise InvalidInputError(
            f"{label} must return real expressions, such as 1 - x[0] for x[0] <= 1, "
            f"not {matrix.tolist()}."
        )
    if unknown := matrix.free_symbols - sympy.Tuple(given, *named.values(), *others).free_symbols:
        raise InvalidInputError(
            f"{label} holds the free symbols {sorted(map(str, unknown))}; replace them by numbers."
        )
    if matrix.has(sympy.nan, sympy.zoo) or any(entry.is_infinite for entry in matrix):
        raise InvalidInputError(f"{label} is not finite: {matrix.tolist()}.")
    return matrix
