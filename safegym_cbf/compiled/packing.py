"""Handing a tree of named tuples of arrays to compiled code as a single pointer.

Numba unboxes every array argument at each call (0.1 µs each) and passes tuples field by field,
which makes large states slow to call and very slow to compile. `pack` instead lists each array's
address and shape in one vector of words, and compiled code reads fields from it by name.

Numba's supported `structref` does the same job, but needs its runtime, which counts references to
each array that a kernel touches. Put in this module's place, it made the default step twice as
slow (Numba 0.68). So this module uses private interfaces, and `compatibility` guards them.
"""

from functools import cache
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from safegym_cbf.compiled.arrays import array_on

# The fields of a state are annotated with these, int, float, or another state's class.
Vector = Annotated[np.ndarray, "float64", 1]
Matrix = Annotated[np.ndarray, "float64", 2]
Cube = Annotated[np.ndarray, "float64", 3]
Tesseract = Annotated[np.ndarray, "float64", 4]
Indices = Annotated[np.ndarray, "int64", 1]
NarrowIndices = Annotated[np.ndarray, "int32", 1]
IndexTable = Annotated[np.ndarray, "int64", 2]
IndexCube = Annotated[np.ndarray, "int64", 3]

PACKED = types.int64[::1]
_WORD = ir.IntType(64)


class _Reference(types.Type):
    """The Numba type of a pointer to a packed state."""

    def __init__(self, state_class: type) -> None:
        self.fields: dict[str, tuple[int, Any]] = {}
        self.words = 0
        for name, annotation in get_type_hints(state_class, include_extras=True).items():
            if get_origin(annotation) is Annotated:
                _, dtype, dimensions = get_args(annotation)
                kind, words = types.Array(getattr(types, dtype), dimensions, "C"), 1 + dimensions
            elif annotation in (int, float):
                kind, words = types.int64 if annotation is int else types.float64, 1
            else:
                kind = _reference(annotation)
                words = kind.words
            self.fields[name] = self.words, kind
            self.words += words
        # Numba takes types of one name to be the same.
        super().__init__(f"Reference[{state_class.__module__}.{state_class.__name__}]")


_reference = cache(_Reference)


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return reference.fields[name][1] if name in reference.fields else None


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    offset, kind = reference.fields[name]

    def word(index: int) -> Any:
        value = builder.load(builder.gep(pointer, [_WORD(offset + index)]))
        # Knowing that addresses and shapes never change lets loops vectorise.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, _Reference):
        return builder.gep(pointer, [_WORD(offset)])
    if not isinstance(kind, types.Array):
        return builder.bitcast(word(0), context.get_value_type(kind))
    data = builder.inttoptr(word(0), context.get_value_type(kind.dtype).as_pointer())
    return array_on(context, builder, kind, data, [word(1 + axis) for axis in range(kind.ndim)])


@intrinsic
def array_at(context: Any, pointer: Any, shape: Any) -> Any:
    """The doubles at a pointer, as an array. Numba's `carray` needs its runtime."""
    kind = types.Array(types.float64, shape.count, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = [builder.extract_value(arguments[1], axis) for axis in range(kind.ndim)]
        return array_on(context, builder, kind, arguments[0], lengths)

    return kind(pointer, shape), generate


def pack(state: tuple[Any, ...]) -> np.ndarray:
    """The words that describe `state`. They are valid only while its arrays live."""
    words: list[int] = []
    for (name, (_, kind)), value in zip(_reference(type(state)).fields.items(), state, strict=True):
        if isinstance(kind, _Reference):
            words += pack(value).tolist()
        elif isinstance(kind, types.Array):
            layout = value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
            if layout != (np.dtype(kind.dtype.name), kind.ndim, True, True):
                raise TypeError(f"{type(state).__name__}.{name} is not a writable {kind}.")
            words += [value.ctypes.data, *value.shape]
        else:
            words.append(np.array(value, kind.name).view(np.int64).item())
    return np.array(words, np.int64)


def unpacker(state_class: type) -> Any:
    """The compiled function that reads the result of `pack` as a `state_class`.

    It takes those words, or a pointer to them.
    """

    @intrinsic
    def unpack(context: Any, words: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if isinstance(words, types.CPointer):
                return builder.bitcast(arguments[0], _WORD.as_pointer())
            return context.make_array(words)(context, builder, arguments[0]).data

        return _reference(state_class)(words), generate

    return unpack
