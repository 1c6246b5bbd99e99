"""SymPy expressions as functions of NumPy arrays or torch tensors.

The code is the compiled filter's, with another `math`, so whatever that accepts works here.
"""

import importlib
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy

from safegym_cbf.symbolic.printing import Printer, assign, indent
from safegym_cbf.symbolic.symbols import parts_of

_SAMPLES = 512
_SIZES = (-6.0, 9.0)  # powers of ten that a state may have, in whatever unit
_ROUNDING = 1e-9  # relative; far above that of doubles, for terms that nearly cancel


class _ArrayPrinter(Printer):
    def choice(self, condition: str, yes: str, no: str) -> str:
        return f"math.where({condition}, {yes}, {no})"

    def _fold(self, name: str, node: sympy.Basic) -> str:
        return str(reduce(lambda a, b: f"math.{name}({a}, {b})", map(self._print, node.args)))

    def _print_Min(self, node: sympy.Basic) -> str:
        return self._fold("minimum", node)

    def _print_Max(self, node: sympy.Basic) -> str:
        return self._fold("maximum", node)

    def _print_And(self, node: sympy.Basic) -> str:
        return self._fold("logical_and", node)

    def _print_Or(self, node: sympy.Basic) -> str:
        return self._fold("logical_or", node)

    def _print_Not(self, node: sympy.Basic) -> str:
        return f"math.logical_not({self._print(node.args[0])})"

    def _print_sign(self, node: sympy.Basic) -> str:
        return f"math.sign({self._print(node.args[0])})"

    def _print_Floor(self, floor: sympy.Expr) -> str:
        return f"math.floor({self._print(floor.args[0])})"


class _NumpyMath:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # such as the hooks that pickle asks for
            raise AttributeError(name)
        library = np if hasattr(np, name) else importlib.import_module("scipy.special")
        found = vars(self)[name] = getattr(library, "gammaln" if name == "lgamma" else name)
        return found


class _TorchMath:
    def __getattr__(self, name: str) -> Any:
        import torch

        def gamma(x: Any) -> Any:
            return torch.lgamma(x).exp() * torch.where((x < 0) & (x.floor() % 2 == 1), -1, 1)

        def on_tensors(function: Any, *values: Any) -> Any:
            typed = (
                v
                if torch.is_tensor(v)
                else torch.from_numpy(np.array(v + 0.0 if type(v) is int else v))
                for v in values
            )
            return function(*typed)

        found = gamma if name == "gamma" else getattr(torch, name)
        return partial(on_tensors, found) if callable(found) else found


class _Selection(NamedTuple):
    """The twin of `compiled.selection`."""

    math: Any

    def best(self, keys: tuple[Any, ...]) -> Any:
        top, place = keys[0], 0
        for k, key in enumerate(keys[1:], 1):
            wins = (key > top) | (top != top)
            top, place = self.math.where(wins, key, top), self.math.where(wins, k, place)
        return place

    def pick(self, place: Any, values: tuple[Any, ...]) -> Any:
        result = values[0]
        for k, value in enumerate(values[1:], 1):
            result = self.math.where(place == k, value, result)
        return result


@cache
def array_function(
    symbols: tuple[sympy.Symbol, ...], expressions: tuple[sympy.Expr, ...], library: str = "numpy"
) -> Callable[..., list[Any]]:
    """A function with an argument for each symbol, for "numpy" or "torch"."""
    targets = {f"value{index}": expression for index, expression in enumerate(expressions)}
    body = [*assign(targets, _ArrayPrinter), f"return [{', '.join(targets)}]"]
    math = _TorchMath() if library == "torch" else _NumpyMath()
    scope: dict[str, Any] = {"math": math, "selection": _Selection(math)}
    exec("\n".join([f"def evaluate({', '.join(map(str, symbols))}):", *indent(body)]), scope)
    return scope["evaluate"]


def evaluate(
    symbols: Sequence[sympy.Symbol], expressions: Sequence[sympy.Expr], points: np.ndarray
) -> np.ndarray:
    """The expressions at `points` (symbol, point), as (expression, point); NaN where undefined."""
    with np.errstate(all="ignore"):
        values = array_function(tuple(symbols), tuple(expressions))(*points)
    return np.array([np.broadcast_to(value, points.shape[1:]) for value in values], float)


def sample_points(size: int) -> np.ndarray:
    """Seeded points (symbol, point) at which to try an expression out, whatever its units.

    In half of them all symbols are of one size, and in the rest each has its own.
    """
    rng = np.random.default_rng(0)
    sizes = rng.uniform(*_SIZES, (size, _SAMPLES))
    sizes[:, ::2] = rng.uniform(*_SIZES, _SAMPLES // 2)
    sizes[:, ::4] = rng.uniform(-1, 1, _SAMPLES // 4)  # most users' units are SI
    return rng.standard_normal((size, _SAMPLES)) * 10**sizes


def free_symbols(*expressions: sympy.Basic) -> list[sympy.Symbol]:
    """The symbols in some expressions, in a fixed order."""
    return sorted((part for part in parts_of(*expressions) if part.is_Symbol), key=str)


def is_at_least(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """first ≥ second, but for rounding; False where either is NaN."""
    with np.errstate(all="ignore"):
        return (first >= second) | (
            second - first <= _ROUNDING * np.minimum(*np.abs([first, second]))
        )


def agree(first: sympy.Matrix, second: sympy.Matrix) -> bool:
    """Whether two matrices are the same function, as far as samples can tell."""
    if first == second:
        return True
    symbols = free_symbols(*first, *second)
    points = np.random.default_rng(0).standard_normal((len(symbols), _SAMPLES))
    one, other = (evaluate(symbols, list(matrix), points) for matrix in (first, second))
    return bool(np.isclose(one, other, rtol=1e-6, atol=0, equal_nan=True).mean(axis=1).min() > 0.99)
