"""The filter's QP, solved exactly:  min ‖u − desired‖  subject to  A u + b ≥ 0,  low ≤ u ≤ high.

The method is Goldfarb and Idnani's dual active set, which a unit Hessian reduces to Gram-Schmidt.
An answer is returned only after its optimality conditions are checked.

Where no action meets every constraint, the least unsafe one is defined in three steps. A
constraint that no action meets on its own is lowered to the best that the bounds allow. Then all
constraints give way by the smallest common distance in action space. Last, the desired action is
projected. Only the constraints of one rank give way; those above it are firm, and those below it
left out.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Indices, Matrix, Vector

SOLVED, RELAXED, UNSOLVED = 0, 1, 2
TOLERANCE = 1e-10  # relative to the size of a constraint's terms
_ALL_MET, _DEGENERATE = -1, -2
_DEPENDENT = 1e-9  # a unit normal with less than this that is new adds no direction
_SMALL = 1e-3  # of half the range; wider bounds may be placeholders, so they count as ±1
_HUGE_DESIRED = 1e13  # beyond it, the bounds would be lost in the rounding of the desired action


class ProjectionState(NamedTuple):
    """The problem, its answer, and room to work. A slot holds one active constraint."""

    small: float  # an action of this size or less has the same tolerance [u]
    low: Vector  # (input) [u]
    high: Vector  # (input) [u]
    normals: Matrix  # A (row, input)
    offsets: Vector  # b (row)
    used: Indices  # how many rows count, from the first (1)
    ranks: Indices  # (row)
    yielding: Indices  # the rank that may give way (1)
    kept: Vector  # the answer for the ranks above that (input) [u]
    desired: Vector  # (input) [u]
    action: Vector  # the answer (input) [u]
    slots: Indices  # how many the last answer has, if it met every row; or else −1 (1)
    active: Indices  # the row in each slot, the bounds following A; then the candidate (slot)
    active_normals: Matrix  # of unit length (slot, input)
    active_levels: Vector  # what normal · u must reach (slot) [u]
    multipliers: Vector  # (slot) [u]
    basis: Matrix  # orthonormal rows (slot, input)
    factor: Matrix  # active_normals = factor · basis (slot, slot)
    shares: Vector  # the candidate's normal in terms of the active ones (slot)


def allocate_projection(low: np.ndarray, high: np.ndarray, rows: int) -> ProjectionState:
    """Room for a problem with `rows` constraints besides the bounds."""
    m = len(low)
    half_range = (high / 2 - low / 2).max()
    return ProjectionState(
        small=_SMALL * (half_range if 0 < half_range < 1 else 1.0),
        low=low,
        high=high,
        normals=np.zeros((rows, m)),
        offsets=np.zeros(rows),
        used=np.full(1, rows),
        ranks=np.zeros(rows, np.int64),
        yielding=np.zeros(1, np.int64),
        kept=np.zeros(m),
        desired=np.zeros(m),
        action=np.zeros(m),
        slots=np.full(1, -1),
        active=np.zeros(m + 1, np.int64),
        active_normals=np.zeros((m + 1, m)),
        active_levels=np.zeros(m + 1),
        multipliers=np.zeros(m + 1),
        basis=np.zeros((m + 1, m)),
        factor=np.zeros((m + 1, m + 1)),
        shares=np.zeros(m + 1),
    )


@kernel
def best_case(qp: ProjectionState, row: int) -> float:
    """The largest value of A[row] · u within the bounds."""
    total = 0.0
    for j in range(qp.low.size):
        slope = qp.normals[row, j]
        if slope != 0.0:
            total += slope * (qp.high[j] if slope > 0.0 else qp.low[j])
    return total


@kernel
def set_desired(qp: ProjectionState, desired: Vector) -> None:
    """Copy it, shrinking only entries so large that they would drown the constraints."""
    largest = _HUGE_DESIRED
    for j in range(desired.size):
        largest = max(largest, abs(desired[j]))
    for j in range(desired.size):
        size = abs(desired[j])
        if largest > _HUGE_DESIRED:
            size = max(size / (largest * (1.0 / _HUGE_DESIRED)), min(size, 1e-5 * _HUGE_DESIRED))
        qp.desired[j] = math.copysign(size, desired[j])


@kernel
def allow_for_rounding(qp: ProjectionState, rounding: float) -> bool:
    """Tighten by what a cast of the answer may lose; say whether the answer must then change."""
    must_change = False
    for row in range(qp.used[0]):
        slack, size = qp.offsets[row], 0.0
        for j in range(qp.low.size):
            slack += qp.normals[row, j] * qp.action[j]
            size += abs(qp.normals[row, j] * qp.action[j])
        qp.offsets[row] -= 2.0 * rounding * size
        must_change |= slack < rounding * size
    return must_change


@kernel
def _lower_hopeless(qp: ProjectionState) -> bool:
    """Lower each constraint that cannot be met alone to its best case; say if there was one."""
    found = False
    for row in range(qp.used[0]):
        size = abs(qp.offsets[row])
        for j in range(qp.low.size):
            size += abs(qp.normals[row, j])
        if not size < 1e150:  # NaN or overflow: the constraint says nothing
            for j in range(qp.low.size):
                qp.normals[row, j] = 0.0
            qp.offsets[row], found = 0.0, True
        elif qp.offsets[row] + best_case(qp, row) < 0.0:
            qp.offsets[row], found = -best_case(qp, row), True
    return found


@kernel
def _softness(qp: ProjectionState, row: int) -> float:
    """One for a constraint that may give way, and zero for the others and the bounds."""
    return 1.0 if row < qp.ranks.size and qp.ranks[row] == qp.yielding[0] else 0.0


@kernel
def _worst_violation(qp: ProjectionState, size: int, give: float) -> int:
    """Make the constraint that `qp.action` is furthest from the candidate, and return it."""
    rows, m = qp.normals.shape
    worst, found, length = 0.0, _ALL_MET, 1.0
    for row in range(qp.used[0]):
        slack = qp.offsets[row]
        for j in range(m):
            slack += qp.normals[row, j] * qp.action[j]
        if not (0.0 <= slack < 1e150 or qp.ranks[row] < qp.yielding[0]):
            square, terms = 0.0, abs(qp.offsets[row])
            for j in range(m):
                square += qp.normals[row, j] ** 2
                terms += abs(qp.normals[row, j]) * (abs(qp.action[j]) + give + qp.small)
            if not (0.0 < square < 1e300 and abs(slack) < 1e200):
                return _DEGENERATE
            norm = math.sqrt(square)
            distance = -slack / norm - give * _softness(qp, row)
            if distance > max(worst, TOLERANCE * terms / norm):
                worst, found, length = distance, row, norm
    for j in range(m):
        distance = max(qp.low[j] - qp.action[j], qp.action[j] - qp.high[j])
        if distance > max(worst, 0.1 * TOLERANCE * (abs(qp.action[j]) + qp.small)):
            worst, found = distance, rows + j
    if found >= rows:
        axis = found - rows
        is_low = qp.action[axis] < qp.low[axis]
        for j in range(m):
            qp.active_normals[size, j] = 0.0
        qp.active_normals[size, axis] = 1.0 if is_low else -1.0
        qp.active_levels[size] = qp.low[axis] if is_low else -qp.high[axis]
    elif found >= 0:
        for j in range(m):
            qp.active_normals[size, j] = qp.normals[found, j] / length
        qp.active_levels[size] = -qp.offsets[found] / length - give * _softness(qp, found)
    qp.active[size], qp.multipliers[size] = found, 0.0
    return found


@kernel
def _orthogonalise(qp: ProjectionState, index: int) -> float:
    """Extend the basis by one active normal; return the length of what was new in it."""
    m = qp.low.size
    for j in range(m):
        qp.basis[index, j] = qp.active_normals[index, j]
    for sweep in range(2):  # the second sweep removes the rounding of the first
        for i in range(index):
            along = 0.0
            for j in range(m):
                along += qp.basis[i, j] * qp.basis[index, j]
            for j in range(m):
                qp.basis[index, j] -= along * qp.basis[i, j]
            qp.factor[index, i] = along + (qp.factor[index, i] if sweep else 0.0)
    square = 0.0
    for j in range(m):
        square += qp.basis[index, j] ** 2
    length = qp.factor[index, index] = math.sqrt(square)
    if length > _DEPENDENT:
        for j in range(m):
            qp.basis[index, j] /= length
    return length


@kernel
def _shortfall(qp: ProjectionState, index: int) -> float:
    shortfall = qp.active_levels[index]
    for j in range(qp.low.size):
        shortfall -= qp.active_normals[index, j] * qp.action[j]
    return shortfall


@kernel
def _settle(qp: ProjectionState, size: int) -> None:
    """Put the action back on the active constraints, which rounding leaves after a long step."""
    for i in range(size):
        step = _shortfall(qp, i) / qp.factor[i, i]
        for j in range(qp.low.size):
            qp.action[j] += step * qp.basis[i, j]


@kernel
def _admit(qp: ProjectionState, size: int) -> tuple[int, float]:
    """Make the candidate active, dropping others on the way.

    Returns the new number of active constraints; or, if the candidate contradicts them, -1 and
    the distance by which the constraints must give way to end that contradiction (Farkas).
    """
    m = qp.low.size
    while True:
        length = _orthogonalise(qp, size)
        step, blocking, soft = math.inf, -1, _softness(qp, qp.active[size])
        for i in range(size - 1, -1, -1):
            share = qp.factor[size, i]
            for k in range(i + 1, size):
                share -= qp.factor[k, i] * qp.shares[k]
            share = qp.shares[i] = share / qp.factor[i, i]
            soft -= share * _softness(qp, qp.active[i])
            if share > 1e-13 and qp.multipliers[i] < step * share:
                step, blocking = qp.multipliers[i] / share, i
        if length > _DEPENDENT and size < m:
            full_step = _shortfall(qp, size) / length**2
            if full_step <= step:
                step, blocking = full_step, -1
            for j in range(m):
                qp.action[j] += step * length * qp.basis[size, j]
        elif blocking < 0:
            return -1, _shortfall(qp, size) / soft
        for i in range(size):
            qp.multipliers[i] = max(qp.multipliers[i] - step * qp.shares[i], 0.0)
        qp.multipliers[size] += step
        if blocking < 0:
            _settle(qp, size + 1)
            return size + 1, 0.0
        for i in range(blocking, size):
            qp.active[i], qp.active_levels[i] = qp.active[i + 1], qp.active_levels[i + 1]
            qp.multipliers[i] = qp.multipliers[i + 1]
            for j in range(m):
                qp.active_normals[i, j] = qp.active_normals[i + 1, j]
        size -= 1
        for i in range(blocking, size):
            _orthogonalise(qp, i)


@kernel
def _is_optimal(qp: ProjectionState, size: int) -> bool:
    """Stationarity and complementarity; the search for a violation has checked feasibility."""
    scale, error = qp.small, 0.0
    for j in range(qp.low.size):
        gradient = qp.action[j] - qp.desired[j]
        scale += abs(qp.action[j]) + abs(qp.desired[j])
        for i in range(size):
            gradient -= qp.multipliers[i] * qp.active_normals[i, j]
        error += abs(gradient)
    for i in range(size):
        error += abs(_shortfall(qp, i)) + max(-qp.multipliers[i], 0.0)
        scale += 1e-6 * qp.multipliers[i]
    return error <= 1e-8 * scale


@kernel
def project(qp: ProjectionState) -> int:
    """Fill `qp.action`, always within the bounds, and return SOLVED, RELAXED or UNSOLVED."""
    return resume(qp, False)


@kernel
def resume(qp: ProjectionState, has_only_grown: bool) -> int:
    """The same, from the last answer if rows were added since and nothing else has changed."""
    rows, m = qp.normals.shape
    outcome, size, give, is_screened, relaxed = UNSOLVED, -1, 0.0, False, False
    size = qp.slots[0] if has_only_grown else size
    for _ in range(20 * (rows + m) + 50):
        if size < 0:
            for j in range(m):
                qp.action[j] = qp.desired[j]
            size = 0
        candidate = _worst_violation(qp, size, give)
        if candidate == _ALL_MET:
            if size == 0 or _is_optimal(qp, size):
                outcome = RELAXED if relaxed or give > 0.0 else SOLVED
            break
        size, needed = (-1, 0.0) if candidate == _DEGENERATE else _admit(qp, size)
        if size < 0:
            if not is_screened and _lower_hopeless(qp):
                relaxed = True
            elif 0.0 < needed < math.inf:
                give += needed
            else:
                break
            is_screened = True
    qp.slots[0] = size if outcome == SOLVED else -1
    for j in range(m):
        action = qp.action[j] if math.isfinite(qp.action[j]) else qp.desired[j]
        qp.action[j] = min(max(action, qp.low[j]), qp.high[j])
    return outcome
