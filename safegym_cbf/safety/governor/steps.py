"""Compiled: certifying a batch of desired actions on servos, and learning from a batch of steps."""

import math
from collections.abc import Callable
from functools import cache

from numba import types

from safegym_cbf.barriers.clearances import evaluate_clearances
from safegym_cbf.barriers.constraints import find_lowest
from safegym_cbf.compiled import jit
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import PACKED, Cube, Matrix, Vector, unpacker
from safegym_cbf.compiled.vectors import all_finite, copy_vector
from safegym_cbf.estimation.authority import could_be_applied
from safegym_cbf.estimation.servo_errors import likeliest
from safegym_cbf.model.servos import GRAVITY, SPEED, TARGET, unknown_load
from safegym_cbf.safety.governor.choice import choose
from safegym_cbf.safety.governor.learn_step import learn_step
from safegym_cbf.safety.governor.plant import has_leapt, load_plant
from safegym_cbf.safety.governor.state import DISTANCE, Governor
from safegym_cbf.safety.shared.batches import BAD_INPUT
from safegym_cbf.safety.shared.certificate import (
    BLOCKER,
    CERTIFIED,
    FIELDS,
    INFEASIBLE,
    INTERVENED,
    LOWEST_H,
    MARGIN,
    RECOVERING,
    STATUS,
)

_SIGHT = 0.05  # m of clearance, beyond which a lower bound serves a path as well as the distance
_WILDEST = 9e4  # a reading is clipped to this, since MuJoCo gives no inertia beyond 1e5

_unpack = unpacker(Governor)


@kernel
def _are_states(g: Governor, x: Matrix, count: int) -> bool:
    return x.shape == (count, g.width) and all_finite(x)


@kernel
def _keep(g: Governor, x: Vector, place: int) -> None:
    for i, own in enumerate(g.kept):
        g.given[place, i] = min(max(x[own], -_WILDEST), _WILDEST)


@kernel
def _measure_barriers(g: Governor, t: float) -> tuple[float, int]:
    """Fill `h`, and return the least h to report, which is exact, and its constraint."""
    constraints, widest = g.ws.constraints, 0.0
    for row in range(g.h.size):
        is_distance = g.slopes.forms[row] == DISTANCE
        widest = max(widest, constraints.parameters.values[row, 0]) if is_distance else widest
    sight = _SIGHT
    while True:  # beyond the sight, a distance may be only a lower bound
        g.sight[0] = widest + sight
        evaluate_clearances(g.barriers, g.state, t, 0.0, constraints.shown)
        if sight == _SIGHT:
            copy_vector(constraints.shown, g.h)
        lowest, nearest = find_lowest(constraints, g.barriers.variables, t)
        if not sight <= lowest < math.inf or g.slopes.forms[nearest] != DISTANCE:
            break
        sight = 2.0 * lowest
    g.sight[0] = widest + _SIGHT
    return lowest, nearest


@kernel
def _take_map(g: Governor, offsets: Vector, matrix: Matrix) -> None:
    """From that of the simulator's inputs."""
    servos = g.model.servos
    for j, own in enumerate(servos.inputs):
        g.offsets[j] = servos.scale[j] * offsets[own] + servos.shift[j] * (1 - servos.integrates[j])
        for a in range(g.desired.size):
            g.by_action[j, a] = servos.scale[j] * matrix[own, a]


@kernel
def _fill_residual(g: Governor, plant: int, residual: Vector) -> None:
    model, errors = g.model, g.errors.mean[plant, likeliest(g.errors, plant)]
    for i, own in enumerate(g.kept):
        for j in range(len(errors)):
            load = unknown_load(model, j, errors[j], g.start[TARGET, j])
            load -= errors[j, GRAVITY] * model.bias[0, j]
            residual[own] += model.servos.moves[SPEED, j, i] * load / model.inertia[j, j]


