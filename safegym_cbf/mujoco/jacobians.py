"""Compiled: a coarse step's Jacobians, by differences that redo only what changes.

They only steer the search for a plan, and rollouts verify it. So Δg is held, a contact that exerts
no force is left out, loose objects have no effect, and where a model's stiffness
splits a stage, its first part stands for them all.
"""

from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.mujoco.coarse_step import drift, kick
from safegym_cbf.mujoco.forward import add_input_error, take_pose, take_speeds
from safegym_cbf.mujoco.physics import Physics

_DIFFERENCE = 1e-6  # larger than usual, for the tolerance of MuJoCo's constraint solver


@kernel
def _nudge(values: Vector, i: int, scale: float) -> float:
    """Change one value a little, and return one over that change."""
    kept = values[i]
    values[i] += _DIFFERENCE * (abs(kept) + (scale or 1.0))
    return 1.0 / (values[i] - kept)


@kernel
def _note_jacobians(ph: Physics, per_nudge: float, jacobians: Vector) -> None:
    for i in range(jacobians.size):
        jacobians[i] = (ph.moved[i] - ph.end[i]) * per_nudge


@kernel
def _by_inputs(
    ph: Physics,
    u: Vector,
    push: Vector,
    errors: tuple[Matrix, Matrix, Vector],
    span: float,
    touches: bool,
) -> None:
    for j in range(u.size):
        copy_vector(u, ph.nudged_input)
        per_nudge = _nudge(ph.nudged_input, j, errors[2][j])
        if ph.is_careful:
            take_speeds(ph, ph.middle)
        before = ph.effective[j]
        add_input_error(ph, ph.nudged_input, push, errors, ph.nudged_push)
        # A servo at its force limit has no slope, and a search would never leave that limit.
        for i in range(push.size if ph.effective[j] == before else 0):
            ph.nudged_push[i] += ph.dynamics.input_matrix[i, j] / per_nudge
        kick(ph, ph.middle, ph.nudged_input, ph.nudged_push, span, touches, ph.moved)
        _note_jacobians(ph, per_nudge, ph.by_start[push.size + j])


@kernel
def _by_middle(ph: Physics, u: Vector, scales: Vector, span: float, touches: bool) -> None:
    for i in range(scales.size - 1, -1, -1):  # the speeds first, while the pose still holds
        if ph.is_loose[i]:
            for other in range(scales.size):
                ph.by_middle[i, other] = 0.0
            continue
        copy_vector(ph.middle, ph.nudged)
        per_nudge = _nudge(ph.nudged, i, scales[i])
        if i < ph.layout.positions.size:
            take_pose(ph, ph.nudged, touches)
        take_speeds(ph, ph.nudged)
        kick(ph, ph.nudged, u, ph.push, span, touches, ph.moved)
        _note_jacobians(ph, per_nudge, ph.by_middle[i])


@kernel
def _add_rows(weights: Vector, table: Matrix, total: Vector) -> None:
    """total += weights · table. Most weights are zero."""
    for k in range(total.size):
        for i in range(total.size if weights[k] != 0.0 else 0):
            total[i] += weights[k] * table[k, i]


@kernel
def _by_start(ph: Physics, scales: Vector, span: float) -> None:
    for column in range(scales.size):
        copy_vector(ph.start, ph.nudged)
        per_nudge = _nudge(ph.nudged, column, scales[column])
        drift(ph, ph.nudged, span, ph.moved)
        for i in range(scales.size):
            ph.moved[i], ph.by_start[column, i] = (ph.moved[i] - ph.middle[i]) * per_nudge, 0.0
        _add_rows(ph.moved, ph.by_middle, ph.by_start[column])


@routine
def difference(
    ph: Physics,
    u: Vector,
    push: Vector,
    errors: tuple[Matrix, Matrix, Vector],
    scales: Vector,
    span: float,
) -> None:
    """Fill `ph.by_start` for the coarse step that was just taken from `ph.start`."""
    touches = False
    for dof in range(ph.qfrc_constraint.size if ph.may_touch else 0):
        touches |= ph.qfrc_constraint[dof] != 0.0
    _by_inputs(ph, u, push, errors, span, touches)
    _by_middle(ph, u, scales, span, touches)
    _by_start(ph, scales, span)


@kernel
def chain(ph: Physics, is_first: bool) -> None:
    """Extend `ph.chained`, the Jacobians of the parts so far, by the one in `by_start`."""
    for column in range(len(ph.by_start)):
        copy_vector(ph.chained[column], ph.moved)
        for i in range(ph.moved.size):
            is_direct = is_first or column >= ph.moved.size
            ph.chained[column, i] = ph.by_start[column, i] if is_direct else 0.0
        if not is_first:
            _add_rows(ph.moved, ph.by_start, ph.chained[column])
