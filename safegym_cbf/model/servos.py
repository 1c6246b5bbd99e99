"""A robot whose joints follow servos, as a model that is cheap enough to roll far ahead.

    M(q₀) v̇ = clip(k (a − q) − c v) − d v − friction · sign v − bias(q, v) + load.

Here q is each servo's position [rad or m], and a its target, which follows the command at once,
through a lag, or as its integral. A speed servo has c a in the place of k (a − q). The simulator
gives M and the bias at the pose q₀. Gravity is linear in q − q₀, and the Coriolis force fades with
the square of the speed. The step is MuJoCo's own `implicitfast`.

Each servo has errors θ: the logarithms of factors on its stiffness, damping and inertia; a share
and an offset of its target; a share of gravity; and a load in the units of q.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import call, kernel, routine
from safegym_cbf.compiled.lanes import Lanes, load, padded
from safegym_cbf.compiled.packing import Cube, Indices, Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector, is_same
from safegym_cbf.model.dynamics import Native

POSITION, SPEED, TARGET, PEAK = range(4)  # the rows of a motion
STIFFNESS, DAMPING, INERTIA, GEAR, OFFSET, GRAVITY, LOAD, ERRORS = range(8)  # the entries of θ
_SHORTEST_PART = 4e-3  # s; a finer one costs time, and changes less than the errors do
_SAME_SLOPES = 0.15  # rad or m, over which gravity's slopes change by less than their error
NOTABLE_LOAD = 0.1  # rad or m of sag; or for a stiff servo, all of its force
_WORK_ROWS = 9
_CREEP_STEPS = 5.0  # a speed servo's load counts as the distance that it creeps in so many


class Servos(NamedTuple):
    """What is fixed. Each vector is (servo), and a force is on the joint [N or N m]."""

    inputs: Indices
    scale: Vector  # a = scale · (the input, or its activation) + shift
    shift: Vector
    ranges: Matrix  # of the command, which is a or its rate (2, servo)
    stiffness: Vector  # k; zero for a speed servo
    damping: Vector  # c
    limits: Matrix  # of the force (2, servo)
    drag: Vector  # d
    friction: Vector
    lag: Vector  # [s]
    integrates: Indices
    activations: Indices  # the state that holds a, or −1
    reads: Cube  # q and v from the state (2, servo, state)
    moves: Cube  # the state's change with q and with v (2, servo, state)
    is_felt: Indices  # whether a barrier depends on it
    timestep: float  # the simulator's [s]


class Law(NamedTuple):
    """One servo with its errors. Alone,  mass v̇ = clip(F) − drag v − slope q + load."""

    drive: float  # F = drive a + offset − stiffness q − damping v
    offset: float
    stiffness: float
    damping: float
    drag: float
    mass: float
    slope: float
    lowest: float  # this and the next are the limits of F
    highest: float
    friction: float
    uptake: float  # in a part, a changes by uptake · command − leak · a
    leak: float
    promptness: float  # the share of that change which acts in the same part
    load: float


class ServoModel(NamedTuple):
    """At the state and with the errors that were loaded last. Some rows are padded for lanes."""

    servos: Servos
    dt: float  # the control period [s]
    parts: int  # into which a step is cut
    part: Vector  # h, the length of one (1) [s]
    linearise: Native  # (x, with_slopes, inertia, bias, slopes)
    origin: Vector  # that state (state) [x]
    start: Matrix  # its q₀ and v₀ (2, servo)
    inertia: Matrix  # M (servo, servo)
    bias: Matrix  # gravity with springs, and then the Coriolis force (2, servo)
    slopes: Matrix  # of gravity, by each q (servo, servo)
    learned: Vector  # the load that the network expects (servo)
    laws: Matrix  # the fields of each one's `Law` (field, servo)
    inverse: Matrix  # of M + h (d + c), where c counts only within the force limit (servo, servo)
    mobility: Matrix  # room for M⁻¹ (servo, servo)
    is_clipped: Indices  # (servo)
    column: Vector  # (servo)
    work: Matrix  # room for `step_together` (row, servo)


def allocate_servo_model(servos: Servos, linearise: Native, dt: float) -> ServoModel:
    """Not yet at any state."""
    _, m, n = servos.reads.shape
    laws = np.zeros((len(Law._fields), padded(m)))
    laws[Law._fields.index("mass")] = 1.0  # so that the padding stays at rest
    return ServoModel(
        servos=servos,
        dt=dt,
        parts=max(round(dt / max(servos.timestep, _SHORTEST_PART)), 1),
        part=np.zeros(1),
        linearise=linearise,
        origin=np.full(n, np.nan),
        **{name: np.zeros((2, m)) for name in ("start", "bias")},
        **{name: np.zeros((m, m)) for name in ("inertia", "slopes", "mobility")},
        **{name: np.zeros(m) for name in ("learned", "column")},
        inverse=np.zeros((m, padded(m))),
        work=np.zeros((_WORK_ROWS, padded(m))),
        laws=laws,
        is_clipped=np.zeros(m, np.int64),
    )


@routine
def read_motion(servos: Servos, x: Vector, motion: Matrix) -> None:
    """Fill its positions and speeds from a state."""
    for order in range(2):
        for j in range(motion.shape[1]):
            total = 0.0
            for i in range(x.size):
                total += servos.reads[order, j, i] * x[i]
            motion[order, j] = total


@routine
def move_state(servos: Servos, x: Vector, order: int, j: int, change: float) -> None:
    """Change a state as one servo's position or speed changes."""
    for i in range(x.size):
        x[i] += change * servos.moves[order, j, i]


