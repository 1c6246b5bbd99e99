"""Compiled: certifying a batch of desired actions by looking ahead."""

import math
from collections.abc import Callable
from functools import cache

from numba import types

from safegym_cbf.barriers.clearances import evaluate_clearances
from safegym_cbf.barriers.constraints import find_lowest
from safegym_cbf.compiled import jit
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import PACKED, Matrix, Vector, unpacker
from safegym_cbf.model.dynamics import evaluate_dynamics
from safegym_cbf.model.residual import evaluate_residual
from safegym_cbf.model.stepping import error_effect
from safegym_cbf.safety.lookahead.backup.choice import choose
from safegym_cbf.safety.lookahead.backup.planner import Planner
from safegym_cbf.safety.lookahead.margins.allowances import load_allowances
from safegym_cbf.safety.lookahead.margins.response import clearance_after
from safegym_cbf.safety.lookahead.plans.forecast import load_plant, load_state
from safegym_cbf.safety.shared.batches import for_each_row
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

_unpack = unpacker(Planner)


@kernel
def _blocker(p: Planner) -> int:
    """The constraint with the least slack after the desired action, relative to its scale."""
    plan, found, least = p.backup, NO_BLOCKER, math.inf
    for k in range(1, plan.stages[0] + 1):
        for row in range(plan.margins.size):
            slack = plan.clearances[k, row] - plan.margins[row]
            if plan.is_verified[0]:
                slack = clearance_after(p.response, plan, k, row, p.desired) - plan.margins[row]
            if slack < least * p.forecast.scales.h_scale[row]:
                found, least = row, slack / p.forecast.scales.h_scale[row]
    return found


@kernel
def _report(p: Planner, x: Vector, desired: Vector, t: float, obstacle: int, out: Vector) -> int:
    """Fill a certificate from the backup, and return its status."""
    plan, stepper, m = p.backup, p.forecast.stepper, desired.size
    evaluate_clearances(p.barriers, x, t, 0.0, p.ws.constraints.shown)
    read = p.barriers.variables if p.barriers.extend.address else x
    (lowest, nearest), intervened, ends_safe = find_lowest(p.ws.constraints, read, t), False, True
    for row in range(plan.margins.size):
        ends_safe &= plan.h[plan.stages[0], row] >= 0.0
    is_blocked = False
    for j in range(m):
        out[FIELDS + j] = p.desired[j] if p.is_idle[j] else plan.actions[0, j]
        intervened |= out[FIELDS + j] != desired[j]
        is_blocked |= out[FIELDS + j] != p.desired[j]
    evaluate_dynamics(stepper.dynamics, x)
    evaluate_residual(stepper.residual, x)
    for i in range(x.size):
        out[FIELDS + m + i] = plan.pushes[0, i] + error_effect(stepper, i, plan.actions[0])
    out[LOWEST_H], out[MARGIN] = lowest, plan.margins[nearest] + plan.tubes[nearest]
    out[BLOCKER] = _blocker(p) if is_blocked else obstacle
    out[INTERVENED] = 1.0 if intervened else 0.0
    status = CERTIFIED if plan.is_verified[0] else INFEASIBLE
    if lowest < 0.0:
        status = RECOVERING if ends_safe and math.isfinite(lowest) else INFEASIBLE
    out[STATUS] = status
    return status


@kernel
def _certify(p: Planner, plant: int, x: Vector, desired: Vector, t: float, out: Vector) -> int:
    evaluate_dynamics(p.ws.dynamics, x)
    load_plant(p.forecast, p.ws, plant)
    load_state(p.forecast, p.ws, plant, x, t)
    load_allowances(p.allowances, p.errors, p.forecast.scales, p.ws, plant)
    return _report(p, x, desired, t, choose(p, plant, x, desired), out)


_certify_rows = for_each_row(_certify)


@cache
def compiled_certify() -> Callable[..., int]:
    """The entry point, with the arguments and the result of `certify_step.compiled_certify`."""

    def certify(
        packed: Vector, first: int, stride: int, x: Matrix, desired: Matrix, t: Vector, out: Matrix
    ) -> int:
        p = _unpack(packed)
        return _certify_rows(p, p.ws, first, stride, x, desired, t, out)

    # Writable, like the kernels' own arrays, or each kernel would be compiled twice.
    matrix, times = types.float64[:, ::1], jit.input_array(1)
    return jit.entry_point(certify, PACKED, types.int64, types.int64, matrix, matrix, times, matrix)
