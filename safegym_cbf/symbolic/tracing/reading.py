"""Reading a user's function, with its vectors as SymPy columns or else as NumPy arrays."""

import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.symbolic.numeric import agree
from safegym_cbf.symbolic.tracing.arrays import Scalar, lift
from safegym_cbf.symbolic.tracing.branches import explore
from safegym_cbf.symbolic.tracing.closures import is_installed, rebound, rebound_deeply
from safegym_cbf.symbolic.tracing.operations import is_condition
from safegym_cbf.symbolic.tracing.samples import Samples, is_ours
from safegym_cbf.symbolic.tracing.stand_ins import Use, library_of

_UNREADABLE = (TypeError, ValueError, AttributeError, LookupError, RuntimeError)
Shape = tuple[int, ...]
_PACKAGE = str(Path(__file__).parents[2] / "_")[:-1]
_SYMPY_IS_USED = (
    "SymPy's reading is used, in which + joins two slices; to add them, write np.add, and to join "
    "them, write [*a, *b]"
)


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


def _mentions(function: Callable[..., Any]) -> set[str]:
    """The packages whose modules, functions or arrays it reads."""
    seen: set[str] = set()

    def note(value: Any) -> Any:
        seen.add(library_of(value))
        return value

    rebound(function, note)
    return seen


class _Slice(list):
    """What SymPy gives for x[a:b]. Nobody who writes 2 * x[:2] means its entries twice."""

    idioms: set[str]

    def __mul__(self, times: Any) -> Any:
        self.idioms.add("repeats")
        return list(self) * times

    __rmul__ = __mul__


def _sympy_idioms(function: Callable[..., Any], given: Any, named: Any) -> set[str]:
    """Whether it "slices" a SymPy column, "repeats" a slice, or "transposes" the column."""
    idioms: set[str] = set()

    class Column(sympy.ImmutableMatrix):
        def __getitem__(self, key: Any) -> Any:
            if isinstance(found := super().__getitem__(key), list):
                idioms.add("slices")
                found = _Slice(found)
                found.idioms = idioms
            return found

        @property
        def T(self) -> Any:
            idioms.add("transposes")
            return self.transpose()

    with suppress(*_UNREADABLE):
        if isinstance(given, sympy.MatrixBase) and not is_ours(function):
            function(Column(list(given)), **named)
    return idioms


def _as_numpy(
    label: str, function: Callable[..., Any], given: Any, named: Any
) -> tuple[sympy.Matrix, bool]:
    """The reading with vectors as NumPy arrays, and whether a function of NumPy's got one.

    Each attempt copies more of the user's code and data, so that it can take symbols.
    """

    def read(rebind: Callable[..., Any], use: Use) -> sympy.Matrix:
        arrays = {name: _as_array(value) for name, value in named.items()}
        return _as_matrix(label, rebind(function, use)(_as_array(given), **arrays))

    errors = []
    for rebind, use in ((rebound, Use()), (rebound_deeply, Use()), (rebound_deeply, Use(True))):
        try:
            return explore(partial(read, rebind, use)), use.has_applied_numpy
        except InvalidInputError:
            raise
        except _UNREADABLE as error:
            errors.append(error)
    raise errors[1]


