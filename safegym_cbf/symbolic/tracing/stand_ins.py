"""What a user's function sees in place of `numpy`, `math`, `min`, `max` and `float`.

NumPy's protocols miss a list of symbols, as in np.min([a, b]), and np.zeros, which has no symbolic
argument at all. The others know nothing of symbols.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from types import ModuleType
from typing import Any

import numpy as np

from safegym_cbf.symbolic.tracing.arrays import Array, apply, cast, is_symbolic, lift, lift_result

_CONVERTERS = (np.array, np.asarray, np.asanyarray)
_ALLOCATORS = (
    np.zeros,
    np.ones,
    np.empty,
    np.full,
    np.eye,
    np.identity,
    np.zeros_like,
    np.ones_like,
    np.empty_like,
    np.full_like,
)


def library_of(value: Any) -> str:
    """The package that a module, a function or an array is from."""
    if isinstance(value, np.ndarray | np.ufunc):
        return "numpy"
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0]
    is_function = callable(value) and not isinstance(value, type)
    return str(getattr(value, "__module__", "")).partition(".")[0] if is_function else ""


class _Conversion(type):
    """Of a class that stands for a type of number, also as a dtype and in `isinstance`."""

    real: type

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.real)

    def __call__(cls, *given: Any) -> Any:
        return cast(lift(given[0]).item(), cls.real) if is_symbolic(given) else cls.real(*given)


_CONVERSIONS = {
    id(kind): _Conversion(kind.__name__, (), {"real": kind, "dtype": np.dtype(kind)})
    for kind in (float, np.float32, np.float64, np.int32, np.int64)
}


class Use:
    """Makes the stand-ins for one reading of a function, and notes what that did with them.

    Args:
        opens_arrays: let every array of floats take symbols, and not only those from np.zeros
            and its kin.
    """

    def __init__(self, opens_arrays: bool = False) -> None:
        self.opens_arrays, self.has_applied_numpy = opens_arrays, False

    def __call__(self, value: Any) -> Any:
        """The version of `value` that works on symbols, or `value` itself."""
        if value is min or value is max:
            return partial(_extreme, value, f"{value.__name__}imum")
        if isinstance(value, np.ndarray):
            return _opened(value) if self.opens_arrays else value
        is_wrapped = library_of(value) in ("numpy", "math")
        return _StandIn(value, self) if is_wrapped else _CONVERSIONS.get(id(value), value)


def _opened(array: Any) -> Any:
    is_real = isinstance(array, np.ndarray) and array.dtype.kind == "f"
    return array.astype(object).view(Array) if is_real else array


class _StandIn:
    """A module or a function of NumPy or math, which takes symbols wherever it takes numbers."""

    def __init__(self, target: Any, use: Use) -> None:
        self._target, self._use = target, use

    def __getattr__(self, name: str) -> Any:
        return self._use(getattr(self._target, name))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        target = self._target
        if not is_symbolic([*arguments, *options.values()]):
            result = target(*arguments, **options)
            return _opened(result) if target in _ALLOCATORS or self._use.opens_arrays else result
        if target is math.dist:
            return np.linalg.norm(np.subtract(*map(lift, arguments)))
        if target is math.log and len(arguments) == 2:
            return apply("log", arguments[0]) / apply("log", arguments[1])
        if library_of(target) == "math":
            return apply(target.__name__, *arguments)
        self._use.has_applied_numpy = True
        kind = options.pop("dtype", None)
        if target in _CONVERTERS:
            array = lift(np.array(arguments[0], object, ndmin=options.get("ndmin", 0)))
            return cast(array, arguments[1] if len(arguments) > 1 else kind)
        if target is np.block:  # its nested lists are a layout, and no array
            return lift(target(*arguments))
        arrays = (cast(lift(each), kind) if is_symbolic(each) else each for each in arguments)
        return lift_result(target(*arrays, **options))


def _extreme(builtin: Callable[..., Any], name: str, *arguments: Any, **options: Any) -> Any:
    values = list(arguments[0] if len(arguments) == 1 else arguments)
    if options or not is_symbolic(values):
        return builtin(values, **options)
    return reduce(partial(apply, name), values)
