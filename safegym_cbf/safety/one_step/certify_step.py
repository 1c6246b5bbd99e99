"""Compiled: certifying a batch of desired actions."""

import math
from collections.abc import Callable
from functools import cache

from numba import types

from safegym_cbf.barriers.constraints import evaluate_values, find_lowest, gain_product, has_excuse
from safegym_cbf.compiled import jit
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import PACKED, Matrix, Vector, unpacker
from safegym_cbf.estimation.actuator import latency_of
from safegym_cbf.estimation.authority import note_desired, restrain
from safegym_cbf.estimation.outlier_gate import detection_time_of, is_in_doubt
from safegym_cbf.safety.one_step.assembly import assemble, estimator_allowance
from safegym_cbf.safety.one_step.margin import tighten
from safegym_cbf.safety.one_step.peaks import find_peaks, raise_peaks
from safegym_cbf.safety.one_step.promise import offer
from safegym_cbf.safety.qp.projection import (
    RELAXED,
    SOLVED,
    UNSOLVED,
    ProjectionState,
    allow_for_rounding,
    best_case,
    project,
    set_desired,
)
from safegym_cbf.safety.qp.ranking import relax_by_rank
from safegym_cbf.safety.shared.allowances import reaction_time
from safegym_cbf.safety.shared.batches import NEEDS_SOLVER, for_each_row
from safegym_cbf.safety.shared.certificate import (
    BLOCKER,
    CERTIFIED,
    FIELDS,
    INFEASIBLE,
    INTERVENED,
    LOWEST_H,
    MARGIN,
    NO_BLOCKER,
    RECOVERING,
    STATUS,
)
from safegym_cbf.safety.shared.workspace import Workspace

# ψ rounds to either side of zero on a boundary that the filter rides. It counts as zero within this
# share of what the inputs can change it by in one step.
_ROUNDING = 1e-9
_NUDGE = 1e-3  # of an input's strength: enough to give a constraint a direction
_SPARED = 0.1  # of the inputs' best case, which an extra push leaves to other constraints

_unpack = unpacker(Workspace)


@kernel
def _fill_margins(ws: Workspace, plant: int, x: Vector, t: float) -> None:
    margin, constraints = ws.margin, ws.constraints
    if margin.enabled:
        offer(margin.promise, constraints, plant, x)
        if not margin.peaks.is_known[plant] or has_excuse(constraints):
            find_peaks(margin.peaks, constraints, plant, x, t)
        raise_peaks(margin.peaks, constraints, plant)
        detection_time = detection_time_of(
            ws.gate, ws.dynamics, plant, ws.authority.strength, ws.dt
        )
        latency = latency_of(ws.actuator, plant)
        reaction = reaction_time(ws.dt, latency, detection_time)
        tighten(margin, constraints, ws.authority, plant, reaction, latency, ws.dt)
    for row in range(margin.firm.size if ws.estimate.spread.size else 0):
        own = margin.firm[row] if margin.enabled else 0.0
        margin.firm[row] = own + estimator_allowance(constraints, ws.estimate, row)


@kernel
def _pose(ws: Workspace, with_extra: bool) -> bool:
    """Hand the tightened constraints to the QP; say whether any has an extra push."""
    qp, constraints, pushed = ws.projection, ws.constraints, False
    for row in range(qp.offsets.size):
        qp.offsets[row] = constraints.offsets[row] - ws.margin.firm[row]
        for j in range(qp.low.size):
            qp.normals[row, j] = constraints.normals[row, j]
        if with_extra and ws.margin.extra[row] > 0.0:
            best = best_case(qp, row)
            spare = qp.offsets[row] + min((1.0 - _SPARED) * best, (1.0 + _SPARED) * best)
            qp.offsets[row] -= max(min(ws.margin.extra[row], spare), 0.0)
            pushed = True
    return pushed


@kernel
def _distrust_desired(ws: Workspace) -> None:
    """Where a constraint is undefined and says nothing, take zero as the desired action."""
    constraints, total = ws.constraints, 0.0
    for row in range(constraints.offsets.size):
        total += abs(constraints.offsets[row])
        for j in range(ws.projection.desired.size):
            total += abs(constraints.normals[row, j])
    for j in range(0 if math.isfinite(total) else ws.projection.desired.size):
        ws.projection.desired[j] = 0.0


@kernel
def _leave_dead_centre(ws: Workspace) -> None:
    """Where a violated constraint has no normal, an input at zero might stay there for ever."""
    qp, is_dead = ws.projection, False
    for row in range(qp.offsets.size):
        length = 0.0
        for j in range(qp.low.size):
            length += abs(qp.normals[row, j])
        is_dead |= length == 0.0 and -math.inf < ws.constraints.offsets[row] < 0.0
    for j in range(qp.low.size):
        if is_dead and qp.action[j] == 0.0:
            nudge = _NUDGE * (ws.authority.strength[j] or 1.0)
            qp.action[j] = min(nudge, qp.high[j]) if qp.high[j] > 0.0 else max(-nudge, qp.low[j])