@routine
def take_pose(model: ServoModel, x: Vector, is_new: bool, slopes: Matrix) -> None:
    """Linearise the simulator at `x`, unless that is the last pose of the same step.

    `slopes` holds gravity's from an earlier pose, and then that pose or NaN (servo + 1, servo).
    """
    m, robot, is_near = len(model.slopes), model.linearise, True
    read_motion(model.servos, x, model.start)
    for j in range(m):
        is_near &= abs(model.start[POSITION, j] - slopes[m, j]) < _SAME_SLOPES
    if is_new or not is_near or not is_same(x, model.origin):
        call(robot.address, (robot.context, x, int(not is_near), model.inertia, model.bias, slopes))
        copy_vector(x, model.origin)
    for j in range(m):
        copy_vector(slopes[j], model.slopes[j])
        slopes[m, j] = slopes[m, j] if is_near else model.start[POSITION, j]


@kernel
def firmness(model: ServoModel, j: int) -> float:
    """The force of a load of one [N/m or N m/rad]."""
    servos = model.servos
    creeping = (servos.damping[j] + servos.drag[j]) / (_CREEP_STEPS * model.dt)
    strength = 0.5 * (servos.limits[1, j] - servos.limits[0, j])
    return min(servos.stiffness[j] or creeping, strength / NOTABLE_LOAD)


@routine
def law_of(model: ServoModel, j: int, errors: Vector) -> Law:
    """One servo's, under its θ."""
    servos, stiffer, damper = model.servos, math.exp(errors[STIFFNESS]), math.exp(errors[DAMPING])
    slope = (1.0 + errors[GRAVITY]) * model.slopes[j, j]
    push = model.learned[j] + firmness(model, j) * errors[LOAD] + slope * model.start[POSITION, j]
    drive, h = stiffer * (servos.stiffness[j] or servos.damping[j]), model.part[0]
    share = -math.expm1(-h / servos.lag[j]) if servos.lag[j] else 1.0
    return Law(
        drive * (1.0 + errors[GEAR]),
        drive * errors[OFFSET],
        stiffer * servos.stiffness[j],
        damper * servos.damping[j],
        damper * servos.drag[j],
        math.exp(errors[INERTIA]) * model.inertia[j, j],
        slope,
        servos.limits[0, j],
        servos.limits[1, j],
        servos.friction[j],
        h if servos.integrates[j] else share,
        0.0 if servos.integrates[j] else share,
        # MuJoCo moves an activation after its force.
        1.0 - min(servos.timestep / h, 1.0) if servos.activations[j] >= 0 else 1.0,
        push - (1.0 + errors[GRAVITY]) * model.bias[0, j],
    )


@kernel
def loaded_law(model: ServoModel, j: int) -> Law:
    """One servo's, under the errors that were loaded last."""
    at = model.laws
    return Law(
        at[0, j], at[1, j], at[2, j], at[3, j], at[4, j], at[5, j], at[6, j],
        at[7, j], at[8, j], at[9, j], at[10, j], at[11, j], at[12, j], at[13, j],
    )  # fmt: skip


@kernel
def loaded_laws(model: ServoModel, j: int) -> Law:
    """The same in lanes, for that servo and the next three."""
    at = model.laws
    return Law(
        load(at[0], j), load(at[1], j), load(at[2], j), load(at[3], j), load(at[4], j),
        load(at[5], j), load(at[6], j), load(at[7], j), load(at[8], j), load(at[9], j),
        load(at[10], j), load(at[11], j), load(at[12], j), load(at[13], j),
    )  # fmt: skip


