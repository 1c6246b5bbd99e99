"""One stage's problem:  min ½ dᵀ H d + qᵀ d  within  low ≤ d ≤ high,  by a primal active set."""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Indices, Matrix, Vector

_PIVOT_FLOOR = 1e-12  # of a diagonal entry; what is left below it is rounding


class BoxProblem(NamedTuple):
    """The problem, its answer, and room to work. Each axis is (input)."""

    hessian: Matrix  # H
    gradient: Vector  # q
    low: Vector
    high: Vector
    change: Vector  # d
    is_free: Indices  # whether an input is off its bounds
    factor: Matrix  # Cholesky's, of H on the free inputs
    direction: Vector  # the right side for `solve_free`, and then its answer


def allocate_box_problem(m: int) -> BoxProblem:
    """Room for `m` inputs."""
    squares = {name: np.zeros((m, m)) for name in ("hessian", "factor")}
    vectors = {name: np.zeros(m) for name in ("gradient", "low", "high", "change", "direction")}
    return BoxProblem(is_free=np.zeros(m, np.int64), **squares, **vectors)


@kernel
def _factorise(box: BoxProblem) -> None:
    for a in range(box.low.size):
        for b in range(a + 1):
            total = (
                box.hessian[a, b] if box.is_free[a] and box.is_free[b] else (1.0 if a == b else 0.0)
            )
            for c in range(b):
                total -= box.factor[a, c] * box.factor[b, c]
            if a == b:
                floor = _PIVOT_FLOOR * box.hessian[a, a] if box.is_free[a] else 0.0
                box.factor[a, a] = math.sqrt(max(total, floor))
            else:
                box.factor[a, b] = total / box.factor[b, b]


@kernel
def solve_free(box: BoxProblem) -> None:
    """Replace `direction` by −H⁻¹ direction on the free inputs, and by zero on the others."""
    m, x = box.low.size, box.direction
    for a in range(m):
        total = -x[a] if box.is_free[a] else 0.0
        for b in range(a):
            total -= box.factor[a, b] * x[b]
        x[a] = total / box.factor[a, a]
    for a in range(m - 1, -1, -1):
        total = x[a]
        for b in range(a + 1, m):
            total -= box.factor[b, a] * x[b]
        x[a] = total / box.factor[a, a]


@kernel
def _slope(box: BoxProblem, a: int) -> float:
    total = box.gradient[a]
    for b in range(box.low.size):
        total += box.hessian[a, b] * box.change[b]
    return total


@routine
def solve_box(box: BoxProblem) -> None:
    """Fill `change` and `is_free`, and leave the factor for `solve_free`."""
    m = box.low.size
    for a in range(m):
        box.change[a], box.is_free[a] = min(max(0.0, box.low[a]), box.high[a]), 1
    for turns_left in range(4 * m, -1, -1):
        _factorise(box)
        if not turns_left:
            return
        for a in range(m):
            box.direction[a] = _slope(box, a)
        solve_free(box)
        share, blocked = 1.0, -1
        for a in range(m):
            room = (box.high[a] if box.direction[a] > 0.0 else box.low[a]) - box.change[a]
            if share * abs(box.direction[a]) > abs(room):
                share, blocked = abs(room / box.direction[a]), a
        for a in range(m):
            box.change[a] += share * box.direction[a]
        if blocked >= 0:
            is_up = box.direction[blocked] > 0.0
            box.change[blocked] = box.high[blocked] if is_up else box.low[blocked]
            box.is_free[blocked] = 0
            continue
        released = -1
        for a in range(m):
            inwards = (
                box.change[a] < box.high[a] if _slope(box, a) < 0.0 else box.change[a] > box.low[a]
            )
            if not box.is_free[a] and inwards:
                released = a
        if released < 0:
            return
        box.is_free[released] = 1
