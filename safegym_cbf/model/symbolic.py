"""Turning a user's function into SymPy expressions."""

from collections.abc import Callable, Iterable
from typing import Any

import sympy

from safegym_cbf.errors import InvalidInputError

TIME = sympy.Symbol("t", real=True)


def state_symbols(n_states: int) -> sympy.ImmutableMatrix:
    """The column (x0, x1, …) that models and barriers are written in."""
    return sympy.ImmutableMatrix(sympy.symbols(f"x:{n_states}", real=True))


def trace(label: str, build: Callable[[], Any], allowed: Iterable[sympy.Symbol]) -> sympy.Matrix:
    """Call `build` and return its value as a matrix that holds only the symbols allowed."""
    try:
        value = build()
        if isinstance(value, sympy.core.relational.Relational):
            raise InvalidInputError(
                f"{label} must return real expressions: 1 - x[0], not x[0] <= 1."
            )
        is_scalar = not hasattr(value, "__len__")
        matrix = sympy.ImmutableMatrix([sympy.sympify(value, strict=True)] if is_scalar else value)
    except InvalidInputError:
        raise
    except IndexError as error:
        raise InvalidInputError(
            f"{label} reads a state that the system does not have: a mismatch of dimensions. "
            "Check its indices against n_states."
        ) from error
    except (TypeError, ValueError, AttributeError) as error:
        raise InvalidInputError(
            f"{label} cannot be evaluated on SymPy symbols ({error}). Write it with SymPy's "
            "functions (sympy.sin, sympy.Piecewise), not NumPy's, math's or `if`."
        ) from error
    if (
        not len(matrix)
        or not all(isinstance(entry, sympy.Expr) for entry in matrix)
        or matrix.has(sympy.I)
    ):
        raise InvalidInputError(
            f"{label} must return real expressions, such as 1 - x[0] for x[0] <= 1, not {value}."
        )
    if unknown := matrix.free_symbols - set(allowed):
        raise InvalidInputError(
            f"{label} holds the free symbols {sorted(map(str, unknown))}; replace them by numbers."
        )
    if matrix.has(sympy.nan, sympy.zoo) or any(entry.is_infinite for entry in matrix):
        raise InvalidInputError(f"{label} is not finite: {matrix.tolist()}.")
    return matrix
