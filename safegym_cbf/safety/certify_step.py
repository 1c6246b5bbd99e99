"""Compiled: certifying a batch of wishes."""

import math
from collections.abc import Callable
from functools import cache

from numba import types

from safegym_cbf.compiled import jit
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import PACKED, Matrix, Vector, unpacker
from safegym_cbf.estimation.actuator import slowness_of
from safegym_cbf.model.constraints import evaluate_values, input_reach
from safegym_cbf.safety.assembly import assemble, estimator_margin, note_offer
from safegym_cbf.safety.certificate import (
    CERTIFIED,
    FIELDS,
    INFEASIBLE,
    INTERVENED,
    LOWEST_H,
    MARGIN,
    RECOVERING,
    STATUS,
)
from safegym_cbf.safety.margin import tighten
from safegym_cbf.safety.qp.projection import RELAXED, SOLVED, UNSOLVED, best_case, project, set_wish
from safegym_cbf.safety.workspace import Workspace

# Beyond the statuses of a certificate.
NEEDS_SOLVER, BAD_INPUT = 3, 4
# ψ rounds to either side of zero on a boundary that the filter rides.
_INSIDE = -1e-9
_NUDGE = 1e-3

_unpack = unpacker(Workspace)


@kernel
def _fill_margins(ws: Workspace, plant: int) -> None:
    qp, blindness = ws.projection, 0.0
    for i in range(ws.point.size):
        reach = input_reach(ws.model, i, ws.authority)
        if reach > 0.0:
            blindness = max(blindness, ws.screen.noise[plant, i] / reach)
    slowness, blindness = slowness_of(ws.actuator, plant, ws.dt), min(blindness, 10 * ws.dt)
    tighten(ws.margin, ws.model, plant, ws.authority, qp.low, qp.high, ws.dt, slowness, blindness)


@kernel
def _pose(ws: Workspace, with_extra: bool) -> bool:
    """Hand the tightened constraints to the QP; say whether any has an extra push."""
    qp, chains, pushed = ws.projection, ws.model.chains, False
    for row in range(len(chains)):
        qp.offsets[row] = chains[row, 0] - ws.margin.firm[row]
        for j in range(qp.low.size):
            qp.normals[row, j] = chains[row, 1 + j]
        if with_extra and ws.margin.extra[row] > 0.0:
            best = best_case(qp, row)
            spare = qp.offsets[row] + min(0.9 * best, 1.1 * best)
            qp.offsets[row] -= max(min(ws.margin.extra[row], spare), 0.0)
            pushed = True
    return pushed


@kernel
def _allow_for_rounding(ws: Workspace) -> bool:
    """Tighten by what the cast of the action may lose; say whether the action must then change."""
    qp, must_change = ws.projection, False
    for row in range(qp.offsets.size):
        slack, size = qp.offsets[row], 0.0
        for j in range(qp.low.size):
            slack += qp.normals[row, j] * qp.action[j]
            size += abs(qp.normals[row, j] * qp.action[j])
        qp.offsets[row] -= 2.0 * ws.rounding * size
        must_change |= slack < ws.rounding * size
    return must_change


@kernel
def _leave_dead_centre(ws: Workspace) -> None:
    """Where a violated constraint has no normal, an input at zero might stay there for ever."""
    qp, is_dead = ws.projection, False
    for row in range(len(ws.model.chains)):
        length = 0.0
        for j in range(qp.low.size):
            length += abs(qp.normals[row, j])
        is_dead |= length == 0.0 and not ws.model.chains[row, 0] >= 0.0
    for j in range(qp.low.size):
        if is_dead and qp.action[j] == 0.0:
            nudge = _NUDGE * (ws.authority[j] or 1.0)
            qp.action[j] = min(nudge, qp.high[j]) if qp.high[j] > 0.0 else max(-nudge, qp.low[j])