@kernel
def _certify(
    g: Governor, plant: int, is_believed: bool, desired: Vector, t: float, out: Vector
) -> int:
    qp, best, intervened, ends_safe = g.projection, g.best, False, True
    for a in range(desired.size):
        g.desired[a] = min(max(desired[a], qp.low[a]), qp.high[a])
    _fill_residual(g, plant, out[FIELDS + desired.size :])
    lowest, nearest = _measure_barriers(g, t)
    out[BLOCKER] = choose(g, plant, t)
    g.sight[0] = math.inf
    for a in range(desired.size):
        out[FIELDS + a] = g.action[a]
        intervened |= g.action[a] != desired[a]
    for row in range(g.h.size):
        ends_safe &= best.h[best.last[0], row] >= min(0.0, g.h[row]) and best.last[0] > 0
    status = CERTIFIED if best.is_verified[0] and is_believed else INFEASIBLE
    if lowest < 0.0:
        status = RECOVERING if ends_safe and math.isfinite(lowest) else INFEASIBLE
    out[STATUS], out[INTERVENED] = status, 1.0 if intervened else 0.0
    out[LOWEST_H], out[MARGIN] = lowest, g.allowances.margins[nearest]
    return status


@cache
def compiled_certify() -> Callable[..., int]:
    """The entry point, which returns the worst status.

    Row k's inputs are `offsets[k] + matrices[k] · action`. One of either may serve for all rows.
    """

    def certify(
        packed: Vector, first: int, stride: int, x: Matrix, has_speeds: bool, desired: Matrix,
        offsets: Matrix, matrices: Cube, t: Vector, out: Matrix,
    ) -> int:  # fmt: skip
        g, worst = _unpack(packed), CERTIFIED
        are_actions = desired.shape[1] == g.desired.size and all_finite(desired)
        if not (are_actions and _are_states(g, x, len(desired))):
            return BAD_INPUT
        for k in range(len(x)):
            plant, now = first + k * stride, t[min(k, t.size - 1)]
            g.ws.clock[plant] = now
            _keep(g, x[k], 0)
            g.errors.asked[plant] += 1 if stride or len(x) == 1 else 2  # a batch only asks
            is_believed = not (g.errors.rejected[plant] or has_leapt(g, plant, g.given[0]))
            load_plant(g, plant, g.given[0], has_speeds, True)
            _take_map(g, offsets[min(k, len(offsets) - 1)], matrices[min(k, len(matrices) - 1)])
            worst = max(worst, _certify(g, plant, is_believed, desired[k], now, out[k]))
        return worst

    matrix, whole, cube = jit.input_array(2), types.int64, jit.input_array(3)
    arguments = (
        whole,
        whole,
        matrix,
        types.boolean,
        matrix,
        matrix,
        cube,
        jit.input_array(1),
        types.float64[:, ::1],
    )
    return jit.entry_point(certify, PACKED, *arguments)


@cache
def compiled_learn() -> Callable[..., bool]:
    """The entry point, for the simulator's inputs `u`. It says whether all was usable."""

    def learn(
        packed: Vector, plants: Vector, x: Matrix, has_speeds: bool, u: Matrix, x_next: Matrix,
        dt: Vector, is_action: bool,
    ) -> bool:  # fmt: skip
        g = _unpack(packed)
        are_inputs = u.shape == (plants.size, g.ws.authority.low.size) and all_finite(u)
        if not (are_inputs and _are_states(g, x, len(u)) and _are_states(g, x_next, len(u))):
            return False
        if is_action and not could_be_applied(g.projection.low, g.projection.high, u):
            return False
        for k, plant in enumerate(plants):
            _keep(g, x[k], 0)
            _keep(g, x_next[k], 1)
            g.errors.steps[plant] *= load_plant(g, plant, g.given[0], has_speeds, False)
            learn_step(g, plant, u[k], g.given[1], has_speeds, dt[min(k, dt.size - 1)])
            g.errors.asked[plant] = 0
        return True

    matrix = jit.input_array(2)
    arguments = (
        types.int64[::1],
        matrix,
        types.boolean,
        matrix,
        matrix,
        jit.input_array(1),
        types.boolean,
    )
    return jit.entry_point(learn, PACKED, *arguments)
