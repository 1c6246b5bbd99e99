"""Numbers and arrays that hold SymPy expressions, and that NumPy's functions accept."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sympy
from numpy.lib.mixins import NDArrayOperatorsMixin

from safegym_cbf.model.tracing.branches import decide
from safegym_cbf.model.tracing.operations import ARITHMETIC, as_condition, operate


class _Dispatching:
    """Answers NumPy's two protocols for foreign arrays."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (target,) = options.pop("out", (None,))
        if ufunc.signature:  # a product of matrices, which NumPy builds from + and *
            result = lift(ufunc(*map(_plain, inputs)))
        else:
            kept = {key: options[key] for key in ("axis", "keepdims") if key in options}
            result = apply(ufunc.__name__, *inputs, method=method, **kept)
        if isinstance(target, np.ndarray) and target.dtype == object:
            target[...] = result
            return target
        return result

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        own = _OWN_VERSIONS.get(function) or getattr(function, "_implementation", None)
        if own is None:
            return NotImplemented
        arrays = [_plain(a).view(Array) if isinstance(a, Scalar) else a for a in arguments]
        return lift_result(own(*arrays, **options))


class Scalar(_Dispatching, NDArrayOperatorsMixin):
    """One expression. SymPy's functions accept it too."""

    _op_priority = 100.0  # SymPy leaves mixed arithmetic to this class
    __hash__ = object.__hash__

    def __init__(self, expression: sympy.Basic) -> None:
        self._expression = expression

    def _sympy_(self) -> sympy.Basic:
        return self._expression

    def __bool__(self) -> bool:
        return decide(as_condition(self._expression))

    def __float__(self) -> float:
        return float(self._expression)

    def item(self) -> "Scalar":
        """As for NumPy's scalars."""
        return self

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # On a plain array of objects, np.sin calls each entry's `sin`.
        if name in ARITHMETIC:
            return partial(apply, name, self)
        raise AttributeError(f"a symbolic number has no {name!r}")


class Array(_Dispatching, np.ndarray):
    """An array of `Scalar`s and plain numbers."""

    _op_priority = Scalar._op_priority

    def astype(self, *_: Any, **__: Any) -> "Array":
        """The entries stay symbolic."""
        return self.copy()


def _plain(value: Any) -> np.ndarray:
    return np.asarray(value, object)


def _expression(entry: Any) -> sympy.Basic:
    while isinstance(entry, np.ndarray | np.generic):
        entry = entry.item()
    return sympy.sympify(entry, strict=True)


def is_symbolic(value: Any) -> bool:
    """Whether a value is symbolic, or is a list or an array with such an entry."""
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    if isinstance(value, np.ndarray):
        return value.dtype == object
    return isinstance(value, Scalar | sympy.Basic | sympy.MatrixBase)


def lift(value: Any) -> Any:
    """A `Scalar` or an `Array` for what is symbolic and has a shape; all else is left as it is."""
    if isinstance(value, Array) and value.ndim:
        return value
    if not is_symbolic(value):
        return value
    try:
        entries = np.frompyfunc(lambda entry: Scalar(_expression(entry)), 1, 1)(_plain(value))
    except ValueError:  # a ragged list, as for np.hstack
        return type(value)(map(lift, value))
    return entries.view(Array) if isinstance(entries, np.ndarray) else entries


def lift_result(value: Any) -> Any:
    """`lift`, for a function that may return several arrays."""
    return type(value)(map(lift, value)) if type(value) in (list, tuple) else lift(value)


def apply(name: str, *operands: Any, method: str = "__call__", **options: Any) -> Any:
    """The elementwise function of that name, or its `reduce`, `accumulate` or `outer`."""

    def on_entries(*entries: Any) -> sympy.Basic:
        return operate(name, *map(_expression, entries))

    ufunc = np.frompyfunc(
        on_entries, len(operands) if method == "__call__" else 2, 1, identity=None
    )
    return lift(getattr(ufunc, method)(*map(_plain, operands), **options))


def _matrix(array: Any) -> sympy.Matrix:
    return sympy.Matrix(np.frompyfunc(_expression, 1, 1)(_plain(array)))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x, over = lift(x), {"axis": axis, "keepdims": keepdims}
    if ord is not None and axis is None and x.ndim > 1 and ord != "fro":
        raise TypeError("of a matrix's norms, only the default has a symbolic form")
    if ord in (None, 2, "fro"):
        return np.sqrt(np.sum(x**2, **over))
    if np.isinf(ord):
        return (np.max if ord > 0 else np.min)(abs(x), **over)
    return np.sum(abs(x) ** ord, **over) ** (1 / ord)


def _solve(a: Any, b: Any) -> Any:
    return _plain(_matrix(a).LUsolve(_matrix(b))).reshape(np.shape(b))


def _interp(x: Any, points: Any, values: Any) -> Any:
    slopes, result = np.diff(values) / np.diff(points), values[-1] + 0 * x
    for k in reversed(range(len(slopes))):
        result = apply("where", x < points[k + 1], values[k] + slopes[k] * (x - points[k]), result)
    return apply("where", x < points[0], values[0], result)


# NumPy's own would ask for the truth or the float of an entry.
_OWN_VERSIONS: dict[Any, Callable[..., Any]] = {
    np.where: partial(apply, "where"),
    np.interp: _interp,
    np.dot: lambda a, b: np.dot(_plain(a), _plain(b)),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a), dtype=int)),
    np.linalg.det: lambda a: _matrix(a).det(method="berkowitz"),
}
