"""Indexing C-ordered arrays in a few LLVM instructions.

Numba's own indexing allows for any layout and index. It emits ten times as many, which the
optimiser removes again, and both take a good part of the time to compile.
"""

from typing import Any

from llvmlite import ir
from numba import types

_WORD = ir.IntType(64)


def array_on(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """The value of an array of 8-byte items at the pointer `data`, which owns nothing."""
    model, size, strides = context.data_model_manager[kind], _WORD(1), list[Any]()
    for length in reversed(shape):
        strides.insert(0, builder.mul(size, _WORD(8)))
        size = builder.mul(size, length)
    array = ir.Constant(model.get_value_type(), None)
    for name, value in (("nitems", size), ("itemsize", _WORD(8)), ("data", data)):
        array = builder.insert_value(array, value, model.get_field_position(name))
    for name, values in (("shape", shape), ("strides", strides)):
        for axis, value in enumerate(values):
            array = builder.insert_value(array, value, [model.get_field_position(name), axis])
    return array


def is_plain_indexing(array: Any, index: Any) -> bool:
    """Whether these types are a C-ordered array of words, and whole numbers from zero up."""
    kinds = index.types if isinstance(index, types.BaseTuple) else (index,)
    return (
        isinstance(array, types.Array)
        and array.layout == "C"
        and array.dtype in (types.float64, types.int64)
        and all(
            isinstance(kind, types.Integer)
            and kind.bitwidth == _WORD.width
            and getattr(kind, "literal_value", 0) >= 0
            for kind in kinds
        )
    )


def locate(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> tuple[Any, list[Any]]:
    """The pointer to array[index], and the lengths of the axes that the index leaves."""
    count = 0 if index.type == _WORD else len(index.type.elements)
    places = [builder.extract_value(index, k) for k in range(count)] or [index]
    model, offset, shape = context.data_model_manager[kind], places[0], []
    for axis in range(1, kind.ndim):
        length = builder.extract_value(array, [model.get_field_position("shape"), axis])
        offset = builder.mul(offset, length)
        if axis < len(places):
            offset = builder.add(offset, places[axis])
        else:
            shape.append(length)
    data = builder.extract_value(array, model.get_field_position("data"))
    return builder.gep(data, [offset]), shape