@kernel
def _blocker(qp: ProjectionState, desired: Vector) -> int:
    """The constraint that the desired action, within the bounds, is furthest from meeting."""
    found, worst = NO_BLOCKER, 0.0
    for row in range(qp.offsets.size):
        slack, square = qp.offsets[row], 0.0
        for j in range(desired.size):
            slack += qp.normals[row, j] * min(max(desired[j], qp.low[j]), qp.high[j])
            square += qp.normals[row, j] ** 2
        if slack < 0.0 and slack * slack > worst * square:
            found, worst = row, slack * slack / square
    return found


@kernel
def _rounding_of(ws: Workspace, row: int, order: int) -> float:
    """How far below zero one ψ may be by rounding alone."""
    sensitivity = 0.0
    for j in range(ws.projection.action.size):
        size = max(ws.authority.strength[j], abs(ws.projection.action[j]))
        sensitivity += abs(ws.constraints.normals[row, j]) * size
    return _ROUNDING * sensitivity * ws.dt ** float(ws.constraints.degrees[row] - order)


@kernel
def _report(ws: Workspace, x: Vector, desired: Vector, t: float, out: Vector) -> bool:
    """Fill a certificate but for its status; say whether the state is in the invariant set."""
    constraints, m, inside, intervened = ws.constraints, desired.size, True, False
    for row in range(constraints.h.size):
        h = constraints.h[row] if ws.actuator.enabled else constraints.psi[row, 0]
        constraints.shown[row] = h
        for order in range(constraints.degrees[row]):
            psi = constraints.psi[row, order]
            inside &= psi >= 0.0 or psi >= -_rounding_of(ws, row, order)
    lowest, nearest = find_lowest(constraints, x, t)
    for j in range(m):
        out[FIELDS + j] = ws.projection.action[j]
        intervened |= ws.projection.action[j] != desired[j]
    for i in range(ws.predicted.size):
        out[FIELDS + m + i] = ws.jet[i]
    out[LOWEST_H], out[INTERVENED] = lowest, 1.0 if intervened else 0.0
    out[BLOCKER] = _blocker(ws.projection, desired) if intervened else NO_BLOCKER
    if intervened and lowest == -math.inf:
        out[BLOCKER] = nearest
    out[MARGIN] = ws.margin.firm[nearest] / gain_product(constraints, nearest)
    return inside and (lowest >= 0.0 or lowest >= -_rounding_of(ws, nearest, 0))


@kernel
def _certify(ws: Workspace, plant: int, x: Vector, desired: Vector, t: float, out: Vector) -> int:
    assemble(ws, plant, x, t)
    if ws.margin.enabled or ws.actuator.enabled:
        evaluate_values(ws.constraints, x, t, 0.0)
    _fill_margins(ws, plant, x, t)
    note_desired(ws.authority, plant, desired)
    set_desired(ws.projection, desired)
    pushed, may_round = _pose(ws, ws.margin.enabled != 0), ws.rounding > 0.0
    while True:
        outcome = project(ws.projection)
        if outcome != SOLVED and pushed:
            pushed, may_round = _pose(ws, False), ws.rounding > 0.0
        elif outcome == SOLVED and may_round and allow_for_rounding(ws.projection, ws.rounding):
            may_round = False
        else:
            break
    if outcome == RELAXED:
        _distrust_desired(ws)
        relax_by_rank(ws.projection, ws.constraints)
        _leave_dead_centre(ws)
    is_doubtful = ws.margin.enabled and is_in_doubt(ws.gate, plant)
    if is_doubtful and restrain(
        ws.authority, plant, ws.actuator.command[plant], ws.projection.action
    ):
        outcome = RELAXED
    inside = _report(ws, x, desired, t, out)
    if out[LOWEST_H] == -math.inf:
        outcome = RELAXED
    out[STATUS] = INFEASIBLE if outcome == RELAXED else CERTIFIED if inside else RECOVERING
    if outcome != UNSOLVED:
        return int(out[STATUS])
    out[STATUS] += NEEDS_SOLVER
    return NEEDS_SOLVER


_certify_rows = for_each_row(_certify)


@cache
def compiled_certify() -> Callable[..., int]:
    """The entry point. Row k is plant `first + k * stride`; it returns the worst status."""

    def certify(
        packed: Vector, first: int, stride: int, x: Matrix, desired: Matrix, t: Vector, out: Matrix
    ) -> int:
        ws = _unpack(packed)
        return _certify_rows(ws, ws, first, stride, x, desired, t, out)

    matrix, times, out = jit.input_array(2), jit.input_array(1), types.float64[:, ::1]
    return jit.entry_point(certify, PACKED, types.int64, types.int64, matrix, matrix, times, out)
