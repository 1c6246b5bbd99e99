"""What each servo does with the others held still, which is cheap enough to try many commands."""

import math

from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.lanes import LANES, lane, load
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.estimation.servo_errors import target_deviation
from safegym_cbf.model.servo_steps import step_alone
from safegym_cbf.model.servos import (
    PEAK,
    POSITION,
    SPEED,
    TARGET,
    loaded_law,
    loaded_laws,
    resting_command,
    resting_position,
    sets_speed,
)
from safegym_cbf.safety.governor.margins import COUPLING, fill_activity
from safegym_cbf.safety.governor.paths import stage_length
from safegym_cbf.safety.governor.state import Governor

# rad or m by which a target may lead its joint; further off, M and gravity are much another
_TRUSTED_LEAD = 1.0
_LONGEST_CORRECTION = 0.3  # rad or m in a step; more would zigzag along a curved barrier
# Of a speed limit: the most by which a corrected target speeds up in a step, and in a second.
_JOLT, _ACCELERATION = 0.22, 11.0
_SPARED = 0.02  # of a speed limit, for what the others add and the rollout finds
# Of a speed limit: how fast a corrected target moves. A stiff servo ripples about that speed, and
# faster steps would set it swinging.
_TARGET_PACE = 0.56
_SECANTS, _NEAR_ENOUGH = 9, 0.004  # at most, to find a speed to within that share of its limit
_LEAST_PROBE = 0.03  # of the trusted lead; a shorter secant would measure friction
_HELD, _FIRST_PROBE, _LATER_PROBE = range(PEAK, PEAK + 3)  # rows of `probes`, after q, v and a


@kernel
def _lead(g: Governor, j: int) -> float:
    """The trusted lead, as a command."""
    return _TRUSTED_LEAD / (g.model.dt if sets_speed(g.model.servos, j) else 1.0)


@routine
def _fastest(g: Governor, j: int, command: float, sign: float) -> float:
    """The greatest speed in one direction after a command, as the others' paths count it."""
    law, now = (
        loaded_law(g.model, j),
        (g.arrival[POSITION, j], g.arrival[SPEED, j], g.arrival[TARGET, j]),
    )
    fastest = -math.inf
    for step in range(g.horizon[0]):
        first = sign * now[SPEED]
        now, least, greatest = step_alone(g.model, law, now, command, 1)
        peak, last = greatest if sign > 0.0 else -least, sign * now[SPEED]
        fastest = max(fastest, peak if peak > first else last)
        if step and last <= first:
            break
        command = (
            resting_command(g.model, j, now[POSITION]) if sets_speed(g.model.servos, j) else command
        )
    return fastest


@kernel
def _between(
    g: Governor, j: int, sign: float, safe: tuple[float, float], bold: tuple[float, float],
    allowed: float, tolerance: float,
) -> float:  # fmt: skip
    """A command whose speed is just within `allowed`, by the Illinois method.

    `safe` and `bold` are a command and its speed, on either side of that.
    """
    aim, last = allowed - 0.5 * tolerance, 0
    low, below, high, above = safe[0], aim - safe[1], bold[0], bold[1] - aim
    for _ in range(_SECANTS if below > 0.5 * tolerance else 0):
        middle = low + (high - low) * below / (below + above)
        excess = _fastest(g, j, middle, sign) - aim
        if abs(excess) <= 0.5 * tolerance:
            return middle
        if excess < 0.0:
            low, below, above, last = middle, -excess, above * (0.5 if last < 0 else 1.0), -1
        else:
            high, above, below, last = middle, excess, below * (0.5 if last > 0 else 1.0), 1
    return low


@kernel
def _boldest(g: Governor, j: int, side: int, nearest: float, farthest: float) -> float:
    """The command furthest to one side that keeps the speed limit there, or comes nearest to it."""
    c, sign, held = g.commands.size + j, 2.0 * side - 1.0, g.hold.commands[j]
    limit, speed = sign * g.allowances.limits[side, c], max(sign * g.arrival[PEAK, j], 0.0)
    reserve = _SPARED + COUPLING * g.allowances.activity[c]
    allowed = limit - reserve * abs(limit) - g.allowances.seen[c]
    allowed = min(allowed, speed + (allowed - speed) / g.allowances.spread[c])
    if not limit < math.inf:
        return farthest
    bold = farthest, _fastest(g, j, farthest, sign)
    if bold[1] <= allowed:
        return farthest
    safe = held, _fastest(g, j, held, sign)
    if safe[1] > allowed:  # it must brake
        bold, safe = safe, (nearest, _fastest(g, j, nearest, sign))
        allowed = max(allowed, safe[1] + _SPARED * abs(limit))
    if bold[1] <= allowed:
        return bold[0]
    return _between(g, j, sign, safe, bold, allowed, _NEAR_ENOUGH * abs(limit))


@kernel
def _jolt(g: Governor) -> float:
    return min(_JOLT, _ACCELERATION * g.model.dt)


@kernel
def _least_lag(g: Governor, j: int) -> float:
    """By how long a position servo trails its target [s]. More than its model's is doubted."""
    servos, law = g.model.servos, loaded_law(g.model, j)
    nominal = (servos.damping[j] + servos.drag[j]) / servos.stiffness[j]
    learned = (law.damping + law.drag) / law.stiffness
    return max(min(nominal, learned), learned / g.allowances.spread[j] ** 2) + servos.lag[j]


