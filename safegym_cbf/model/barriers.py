"""Barriers: functions h of the state that are non-negative where it is safe."""

import inspect
import keyword
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.symbolic import TIME, state_symbols, trace
from safegym_cbf.model.systems import ControlAffine
from safegym_cbf.portable import Portable

Gains = float | Sequence[float] | None


def parameter_symbol(index: int, derivative: int = 0) -> sympy.Symbol:
    """The symbol of a barrier's `index`-th parameter, or of one of its time derivatives."""
    return sympy.Symbol(f"p{index}_{derivative}", real=True)


def checked_gains(gains: Gains) -> tuple[float, ...] | None:
    """Class-K gains [1/s] as a tuple."""
    if gains is None:
        return None
    values = checks.numbers("gains", gains).ravel().tolist()
    return tuple(checks.positive("Each of the gains", gain) for gain in values)


class Barrier:
    """The safe set {x : h(x) ≥ 0}.

    Args:
        h: takes the symbolic state and returns a SymPy expression, or a list of them that must
            all hold. If it has an argument named `t`, that is the time in seconds. Each of
            `parameters` is passed to it by name.
        gains: the class-K gains [1/s], one number or one for each order. Default: the filter's.
        parameters: numbers or vectors that `set_parameters` can change with no recompiling.
        name: what error messages and `set_parameters` call it.

    >>> wall = Barrier(lambda x, t, gap: x[0] - gap - t / 10, parameters={"gap": 1.0})
    """

    def __init__(
        self,
        h: Callable[..., Any],
        gains: Gains = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        name: str = "",
    ) -> None:
        if not callable(h):
            raise InvalidInputError(f"h must be a function such as `lambda x: 1 - x[0]`, not {h}.")
        self._h = Portable(h)
        self.gains = checked_gains(gains)
        self.name = name
        self.parameters = {
            key: checks.finite(key, value).copy() for key, value in (parameters or {}).items()
        }
        for key, value in self.parameters.items():
            if key == "t" or not key.isidentifier() or keyword.iskeyword(key) or value.ndim > 1:
                raise InvalidInputError(
                    f"The parameter {key!r} must be a number or a vector, under a name other "
                    "than 't' that h can take as an argument."
                )

    def expressions(self, system: ControlAffine) -> list[sympy.Expr]:
        """h in terms of the state, the time and `parameter_symbol`s."""
        self._check_dimensions(system)
        x = state_symbols(system.n_states)
        arguments: dict[str, Any] = {}
        symbols: list[sympy.Symbol] = []
        for key, value in self.parameters.items():
            own = [parameter_symbol(len(symbols) + index) for index in range(value.size)]
            arguments[key] = sympy.ImmutableMatrix(own) if value.ndim else own[0]
            symbols += own
        if "t" in inspect.signature(self._h.function).parameters:
            arguments["t"] = TIME
        return list(trace(repr(self), lambda: self._h(x, **arguments), [*x, TIME, *symbols]))

    def checked_parameter(self, key: str, value: Any) -> np.ndarray:
        """A new value for one of the parameters, as an array."""
        return checks.finite(key, value, self.parameters[key].shape).copy()

    def flat_parameters(self) -> np.ndarray:
        """The parameters' values, in the order of their symbols."""
        return np.concatenate([np.zeros(0), *(value.ravel() for value in self.parameters.values())])

    def _check_dimensions(self, system: ControlAffine) -> None:
        """Refuse a system that this barrier was not meant for."""

    def __repr__(self) -> str:
        values = [f"{key}={value.tolist()}" for key, value in self.parameters.items()]
        return self.name or f"{type(self).__name__}({', '.join(values)})"
