"""Barriers: functions h of the state that are non-negative where it is safe."""

import inspect
import keyword
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import sympy

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.simulator import System
from safegym_cbf.symbolic.symbols import TIME, parameter_symbol, state_symbols
from safegym_cbf.symbolic.tracing.captured import Captured

Gains = float | Sequence[float] | None


def checked_gains(gains: Gains) -> tuple[float, ...] | None:
    """Class-K gains [1/s] as a tuple."""
    if gains is None:
        return None
    values = checks.numbers("gains", gains).ravel().tolist()
    return tuple(checks.positive("Each of the gains", gain) for gain in values)


class Barrier:
    """The safe set {x : h(x) ≥ 0}.

    Args:
        h: takes the state and returns a number, or a list of them that must all hold, by NumPy or
            SymPy. If it has an argument named `t`, that is the time in seconds. Each of
            `parameters` is passed to it by name. Other variables keep their present values.
        gains: the class-K gains [1/s], one number or one for each order. Default: the filter's.
        parameters: numbers, vectors or matrices that can change with no recompiling.
        name: what error messages and `set_parameters` call it.
        priority: where barriers cannot all be kept, one with a higher number is given up last.

    >>> wall = Barrier(lambda x, t, gap: x[0] - gap - t / 10, parameters={"gap": 1.0})
    """

    # The parameters that a scene's "velocity" is the rate of.
    _places: tuple[str, ...] = ("center", "position")
    # Whether h is defined everywhere, and has no kink that must be split.
    _is_plain = False

    def __init__(
        self,
        h: Callable[..., Any],
        gains: Gains = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        name: str = "",
        priority: int = 0,
    ) -> None:
        if not callable(h):
            raise InvalidInputError(f"h must be a function such as `lambda x: 1 - x[0]`, not {h}.")
        self._h = Captured(h)
        self.gains = checked_gains(gains)
        self.name = name
        if not isinstance(priority, Integral):
            raise InvalidInputError(f"priority must be a whole number, not {priority!r}.")
        self.priority: int = int(priority)
        self.parameters: dict[str, np.ndarray] = {
            key: checks.finite(key, value).copy() for key, value in (parameters or {}).items()
        }
        for key, value in self.parameters.items():
            if key == "t" or not key.isidentifier() or keyword.iskeyword(key) or value.ndim > 2:
                raise InvalidInputError(
                    f"The parameter {key!r} must be a number, a vector or a matrix, under a name "
                    "other than 't' that h can take as an argument."
                )

    def expressions(self, system: System) -> list[sympy.Expr]:
        """h in terms of the state, the time and `parameter_symbol`s."""
        self._check_dimensions(system)
        x = state_symbols(system.n_states)
        arguments: dict[str, Any] = {}
        symbols: list[sympy.Symbol] = []
        for key, value in self.parameters.items():
            own = [parameter_symbol(len(symbols) + index) for index in range(value.size)]
            shape = (*value.shape, 1)[:2]
            arguments[key] = sympy.ImmutableMatrix(*shape, own) if value.ndim else own[0]
            symbols += own
        if "t" in inspect.signature(self._h.function).parameters:
            arguments["t"] = TIME
        return list(self._h.trace(repr(self), x, arguments, [TIME]))

    def checked_parameter(self, key: str, value: Any) -> np.ndarray:
        """A new value for one of the parameters, as an array."""
        return checks.finite(key, value, self.parameters[key].shape).copy()

    def flat_parameters(self) -> np.ndarray:
        """The parameters' values, in the order of their symbols."""
        return np.concatenate([np.zeros(0), *(value.ravel() for value in self.parameters.values())])

    def columns(self) -> dict[str, slice]:
        """Where each parameter lies among `flat_parameters`."""
        ends = np.cumsum([value.size for value in self.parameters.values()]).tolist()
        return dict(zip(self.parameters, map(slice, [0, *ends], ends), strict=False))

    def rates_for(self, velocity: Any) -> dict[str, Any]:
        """The parameters' rates, if it moves as a whole."""
        return {key: velocity for key in self._places if key in self.parameters}

    def form(self, system: System) -> tuple[Any, ...]:
        """What is the same for two barriers exactly if they differ only in their parameters."""
        shapes = tuple((key, value.shape) for key, value in self.parameters.items())
        return tuple(self.expressions(system)), shapes, self.gains, self.name, self.priority

    def is_plain(self) -> bool:
        """Whether h is known to need no splitting, and to be defined everywhere."""
        return self._is_plain

    def _check_dimensions(self, system: System) -> None:
        """Refuse a system that this barrier was not meant for."""

    def __repr__(self) -> str:
        values = [f"{key}={value.tolist()}" for key, value in self.parameters.items()]
        return self.name or f"{type(self).__name__}({', '.join(values)})"
