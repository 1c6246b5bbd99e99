"""Compiled: stepping the model of `servos.py`, each servo alone or all together."""

import math

from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.lanes import LANES, Lanes, any_of, load, spread, store, where
from safegym_cbf.compiled.packing import Matrix, Vector
from safegym_cbf.model.servos import (
    PEAK,
    POSITION,
    SPEED,
    TARGET,
    Law,
    ServoModel,
    add_to_diagonal,
    added_mass,
    loaded_law,
    loaded_laws,
)

Motion = tuple[Lanes, Lanes, Lanes]  # q, v and a
_COMMAND, _BIAS, _LEAST, _GREATEST, _FORCE, _OTHERS = range(PEAK, PEAK + 6)  # rows of `model.work`


@kernel
def _forces(law: Law, now: Motion, command: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The servo's force with no limit, the other forces, and a after this part."""
    q, v, target = now
    change = law.uptake * command - law.leak * target
    force = law.drive * (target + law.promptness * change) + law.offset
    others = law.load - law.slope * q - law.drag * v
    return force - law.stiffness * q - law.damping * v, others, target + change


@kernel
def _is_at_limit(force: Lanes, limited: Lanes, undone: Lanes) -> Lanes:
    """Not if the limit, held for a part, would take so much `undone` off the force that it turns.

    A light joint would then chatter from one limit to the other.
    """
    return (limited != force) & ((force - undone) * limited > 0.0)


@routine
def step_alone(
    model: ServoModel, law: Law, now: Motion, command: Lanes, steps: int
) -> tuple[Motion, Lanes, Lanes]:
    """(q, v, a) after some steps with the others held still; and the least and greatest v.

    All are of one servo, or of four in lanes.
    """
    (q, v, target), h = now, model.part[0]
    free = h / (law.mass + added_mass(law, h))
    clipped = h / (law.mass + h * law.drag)
    least, greatest, has_friction = v + math.inf, v - math.inf, any_of(law.friction != 0.0)
    for _ in range(steps * model.parts):
        (force, others, target), gain = _forces(law, (q, v, target), command), free
        if any_of(force < law.lowest) or any_of(force > law.highest):
            limited = min(max(force, law.lowest), law.highest)
            is_clipped = _is_at_limit(force, limited, law.damping * clipped * (limited + others))
            force, gain = where(is_clipped, limited, force), where(is_clipped, clipped, free)
        v += gain * (force + others)
        if has_friction:
            v -= min(max(v, -1.0 * gain * law.friction), gain * law.friction)
        q, least, greatest = q + h * v, min(least, v), max(greatest, v)
    return (q, v, target), least, greatest


@kernel
def _fill_bias(model: ServoModel, motion: Matrix, bias: Vector) -> None:
    """What a servo's own law lacks: gravity's change with the others, and the Coriolis force."""
    along, square = 0.0, 1e-300
    for j in range(bias.size):
        along += motion[SPEED, j] * model.start[SPEED, j]
        square += model.start[SPEED, j] ** 2
    fading = min((along / square) ** 2, 1.0)
    for j in range(bias.size):
        total = model.bias[1, j] * fading
        for other in range(bias.size):
            moved = motion[POSITION, other] - model.start[POSITION, other]
            total += model.slopes[j, other] * moved if other != j else 0.0
        bias[j] = total


@kernel
def _limit_forces(model: ServoModel, h: float) -> bool:
    """Clip those at their limit, which takes their damping out of `inverse`; say if any are."""
    work, is_any = model.work, False
    for j in range(model.is_clipped.size):
        law, force, others = loaded_law(model, j), work[_FORCE, j], work[_OTHERS, j]
        limited = min(max(force, law.lowest), law.highest)
        if limited != force or model.is_clipped[j]:
            amount = added_mass(law, h) - h * law.drag
            mass = 1.0 / model.inverse[j, j] - (0.0 if model.is_clipped[j] else amount)
            is_clipped = _is_at_limit(force, limited, law.damping * h * (limited + others) / mass)
            if is_clipped != (model.is_clipped[j] != 0):
                model.is_clipped[j] = is_clipped
                add_to_diagonal(model, j, -amount if is_clipped else amount)
            work[_FORCE, j], is_any = limited if is_clipped else force, is_any or is_clipped
    return is_any


@kernel
def _apply_friction(model: ServoModel, h: float) -> None:
    v, inverse = model.work[SPEED], model.inverse
    for j in range(len(inverse)):
        most = h * model.servos.friction[j]
        if most > 0.0:
            impulse = min(max(v[j] / inverse[j, j], -most), most)
            for first in range(0, v.size, LANES):
                store(v, first, load(v, first) - impulse * load(inverse[j], first))


@routine
def step_together(
    model: ServoModel, motion: Matrix, commands: Vector, steps: int, bias: Vector
) -> None:
    """Move on by some steps. The peak is the fastest speed on the way, unless that is the first."""
    work, h, m, is_limited, has_friction = model.work, model.part[0], bias.size, False, False
    q, v, targets = work[POSITION], work[SPEED], work[TARGET]
    _fill_bias(model, motion, bias)
    for j in range(m):
        q[j], v[j], targets[j] = motion[POSITION, j], motion[SPEED, j], motion[TARGET, j]
        work[_COMMAND, j], work[_BIAS, j] = commands[j], bias[j]
        work[_LEAST, j] = work[_GREATEST, j] = v[j]
        is_limited |= model.is_clipped[j] != 0
        has_friction |= model.servos.friction[j] != 0.0
    for _ in range(steps * model.parts):
        for first in range(0, q.size, LANES):
            law, now = (
                loaded_laws(model, first),
                (load(q, first), load(v, first), load(targets, first)),
            )
            force, others, target = _forces(law, now, load(work[_COMMAND], first))
            store(targets, first, target)
            store(work[_FORCE], first, force)
            store(work[_OTHERS], first, others - load(work[_BIAS], first))
            is_limited |= any_of(force < law.lowest) or any_of(force > law.highest)
        is_limited = is_limited and _limit_forces(model, h)
        for first in range(0, q.size, LANES):
            change = spread(0.0)
            for j in range(m):  # the matrix is symmetric
                change += load(model.inverse[j], first) * (work[_FORCE, j] + work[_OTHERS, j])
            store(v, first, load(v, first) + h * change)
        if has_friction:
            _apply_friction(model, h)
        for first in range(0, q.size, LANES):
            speed = load(v, first)
            store(q, first, load(q, first) + h * speed)
            store(work[_LEAST], first, min(load(work[_LEAST], first), speed))
            store(work[_GREATEST], first, max(load(work[_GREATEST], first), speed))
    for j in range(m):
        peak = work[_LEAST, j] if -work[_LEAST, j] > work[_GREATEST, j] else work[_GREATEST, j]
        motion[PEAK, j] = peak if abs(peak) > abs(motion[SPEED, j]) else v[j]
        motion[POSITION, j], motion[SPEED, j], motion[TARGET, j] = q[j], v[j], targets[j]