@kernel
def _longest_move(g: Governor, plant: int, j: int, side: int, is_corrected: bool) -> float:
    """Of a command from the last one, to one side.

    Under a speed limit, a target moves by a step at that speed plus the lead that is yet to be
    built, and leads by no more than that speed needs. That holds however wrong the rest of θ is.
    """
    servos, dt, sign = g.model.servos, g.model.dt, 2.0 * side - 1.0
    limit = max(sign * g.allowances.limits[side, g.commands.size + j], 0.0)
    lead = sign * (g.hold.commands[j] - resting_command(g.model, j, g.arrival[POSITION, j]))
    longest = max(_lead(g, j) - lead, 0.0)
    longest = min(longest, _LONGEST_CORRECTION * _lead(g, j)) if is_corrected else longest
    if sets_speed(servos, j) or limit == math.inf:
        return longest
    lag, rate, lacking = _least_lag(g, j), limit, max(limit - sign * g.arrival[PEAK, j], 0.0)
    if is_corrected:
        last = max(sign * (g.queue[0, j] - g.queue[1, j]), 0.0) / dt
        rate, lacking = (
            min(_TARGET_PACE * limit, last + _jolt(g) * limit),
            min(lacking, _jolt(g) * limit),
        )
    needed = limit * (lag + dt) + servos.friction[j] / loaded_law(g.model, j).stiffness
    doubt = 0.0 if g.errors.steps[plant] else target_deviation(g.errors, g.model, plant, j)
    return min(min(rate * dt + lag * lacking, max(needed - lead, 0.0)) + doubt, longest)


@routine
def fill_trusted_box(g: Governor, plant: int, is_corrected: bool) -> None:
    """Fill `box` with the commands that the model can be trusted for."""
    servos = g.model.servos
    for j in range(g.commands.size):
        low, high = servos.ranges[0, j], servos.ranges[1, j]
        if servos.is_felt[j]:
            low = max(low, g.hold.commands[j] - _longest_move(g, plant, j, 0, is_corrected))
            high = min(high, g.hold.commands[j] + _longest_move(g, plant, j, 1, is_corrected))
        g.box[0, j], g.box[1, j] = low, high


@kernel
def seems_slow(g: Governor, commands: Vector) -> bool:
    """Whether each servo keeps its own speed limits, which makes a rollout worth its time."""
    for j in range(commands.size):
        side = int(commands[j] > g.hold.commands[j])
        limit = (2.0 * side - 1.0) * g.allowances.limits[side, commands.size + j]
        if limit < math.inf and _fastest(g, j, commands[j], 2.0 * side - 1.0) > limit:
            return False
    return True


@routine
def keep_speed_limits(g: Governor) -> None:
    """Narrow `box` to the commands after which each servo keeps its own speed limits."""
    m, changes = g.commands.size, g.changes
    copy_vector(g.hold.changes[0], changes)
    for j in range(m):  # as if each sped up by as much as it may
        width = g.allowances.limits[1, m + j] - g.allowances.limits[0, m + j]
        is_moved = not g.box[0, j] <= g.best.commands[j] <= g.box[1, j] and width < math.inf
        changes[m + j] += (
            math.copysign(0.5 * _jolt(g) * width, g.arrival[PEAK, j]) if is_moved else 0.0
        )
    fill_activity(g, changes, g.hold.changes[0])
    for j in range(m):
        low, high = g.box[0, j], g.box[1, j]
        low, high = _boldest(g, j, 0, high, low), _boldest(g, j, 1, low, high)
        if low > high:  # it swings too far either way
            low = high = 0.5 * (low + high)
        g.box[0, j], g.box[1, j] = low, high


@kernel
def _add_alone(g: Governor, first: int, turn: int) -> None:
    """Add four servos' paths to `response`: under the last commands, or in turn 1 the probes."""
    model, m, last, probes = g.model, g.commands.size, g.hold.last[0], g.probes
    now = load(probes[POSITION], first), load(probes[SPEED], first), load(probes[TARGET], first)
    law, command = loaded_laws(model, first), load(probes[_HELD], first)
    for k in range(1, last + 1):
        probe = load(probes[_FIRST_PROBE if k == 1 else _LATER_PROBE], first) * float(turn)
        if k < last:
            length = stage_length(g, g.hold.steps[k - 1] - g.hold.steps[0])
            now = step_alone(model, law, now, command + probe, length)[0]
        for j in range(first, min(first + LANES, m)):
            weight = (2 * turn - 1) * model.servos.is_felt[j] / probes[_FIRST_PROBE, j]
            q, v = lane(now[POSITION], j - first), lane(now[SPEED], j - first)
            if k == last:
                target = now[TARGET] if model.servos.integrates[j] else command + probe
                q, v = resting_position(model, j, q, lane(target, j - first)), 0.0
            g.response[k, j] = g.response[k, j] + weight * q if turn else weight * q
            g.response[k, m + j] = g.response[k, m + j] + weight * v if turn else weight * v


@routine
def fill_response(g: Governor, towards: Vector) -> None:
    """By secants from the last commands, on the stages of `hold`."""
    m, last, probes = g.commands.size, g.hold.last[0], g.probes
    for j in range(m):
        for row in (POSITION, SPEED, TARGET):
            probes[row, j] = g.arrival[row, j]
        held = probes[_HELD, j] = g.hold.commands[j]
        size = max(abs(towards[j] - held), _LEAST_PROBE * _lead(g, j))
        probes[_FIRST_PROBE, j] = math.copysign(size, towards[j] - held)
        probes[_LATER_PROBE, j] = 0.0 if sets_speed(g.model.servos, j) else probes[_FIRST_PROBE, j]
    for first in range(0, m, LANES):
        for turn in range(2):
            _add_alone(g, first, turn)
    for c in range(2 * m):
        g.largest_response[c] = 0.0
        for k in range(last + 1):
            if abs(g.response[k, c]) > abs(g.largest_response[c]):
                g.largest_response[c] = g.response[k, c]
