"""What NumPy would do with whole arrays, for kernels, which may not allocate."""

import math

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Matrix, Vector


@kernel
def copy_vector(source: Vector, target: Vector) -> None:
    """Copy all of `source` to the start of `target`."""
    for i in range(source.size):
        target[i] = source[i]


@kernel
def is_same(first: Vector, second: Vector) -> bool:
    """Whether two vectors are exactly equal; a NaN equals nothing."""
    result = True
    for i in range(first.size):
        result &= first[i] == second[i]
    return result


@kernel
def all_finite(array: Matrix) -> bool:
    """Whether no entry is NaN or infinite."""
    result = True
    for row in range(array.shape[0]):
        for column in range(array.shape[1]):
            result &= math.isfinite(array[row, column])
    return result


@kernel
def tanh(x: float) -> float:
    """tanh to 10⁻¹³, with no call to the C library, so that a loop over units vectorises.

    e²ˣ is the 32nd power of Padé's (4, 4) approximant of e^(x/16).
    """
    y = min(max(x, -20.0), 20.0) / 16.0
    even, odd = 1.0 + y * y * (3 / 28 + y * y / 1680), y * (1 / 2 + y * y / 84)
    above, below = even + odd, even - odd
    for _ in range(5):
        above, below = above * above, below * below
    return (above - below) / (above + below)