def _read(
    label: str, function: Callable[..., Any], given: Any, named: Any, shape: Shape
) -> sympy.Matrix:
    """The reading that agrees with plain numbers, unless the function is SymPy's by its style."""
    try:
        first = _as_matrix(label, function(given, **named))
    except InvalidInputError:
        raise
    except _UNREADABLE as error:
        try:
            second = _as_numpy(label, function, given, named)[0]
        except _UNREADABLE:
            if _mentions(function) & {"sympy", "numpy"} == {"sympy"}:
                raise error from None
            raise
        return _checked(label, second, Samples(function, given, named))
    samples, mentions_numpy = Samples(function, given, named), "numpy" in _mentions(function)
    difference = samples.difference(first)
    if not difference and samples.are_known:
        return first
    idioms = _sympy_idioms(function, given, named)
    if not (mentions_numpy or "repeats" in idioms) and (not difference or idioms == {"transposes"}):
        return first
    # A slice of a SymPy column is a list, on which + joins and * repeats, and np.array(x) is 2-D.
    try:
        second, has_applied_numpy = _as_numpy(label, function, given, named)
    except _UNREADABLE:
        return first if shape and samples.size != len(first) else _checked(label, first, samples)
    fits = [matrix.shape[: len(shape)] == shape for matrix in (first, second)]
    if fits[0] != fits[1]:
        return first if fits[0] else _checked(label, second, samples)
    if first.shape == second.shape and agree(first, second):
        return _checked(label, first, samples)
    was_broadcast = second.cols == 1 < min(first.shape)
    is_numpy = mentions_numpy if first.shape == second.shape else has_applied_numpy
    is_numpy = is_numpy or was_broadcast or "repeats" in idioms or not (idioms or mentions_numpy)
    if not is_numpy and "slices" not in idioms:  # a product of matrices, which NumPy broadcasts
        return first
    used = "NumPy's reading is used; for the other, write it with no NumPy"
    warnings.warn(
        f"{label} is {second.tolist()} if x is a NumPy array, and {first.tolist()} if it is a "
        f"SymPy matrix{difference and f' ({difference})'}. "
        f"{used if is_numpy else _SYMPY_IS_USED}.",
        SafetyWarning,
        stacklevel=2,
    )
    return _checked(label, second, samples) if is_numpy else first


def _checked(label: str, matrix: sympy.Matrix, samples: Samples) -> sympy.Matrix:
    if difference := samples.difference(matrix):
        warnings.warn(
            f"{label} is compiled to something else than it computes: {difference}. The filter "
            f"enforces {matrix.tolist()}. Write it as a function of its arguments alone.",
            SafetyWarning,
            stacklevel=2,
        )
    return matrix


def _refusal(label: str, error: Exception, samples: Samples) -> InvalidInputError:
    """It names the user's line, and tells a fault of the function from a limit of symbols."""
    cause = samples.error or error
    frames = traceback.extract_tb(cause.__traceback__)
    outside = [frame for frame in frames if not frame.filename.startswith(_PACKAGE)]
    own = [frame for frame in outside if not is_installed(frame.filename)] or outside[:1]
    line = f" at {Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""
    line += f", `{own[-1].line}`" if own and own[-1].line else ""
    is_faulty = samples.error or is_ours(samples.function)
    if isinstance(cause, IndexError) and is_faulty:
        return InvalidInputError(
            f"{label} reads an entry that is not there{line} ({cause}): a mismatch of dimensions. "
            "Check its indices against n_states."
        )
    if samples.error:
        return InvalidInputError(f"{label} fails{line}: {type(cause).__name__}: {cause}")
    return InvalidInputError(
        f"{label} cannot be evaluated on symbols{line}: {cause}. Only arithmetic, and math's, "
        "NumPy's and SymPy's functions, can be compiled."
    )


def trace(
    label: str,
    function: Callable[..., Any],
    given: Any,
    named: Mapping[str, Any] | None = None,
    others: Sequence[sympy.Symbol] = (),
    shape: Shape = (),
) -> sympy.Matrix:
    """`function(given, **named)`, as a matrix that holds no symbols but theirs and `others`.

    Where it has two readings, one whose shape begins with `shape` is meant.
    """
    named = named or {}
    try:
        matrix = _read(label, function, given, named, shape)
    except InvalidInputError:
        raise
    except _UNREADABLE as error:
        samples = Samples(function, given, named)
        if _mentions(function) & {"sympy", "numpy"} == {"sympy"} and not isinstance(
            error, IndexError
        ):
            samples.error = None  # it was never meant for plain numbers
        raise _refusal(label, error, samples) from error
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
