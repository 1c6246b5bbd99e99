"""A small kernel that uses every private interface of Numba that we rely on."""

from typing import NamedTuple

import numba
import numpy as np
from numba import types

from safegym_cbf.compiled import jit
from safegym_cbf.compiled.packing import PACKED, Indices, Matrix, Vector, pack, unpacker


class _Inner(NamedTuple):
    factor: float
    table: Matrix


class _Outer(NamedTuple):
    address: int
    inner: _Inner
    rows: Indices
    result: Vector


_unpack = unpacker(_Outer)


def _add_one(values: Vector) -> None:
    values[0] += 1.0


@jit.kernel
def _read(state: _Outer) -> float:
    return state.inner.factor * state.inner.table[state.rows[0], 2]


def _run(packed: Vector) -> None:
    state = _unpack(packed)
    state.result[0] = _read(state)
    jit.call(state.address, (state.result,))


def prove() -> None:
    """Raise unless compiled code reads, writes and calls through a packed state."""
    add_one = numba.cfunc(types.void(types.CPointer(types.float64)))(_add_one)
    inner = _Inner(factor=0.5, table=np.arange(6.0).reshape(2, 3))
    state = _Outer(add_one.address, inner, np.ones(1, np.int64), np.zeros(1))
    jit.entry_point(_run, PACKED)(pack(state))
    if state.result[0] != 0.5 * 5 + 1:
        raise ArithmeticError(f"a test kernel gave {state.result[0]} for 3.5")