@kernel
def unknown_load(model: ServoModel, j: int, errors: Vector, target: float) -> float:
    """The force on a servo at rest that the nominal model lacks, but for a share of gravity."""
    law = loaded_law(model, j)
    by_target = law.offset + law.drive * target * errors[GEAR] / (1.0 + errors[GEAR])
    return model.learned[j] + firmness(model, j) * errors[LOAD] + by_target


@routine
def add_to_diagonal(model: ServoModel, j: int, amount: float) -> None:
    """Of the matrix whose `inverse` is kept, by Sherman and Morrison's formula."""
    inverse, column = model.inverse, model.column
    copy_vector(inverse[j][: column.size], column)
    share = amount / (1.0 + amount * column[j])
    for a in range(column.size):
        for b in range(column.size):
            inverse[a, b] -= share * column[a] * column[b]


@kernel
def added_mass(law: Law, h: float) -> Lanes:
    """Implicit damping; and where a part is too long for the spring, enough to stay stable.

    At the force limit, only h · drag is left of it.
    """
    return max(h * (law.damping + law.drag), h * h * law.stiffness - law.mass)


@routine
def _invert(matrix: Matrix) -> None:
    """In place, by Gauss and Jordan, who need no pivoting on an inertia."""
    m = len(matrix)
    for j in range(m):
        pivot, matrix[j, j] = 1.0 / matrix[j, j], 1.0
        for b in range(m):
            matrix[j, b] *= pivot
        for a in range(m):
            if a != j and matrix[a, j] != 0.0:
                factor, matrix[a, j] = matrix[a, j], 0.0
                for b in range(m):
                    matrix[a, b] -= factor * matrix[j, b]


@routine
def load_errors(model: ServoModel, errors: Matrix, dt: float) -> None:
    """Take each servo's θ (servo, error) after `take_pose`, for steps of `dt` seconds."""
    inverse, m = model.inverse, len(errors)
    h = model.part[0] = dt / model.parts
    for j in range(m):
        law, model.is_clipped[j] = law_of(model, j, errors[j]), 0
        for field, value in enumerate(law):
            model.laws[field, j] = value
        model.column[j] = math.sqrt(law.mass / model.inertia[j, j])
    for a in range(m):
        for b in range(m):
            inverse[a, b] = model.column[a] * model.inertia[a, b] * model.column[b]
        inverse[a, a] += added_mass(loaded_law(model, a), h)
    _invert(inverse)


@routine
def fill_chatter(model: ServoModel, amplitudes: Vector) -> None:
    """Of each speed, in a swing from one force limit F to the other that the model leaves out.

    At its limit a servo's damping acts one timestep h late. Where h c (M⁻¹)ₖₖ passes 1 that
    overshoots, and from 2 on it lasts. Then joint j swings by ½ h Σₖ |M⁻¹|ⱼₖ Fₖ [rad/s or m/s].
    """
    servos, mobility, h = model.servos, model.mobility, model.servos.timestep
    for j in range(amplitudes.size):
        copy_vector(model.inertia[j], mobility[j])
        amplitudes[j] = 0.0
    _invert(mobility)
    for k in range(amplitudes.size):
        force = 0.5 * (servos.limits[1, k] - servos.limits[0, k])
        share = min(h * servos.damping[k] * mobility[k, k] - 1.0, 1.0)
        for j in range(amplitudes.size if share > 0.0 and force < math.inf else 0):
            amplitudes[j] += 0.5 * h * share * abs(mobility[j, k]) * force


@kernel
def sets_speed(servos: Servos, j: int) -> bool:
    """Whether a servo's command is a speed."""
    return servos.integrates[j] != 0 or servos.stiffness[j] == 0.0


@kernel
def resting_target(model: ServoModel, j: int, q: float) -> float:
    """The a that holds a servo still at `q`."""
    law = loaded_law(model, j)
    return ((law.stiffness + law.slope) * q - law.load - law.offset) / law.drive


@kernel
def resting_command(model: ServoModel, j: int, q: float) -> float:
    """The same as a command, within its range."""
    command = 0.0 if model.servos.integrates[j] else resting_target(model, j, q)
    return min(max(command, model.servos.ranges[0, j]), model.servos.ranges[1, j])


@kernel
def resting_position(model: ServoModel, j: int, q: float, target: float) -> float:
    """Where a servo that is near `q` stops under a steady target."""
    law = loaded_law(model, j)
    force = law.drive * target - (law.stiffness + law.slope) * q + law.load + law.offset
    force = math.copysign(max(abs(force) - model.servos.friction[j], 0.0), force)
    return q + force / (law.stiffness + max(law.slope, 0.0)) if law.stiffness else q
