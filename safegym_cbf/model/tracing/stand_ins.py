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

from safegym_cbf.model.tracing.arrays import Array, apply, is_symbolic, lift, lift_result

_CONVERTERS = (np.array, np.asarray, np.asanyarray)
_ALLOCATORS = (np.zeros, np.ones, np.empty, np.full, np.eye, np.identity, np.zeros_like)


def _library_of(value: Any) -> str:
    if isinstance(value, np.ndarray | np.ufunc):
        return "numpy"
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0]
    is_function = callable(value) and not isinstance(value, type)
    return str(getattr(value, "__module__", "")).partition(".")[0] if is_function else ""


def is_from_numpy(value: Any) -> bool:
    """Whether a value is NumPy itself, one of its functions or an array."""
    return _library_of(value) == "numpy"


class _FloatType(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float)

    def __call__(cls, value: Any = 0.0) -> Any:
        return lift(value).item() if is_symbolic(value) else float(value)


class _Float(metaclass=_FloatType):
    dtype = np.dtype(float)  # for dtype=float


class _StandIn:
    """A module or a function of NumPy or math, which takes symbols wherever it takes numbers."""

    def __init__(self, target: Any) -> None:
        self._target = target

    def __getattr__(self, name: str) -> Any:
        return stand_in(getattr(self._target, name))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        target = self._target
        if not is_symbolic(arguments):
            result = target(*arguments, **options)
            is_room = target in _ALLOCATORS and result.dtype.kind == "f"
            return result.astype(object).view(Array) if is_room else result
        if target in _CONVERTERS:
            return lift(np.array(arguments[0], object, ndmin=options.get("ndmin", 0)))
        if target is math.dist:
            return np.linalg.norm(np.subtract(*map(lift, arguments)))
        if target is math.log and len(arguments) == 2:
            return apply("log", arguments[0]) / apply("log", arguments[1])
        if _library_of(target) == "math":
            return apply(target.__name__, *arguments)
        options.pop("dtype", None)
        if target is np.block:  # its nested lists are a layout, and no array
            return lift(target(*arguments))
        return lift_result(target(*map(lift, arguments), **options))


def _extreme(builtin: Callable[..., Any], name: str, *arguments: Any, **options: Any) -> Any:
    values = list(arguments[0] if len(arguments) == 1 else arguments)
    if options or not is_symbolic(values):
        return builtin(values, **options)
    return reduce(partial(apply, name), values)


def stand_in(value: Any) -> Any:
    """The version of `value` that works on symbols, or `value` itself."""
    if value is min or value is max:
        return partial(_extreme, value, f"{value.__name__}imum")
    if value is float:
        return _Float
    is_wrapped = _library_of(value) in ("numpy", "math") and not isinstance(value, np.ndarray)
    return _StandIn(value) if is_wrapped else value
