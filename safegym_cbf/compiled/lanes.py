"""Four doubles as one value, for loops that are too short for LLVM to vectorise by itself.

Arithmetic, comparisons, `min`, `max`, `abs` and `math.sqrt` work lane by lane, and a float stands
for four copies of itself. `where` and `any_of` take plain numbers too, so a kernel can serve both.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 4
Lanes = Any  # in annotations: four doubles, or one

_REALS, _FLAGS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(1), LANES)
_INDEX = ir.IntType(32)


def padded(size: int) -> int:
    """The length that a vector must have to be read in whole lanes."""
    return -(-size // LANES) * LANES


class _Vector(types.Type):
    def __init__(self, name: str, machine_type: ir.Type) -> None:
        super().__init__(name)
        self.machine_type = machine_type


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.machine_type)


_reals, _flags = _Vector("Lanes", _REALS), _Vector("LaneFlags", _FLAGS)


def _spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(_REALS(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _define(function: Callable[..., Any], count: int, result: _Vector, emit: Any) -> None:
    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            fits = all(kind in (_reals, _flags, types.float64) for kind in kinds)
            has_lanes = any(isinstance(kind, _Vector) for kind in kinds)
            return result(*kinds) if fits and has_lanes and len(kinds) == count else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_spread(builder, value) for value in values))

    for kinds in itertools.product((_Vector, types.Float), repeat=count):
        if _Vector in kinds:
            lower_builtin(function, *kinds)(lower)


def _llvm(name: str) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_REALS, [_REALS])
        known = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(known, [value])

    return emit


def _define_all() -> None:
    for name, short in (("add", "add"), ("sub", "sub"), ("mul", "mul"), ("truediv", "div")):
        for prefix in ("", "i"):
            emit = getattr(ir.IRBuilder, f"f{short}")
            _define(getattr(operator, prefix + name), 2, _reals, emit)
    for name, sign in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
        _define(getattr(operator, name), 2, _flags, lambda b, x, y, s=sign: b.fcmp_ordered(s, x, y))
    _define(operator.ne, 2, _flags, lambda b, x, y: b.fcmp_unordered("!=", x, y))
    _define(operator.and_, 2, _flags, ir.IRBuilder.and_)
    for function, sign in ((min, "<"), (max, ">")):  # as Python's, also for NaN
        _define(
            function, 2, _reals, lambda b, x, y, s=sign: b.select(b.fcmp_ordered(s, y, x), y, x)
        )
    _define(abs, 1, _reals, _llvm("fabs"))
    _define(math.sqrt, 1, _reals, _llvm("sqrt"))


_define_all()


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _REALS.as_pointer())


@intrinsic
def load(context: Any, vector: Any, first: Any) -> Any:
    """Four entries of a vector, from `first` on. It must be long enough."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _reals(vector, types.int64), generate


@intrinsic
def store(context: Any, vector: Any, first: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.void(vector, types.int64, _reals), generate


@intrinsic
def spread(context: Any, value: Any) -> Any:
    """Four copies of a number."""
    return _reals(types.float64), lambda context, builder, _, values: _spread(builder, values[0])


@intrinsic
def lane(context: Any, value: Any, index: Any) -> Any:
    """One of the four."""
    return types.float64(_reals, types.int64), lambda c, builder, _, v: builder.extract_element(*v)


@intrinsic
def where(context: Any, condition: Any, first: Any, second: Any) -> Any:
    """`first` where the condition holds, and `second` elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = [_spread(builder, each) if condition == _flags else each for each in values[1:]]
        return builder.select(values[0], *choices)

    return (_reals if condition == _flags else types.float64)(condition, first, second), generate


@intrinsic
def any_of(context: Any, condition: Any) -> Any:
    """Whether it holds in any lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES if condition == _flags else 1))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), generate
