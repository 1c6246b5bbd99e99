"""Choosing among numbers without a branch, for generated code. Numba compiles branches slowly."""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _floats(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    return [
        context.cast(builder, builder.extract_value(values, k), kind, types.float64)
        for k, kind in enumerate(kinds)
    ]


@intrinsic
def best(context: Any, keys: Any) -> Any:
    """The place of the first largest in a tuple. A NaN is smaller than any number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        top, *others = _floats(context, builder, keys, arguments[0])
        place = context.get_constant(types.int64, 0)
        for k, key in enumerate(others, 1):
            wins = builder.or_(
                builder.fcmp_ordered(">", key, top), builder.fcmp_unordered("uno", top, top)
            )
            top, place = builder.select(wins, key, top), builder.select(wins, place.type(k), place)
        return place

    return types.int64(keys), generate


@intrinsic
def pick(context: Any, place: Any, values: Any) -> Any:
    """One of a tuple of numbers, as a float."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result, *others = _floats(context, builder, values, arguments[1])
        for k, value in enumerate(others, 1):
            result = builder.select(
                builder.icmp_signed("==", arguments[0], arguments[0].type(k)), value, result
            )
        return result

    return types.float64(types.int64, values), generate
