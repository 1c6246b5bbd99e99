"""Which constraints to give up, when no action meets them all.

The ranks are served from the highest down. Each gives way as little as it must, and then keeps
what it got. Within one priority, a barrier that holds outranks one that is already broken.
"""

import math

from safegym_cbf.barriers.constraints import ConstraintState, gain_product
from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.safety.qp.projection import UNSOLVED, ProjectionState, project

# Of the deepest violation. Noise takes a barrier that is being ridden just below zero, and that
# must not put it on a par with one that is deeply broken.
_GRAZING = 0.1
_BROKEN, _GRAZED, _HOLDING, _GRADES = range(4)
_ROOM = 1e-9  # relative; what a served rank leaves, so that rounding does not contradict it


@kernel
def _depth(constraints: ConstraintState, row: int) -> float:
    """−h Πγ / ‖normal‖: how far a barrier is broken, as the action that answers that [u]."""
    square = 0.0
    for j in range(constraints.normals.shape[1]):
        square += constraints.normals[row, j] ** 2
    depth = -constraints.psi[row, 0] * gain_product(constraints, row) / math.sqrt(square)
    return math.inf if math.isnan(constraints.psi[row, 0]) else depth


@kernel
def _rank(qp: ProjectionState, constraints: ConstraintState) -> int:
    """Fill the ranks, and return the highest."""
    deepest, highest = 0.0, 0
    for row in range(qp.ranks.size):
        if deepest < _depth(constraints, row) < math.inf:
            deepest = _depth(constraints, row)
    for row in range(qp.ranks.size):
        depth = _depth(constraints, row)
        grade = _BROKEN if depth > _GRAZING * deepest else _GRAZED if depth > 0.0 else _HOLDING
        qp.ranks[row] = _GRADES * constraints.ranks[row] + grade
        highest = max(highest, qp.ranks[row])
    return highest


@kernel
def _keep_what_was_got(qp: ProjectionState) -> int:
    """Lower the rank that yielded to what the action gives it; return the next rank, or −1."""
    following = -1
    for row in range(qp.used[0]):
        got, size = 0.0, 0.0
        for j in range(qp.low.size):
            got += qp.normals[row, j] * qp.action[j]
            size += abs(qp.normals[row, j] * qp.action[j])
        if qp.ranks[row] >= qp.yielding[0]:
            qp.offsets[row] = max(qp.offsets[row], _ROOM * size - got)
        else:
            following = max(following, qp.ranks[row])
    return following


@routine
def _project(qp: ProjectionState) -> None:
    copy_vector(qp.action, qp.kept)
    if project(qp) == UNSOLVED:
        copy_vector(qp.kept, qp.action)


@kernel
def _turn_into_desired(qp: ProjectionState) -> None:
    """Let the lowest priority's broken barriers change the desired action; then drop them.

    As constraints they would take all that the others leave, and the input would chatter.
    """
    is_any = False
    for row in range(qp.ranks.size):
        qp.ranks[row], is_any = -qp.ranks[row], is_any or qp.ranks[row] == 0
    if is_any:
        _project(qp)
        copy_vector(qp.action, qp.desired)
    for row in range(qp.ranks.size):
        qp.ranks[row] = -qp.ranks[row] if qp.ranks[row] else -1


@routine
def relax_by_rank(qp: ProjectionState, constraints: ConstraintState) -> None:
    """Improve the answer of a QP in which all constraints gave way alike."""
    highest = _rank(qp, constraints)
    if highest:
        _turn_into_desired(qp)
    serve_ranks(qp, highest)


@routine
def serve_ranks(qp: ProjectionState, highest: int) -> None:
    """Solve for one of `qp.ranks` after the other, and then clear them."""
    qp.yielding[0] = highest
    while qp.yielding[0] >= 0:
        _project(qp)
        qp.yielding[0] = _keep_what_was_got(qp)
    qp.yielding[0] = 0
    for row in range(qp.ranks.size):
        qp.ranks[row] = 0