@kernel
def _report(ws: Workspace, wish: Vector, out: Vector) -> bool:
    """Fill a certificate but for its status; say whether the state is in the invariant set."""
    model, m = ws.model, wish.size
    lowest, nearest, inside, intervened = math.inf, 0, True, False
    for row in range(model.kinds.size):
        h = model.values[row, 0] if ws.actuator.enabled else model.chains[row, 1 + m]
        if not h >= lowest:
            lowest, nearest = -math.inf if math.isnan(h) else h, row
        for order in range(model.degrees[row]):
            inside &= model.chains[row, 1 + m + order] >= _INSIDE
    margin = ws.margin.firm[nearest]
    for order in range(model.degrees[nearest]):
        margin /= model.settings[nearest, order]
    for j in range(m):
        out[FIELDS + j] = ws.projection.action[j]
        intervened |= ws.projection.action[j] != wish[j]
    for i in range(ws.point.size):
        out[FIELDS + m + i] = ws.network.jet[i]
    out[LOWEST_H], out[MARGIN], out[INTERVENED] = lowest, margin, 1.0 if intervened else 0.0
    return inside and lowest >= _INSIDE


@kernel
def _certify(ws: Workspace, plant: int, x: Vector, wish: Vector, t: float, out: Vector) -> int:
    assemble(ws, plant, x, t)
    if ws.margin.enabled or ws.actuator.enabled:
        evaluate_values(ws.model, x, t, 0.0)
    if ws.margin.enabled:
        note_offer(ws, plant, x)
        _fill_margins(ws, plant)
    if ws.spread.size:
        for row in range(ws.margin.firm.size):
            own = ws.margin.firm[row] if ws.margin.enabled else 0.0
            ws.margin.firm[row] = own + estimator_margin(ws, row)
    set_wish(ws.projection, wish)
    pushed, may_round = _pose(ws, ws.margin.enabled != 0), ws.rounding > 0.0
    while True:
        outcome = project(ws.projection)
        if outcome != SOLVED and pushed:
            pushed, may_round = _pose(ws, False), ws.rounding > 0.0
        elif outcome == SOLVED and may_round and _allow_for_rounding(ws):
            may_round = False
        else:
            break
    if outcome == RELAXED:
        _leave_dead_centre(ws)
    inside = _report(ws, wish, out)
    out[STATUS] = INFEASIBLE if outcome == RELAXED else CERTIFIED if inside else RECOVERING
    if outcome != UNSOLVED:
        return int(out[STATUS])
    out[STATUS] += NEEDS_SOLVER
    return NEEDS_SOLVER


@kernel
def all_finite(array: Matrix) -> bool:
    """Whether no entry is NaN or infinite."""
    result = True
    for row in range(array.shape[0]):
        for column in range(array.shape[1]):
            result &= math.isfinite(array[row, column])
    return result


@cache
def compiled_certify() -> Callable[..., int]:
    """The entry point. Row k is plant `first + k * stride`; it returns the worst status."""
    digest = jit.source_digest()

    def certify(
        packed: Vector, first: int, stride: int, x: Matrix, wish: Matrix, t: Vector, out: Matrix
    ) -> int:
        _ = digest
        ws = _unpack(packed)
        has_shape = x.shape[1] == ws.point.size and wish.shape == (len(x), ws.authority.size)
        if not (has_shape and all_finite(x) and all_finite(wish)):
            return BAD_INPUT
        worst = CERTIFIED
        for k in range(len(x)):
            plant, now = first + k * stride, t[min(k, t.size - 1)]
            ws.clock[plant] = now
            worst = max(worst, _certify(ws, plant, x[k], wish[k], now, out[k]))
        return worst

    matrix = jit.input_array(2)
    arguments = (
        types.int64,
        types.int64,
        matrix,
        matrix,
        jit.input_array(1),
        types.float64[:, ::1],
    )
    return jit.entry_point(certify, PACKED, *arguments)
