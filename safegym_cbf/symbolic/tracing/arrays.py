"""Numbers and arrays that hold SymPy expressions, and that NumPy's functions accept."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sympy
from numpy.lib.mixins import NDArrayOperatorsMixin

from safegym_cbf.symbolic.tracing.branches import decide
from safegym_cbf.symbolic.tracing.operations import ARITHMETIC, as_condition, operate

_AXES = ("axis", "keepdims")


class _Dispatching:
    """Answers NumPy's two protocols for foreign arrays."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (target,) = options.pop("out", (None,))
        if ufunc.signature:  # a product of matrices, which NumPy builds from + and *
            result = lift(ufunc(*map(_plain, inputs)))
        else:
            result = _with_keywords(ufunc, method, inputs, target, options)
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


def _with_keywords(ufunc: Any, method: str, inputs: Any, target: Any, options: Any) -> Any:
    """A ufunc's result with its `where`, `initial` and `dtype`; any other keyword is refused."""
    name, where, initial = ufunc.__name__, options.pop("where", True), options.pop("initial", None)
    kind, over = options.pop("dtype", None), {k: options.pop(k) for k in _AXES if k in options}
    if unknown := options.keys() - {"casting", "order", "subok"}:
        raise TypeError(f"np.{name} has no symbolic form with {unknown.pop()}=")
    inputs = [cast(each, kind) for each in inputs]
    initial = None if initial is np._NoValue else initial
    if method == "reduce" and where is not True:
        neutral = initial if ufunc.identity is None else ufunc.identity
        inputs = [apply("where", where, *inputs, neutral)]
    result = apply(name, *inputs, method=method, **over)
    if method == "reduce":
        return result if initial is None else apply(name, result, initial)
    if where is not True and target is None:
        raise TypeError(f"np.{name} leaves entries undefined with where= and no out=")
    return result if where is True else apply("where", where, result, target)


def cast(value: Any, kind: Any) -> Any:
    """What a conversion to a NumPy type does to real numbers. A narrower float rounds, at most."""
    letter = "O" if kind is None else np.dtype(kind).kind
    if letter not in "Ofiub":
        raise TypeError(f"a conversion to {np.dtype(kind)} has no symbolic form")
    if letter == "b":
        return apply("not_equal", value, 0)
    return apply("trunc", value) if letter in "iu" else value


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
        if not self._expression.is_number:
            raise TypeError("a value that depends on the state is needed there as a plain number")
        return float(self._expression)

    def __index__(self) -> int:
        if not self._expression.is_Integer:
            raise TypeError(
                "a value that depends on the state is used as an index or a plain int; use "
                "np.trunc to round it, or np.interp or np.where for a table"
            )
        return int(self._expression)

    def __round__(self, decimals: int | None = None) -> "Scalar":
        return _round(self, decimals or 0)

    def astype(self, kind: Any) -> "Scalar":
        """As for NumPy's scalars."""
        return cast(self, kind)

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

    def astype(self, dtype: Any, *_: Any, **__: Any) -> "Array":
        """The entries stay symbolic."""
        return cast(self.copy(), dtype)

    def round(self, decimals: Any = 0, *_: Any, **__: Any) -> Any:
        """As `np.round`."""
        return _round(self, decimals)

    def mean(self, *arguments: Any, **options: Any) -> Any:
        """As `np.mean`."""
        return _mean(self, *arguments, **options)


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


def _round(a: Any, decimals: int = 0, out: None = None) -> Any:
    return apply("rint", a * 10**decimals) / 10**decimals


def _mean(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: None = None,
    keepdims: bool = False,
    *,
    where: Any = True,
) -> Any:
    over = {"axis": axis, "keepdims": keepdims, "where": where}
    return np.sum(lift(a), dtype=dtype, **over) / np.sum(lift(np.ones(np.shape(a), object)), **over)


def _interp(x: Any, points: Any, values: Any, left: Any = None, right: Any = None) -> Any:
    slopes, result = np.diff(values) / np.diff(points), values[-1] + 0 * x
    for k in reversed(range(len(slopes))):
        result = apply("where", x < points[k + 1], values[k] + slopes[k] * (x - points[k]), result)
    result = result if right is None else apply("where", x > points[-1], right, result)
    return apply("where", x < points[0], values[0] if left is None else left, result)


# NumPy's own would ask for the truth or the float of an entry.
_OWN_VERSIONS: dict[Any, Callable[..., Any]] = {
    np.where: partial(apply, "where"),
    np.interp: _interp,
    np.round: _round,
    np.around: _round,
    np.mean: _mean,
    np.dot: lambda a, b: np.dot(_plain(a), _plain(b)),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a), dtype=int)),
    np.linalg.det: lambda a: _matrix(a).det(method="berkowitz"),
}
