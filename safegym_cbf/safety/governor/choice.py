"""One step's decision: the action nearest to the desired one whose commands can be held for ever.

1. If the desired action's path keeps every slack, that is all.
2. Otherwise a QP is solved, within each servo's own speed limits. It gains a row, or *cut*, for
   each constraint that its answer would break on a linear model of the last commands' path.
3. A rollout checks the answer. If that fails, its path gives further cuts, and then the answer is
   drawn towards the last commands, which were verified a step ago.
"""

import math

from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.compiled.vectors import copy_vector, is_same
from safegym_cbf.model.servos import POSITION, resting_command, resting_position, sets_speed
from safegym_cbf.safety.governor.alone import (
    fill_response,
    fill_trusted_box,
    keep_speed_limits,
    seems_slow,
)
from safegym_cbf.safety.governor.margins import set_allowances, uncertain_change, worst_factor
from safegym_cbf.safety.governor.paths import fill_moved, pass_delay, roll_out, set_horizon
from safegym_cbf.safety.governor.state import BOUND, Governor, Path
from safegym_cbf.safety.qp.projection import SOLVED, resume, set_desired
from safegym_cbf.safety.qp.ranking import serve_ranks
from safegym_cbf.safety.shared.allowances import VERIFIED_SHARE
from safegym_cbf.safety.shared.certificate import NO_BLOCKER

# The share of a slack that the QP may use in a step, and in a second; the rest is for its errors.
_PACE, _RATE = 0.4, 20.0
_URGENT_PACE = 2.0  # near a violation, a lack is made good by half of the way to rest
_STILL = 0.5  # of a margin: noise moves a slack by so much, which must not make the target chatter
_CUTTING_ROUNDS = 4
_SHARES = (1.0, 1.0, 0.4, 0.25, 0.0)  # of the last answer's change, for one rollout after another


@routine
def _commands_of(g: Governor, action: Vector, commands: Vector) -> None:
    ranges = g.model.servos.ranges
    for j in range(commands.size):
        command = g.offsets[j]
        for a in range(action.size):
            command += g.by_action[j, a] * action[a]
        commands[j] = min(max(command, ranges[0, j]), ranges[1, j])


@kernel
def _prepare(g: Governor, plant: int, t: float) -> None:
    """Fill the commands of `hold`, and the allowances where those lead."""
    model, rest = g.model, g.slopes.origin
    _commands_of(g, g.desired, g.trial.commands)
    set_horizon(g)
    pass_delay(g, plant, t)
    for j in range(g.commands.size):
        q, is_speed = g.arrival[POSITION, j], sets_speed(model.servos, j)
        held = resting_command(model, j, q) if is_speed else g.queue[0, j]
        g.hold.commands[j] = held if model.servos.is_felt[j] else g.trial.commands[j]
        rest[j] = (q if is_speed else resting_position(model, j, q, held)) - g.start[POSITION, j]
        rest[g.commands.size + j] = 0.0
    fill_moved(g, rest, 0.0)
    set_allowances(g, plant, g.moved, t)


@kernel
def _is_in_box(g: Governor, commands: Vector) -> bool:
    result = True
    for j in range(commands.size):
        result &= g.box[0, j] <= commands[j] <= g.box[1, j]
    return result


@routine
def _passes(g: Governor, path: Path, has_hold: bool) -> bool:
    """Whether a path keeps each slack, or else does as well as holding the last commands."""
    result = path.is_verified[0] >= (g.hold.is_verified[0] if has_hold else 1)
    for row in range(g.h.size):
        held, pace = g.hold.least_slack[row] if has_hold else math.inf, g.allowances.paces[row]
        bound = (1.0 - pace) ** 2 * max(held, 0.0) if pace else 0.0
        bound -= VERIFIED_SHARE * g.allowances.margins[row]
        result &= path.least_slack[row] >= min(bound, held)
    return result


@kernel
def _aim(g: Governor, k: int, row: int) -> float:
    """The slack that the QP asks for. A lack is made good at rest first, which takes least."""
    hold, slopes = g.hold, g.slopes
    is_bound = slopes.forms[row] == BOUND and slopes.starts[row + 1] > slopes.starts[row]
    is_speed = is_bound and slopes.coordinates[slopes.starts[row]] >= g.commands.size
    pace = g.allowances.paces[row] or (1.0 if is_speed else min(_PACE, _RATE * g.model.dt))
    if hold.least_slack[row] >= 0.0:
        spare = hold.least_slack[row] - (0.0 if is_speed else _STILL * g.allowances.margins[row])
        return hold.least_slack[row] - pace * max(spare, 0.0)
    k = min(k, hold.last[0])
    if hold.slack[k, row] >= 0.0:
        return min(hold.slack[k, row], _STILL * g.allowances.margins[row])
    is_close = not (is_speed or g.h[row] > _STILL * g.allowances.margins[row])
    pace = _URGENT_PACE if g.h[row] >= 0.0 and (is_close or not hold.is_verified[0]) else pace
    return hold.slack[k, row] * max(1.0 - pace * (k - 1) / hold.last[0], 0.0)


@kernel
def _shortfall(g: Governor, path: Path, k: int, row: int, commands: Vector) -> float:
    """By how much `commands` miss the aim, on a linear model of one stage of a path [h]."""
    slopes, m, slack = g.slopes, commands.size, path.slack[k, row]
    response = g.response[min(k, g.hold.last[0]) if k < path.last[0] else g.hold.last[0]]
    for entry in range(slopes.starts[row], slopes.starts[row + 1]):
        c = slopes.coordinates[entry]
        j, before = c - m if c >= m else c, uncertain_change(g, path, k, c)
        after = before + response[c] * (commands[j] - path.commands[j])
        worst = after * worst_factor(g, entry, after) - before * worst_factor(g, entry, before)
        slack += slopes.values[entry] * worst
    return _aim(g, k, row) - slack


@kernel
def _is_out_of_reach(g: Governor, path: Path, row: int, commands: Vector) -> bool:
    """Whether a constraint meets its aim however its response goes, as most do."""
    slopes, m, slack = g.slopes, commands.size, path.least_slack[row]
    for entry in range(slopes.starts[row], slopes.starts[row + 1]):
        c = slopes.coordinates[entry]
        j = c - m if c >= m else c
        change = g.largest_response[c] * g.allowances.spread[c] * (commands[j] - path.commands[j])
        slack -= abs(slopes.values[entry] * change)
    return g.hold.least_slack[row] >= 0.0 and slack >= _aim(g, 1, row)


@routine
def _worst_stage(g: Governor, path: Path, row: int, commands: Vector) -> float:
    """The largest shortfall of one constraint; `normal` gets its slack's slopes there [h]."""
    slopes, m, stage, worst = g.slopes, commands.size, 0, 0.0
    if _is_out_of_reach(g, path, row, commands):
        return 0.0
    for k in range(1, path.last[0] + 1):
        shortfall = _shortfall(g, path, k, row, commands)
        stage, worst = (k, shortfall) if shortfall > worst else (stage, worst)
    for j in range(m if stage else 0):
        g.normal[j] = 0.0
    response = g.response[min(stage, g.hold.last[0]) if stage < path.last[0] else g.hold.last[0]]
    for entry in range(slopes.starts[row], slopes.starts[row + 1] if stage else 0):
        c = slopes.coordinates[entry]
        after = uncertain_change(g, path, stage, c) + response[c] * (
            commands[c % m] - path.commands[c % m]
        )
        g.normal[c % m] += slopes.values[entry] * response[c] * worst_factor(g, entry, after)
    return worst


@routine
def _set_row(g: Governor, at: int, slack: float, commands: Vector, rank: int) -> None:
    """To  slack + normal · (the action's commands − `commands`) ≥ 0."""
    qp = g.projection
    for a in range(qp.low.size):
        qp.normals[at, a] = 0.0
    for j in range(commands.size):
        slack += g.normal[j] * (g.offsets[j] - commands[j]) if g.normal[j] else 0.0
        for a in range(qp.low.size):
            qp.normals[at, a] += g.normal[j] * g.by_action[j, a]
    g.bounds[at], g.ranks[at] = slack, rank


@routine
def _pose_box(g: Governor, keeps_cuts: bool) -> None:
    """The QP's first rows, which outrank all others."""
    m, rank = g.commands.size, 0
    for row in range(g.h.size):
        rank = max(rank, g.ws.constraints.ranks[row] + 1)
    qp = g.projection
    for at in range(2 * m):
        side, j = at >= m, at - m if at >= m else at
        sign = (1.0 - 2.0 * side) * g.model.servos.is_felt[j]
        for a in range(qp.low.size):
            qp.normals[at, a] = sign * g.by_action[j, a]
        g.bounds[at] = sign * (g.offsets[j] - g.box[int(side), j]) if sign else 0.0
        g.ranks[at] = rank
    qp.used[0] = qp.used[0] if keeps_cuts else 2 * m


@routine
def _solve(g: Governor, has_only_grown: bool) -> None:
    """Into `trial.commands`. Where the rows contradict each other, the lowest rank gives way."""
    qp = g.projection
    copy_vector(g.bounds, qp.offsets)
    set_desired(qp, g.desired)
    if resume(qp, has_only_grown) != SOLVED:
        copy_vector(g.bounds, qp.offsets)
        for at in range(g.ranks.size):
            qp.ranks[at] = g.ranks[at]
        serve_ranks(qp, g.ranks[0])
        qp.slots[0] = -1
    _commands_of(g, qp.action, g.trial.commands)


@routine
def _cut(g: Governor, path: Path) -> None:
    """Add rows until the answer meets every aim on the linear model of `path`."""
    for _ in range(_CUTTING_ROUNDS):
        before = g.projection.used[0]
        copy_vector(g.trial.commands, g.commands)
        for row in range(g.h.size):
            shortfall = _worst_stage(g, path, row, g.commands)
            if (
                VERIFIED_SHARE * g.allowances.margins[row] / 2 < shortfall < math.inf
                and g.projection.used[0] < g.ranks.size
            ):
                _set_row(
                    g, g.projection.used[0], -shortfall, g.commands, g.ws.constraints.ranks[row]
                )
                g.projection.used[0] += 1
        if g.projection.used[0] == before:
            break
        _solve(g, True)


@kernel
def _draw_in(g: Governor, share: float) -> None:
    """Narrow the box to a share of the last answer's distance from the last commands; solve."""
    for j in range(g.commands.size):
        held = g.hold.commands[j]
        held = min(max(held, g.box[0, j]), g.box[1, j]) if share else held
        width = share * abs(g.trial.commands[j] - held)
        g.box[0, j] = max(g.box[0, j], held - width) if share else held
        g.box[1, j] = min(g.box[1, j], held + width) if share else held
    _pose_box(g, share > 0.0)
    _solve(g, False)


@routine
def _copy_path(source: Path, target: Path) -> None:
    copy_vector(source.commands, target.commands)
    target.last[0], target.safety[0] = source.last[0], source.safety[0]
    target.is_verified[0] = source.is_verified[0]
    copy_vector(source.least_slack, target.least_slack)
    for k in range(source.last[0] + 1):
        copy_vector(source.changes[k], target.changes[k])
        copy_vector(source.h[k], target.h[k])
        copy_vector(source.slack[k], target.slack[k])


@kernel
def _may_stay(g: Governor) -> bool:
    """Whether the last commands are safe enough, and a barrier leaves nothing to gain by moving."""
    m, gain, is_slight = g.commands.size, 0.0, True
    result = g.hold.is_verified[0] != 0 and g.projection.used[0] > 2 * m
    for row in range(g.h.size):
        result &= g.hold.least_slack[row] >= -_STILL * g.allowances.margins[row]
    _commands_of(g, g.desired, g.commands)
    for j in range(m):
        held, moved = g.hold.commands[j], g.trial.commands[j]
        gain += (held - g.commands[j]) ** 2 - (moved - g.commands[j]) ** 2
        is_slight &= (
            abs(g.response[g.hold.last[0], j] * (moved - held)) < _STILL * g.allowances.seen[j]
        )
    return result and (is_slight or gain <= 0.0)


@kernel
def _search(g: Governor, t: float) -> None:
    _pose_box(g, False)
    _solve(g, False)
    fill_response(g, g.trial.commands)
    for attempt, share in enumerate(_SHARES):
        if attempt:
            _copy_path(g.trial, g.failed)
        if 0.0 < share < 1.0:
            _draw_in(g, share)
        if share:
            _cut(g, g.failed if attempt else g.hold)
        if not share or _may_stay(g):
            _draw_in(g, 0.0)
        if is_same(g.trial.commands, g.hold.commands):
            _copy_path(g.hold, g.trial)
        else:
            roll_out(g, g.trial, t)
        passes, is_safer = _passes(g, g.trial, True), g.trial.safety[0] > g.best.safety[0]
        if (
            not attempt
            or (g.hold.is_verified[0] and (passes or not share))
            or (passes and share)
            or is_safer
        ):
            _copy_path(g.trial, g.best)
            copy_vector(g.projection.action, g.action)
        if passes:
            break


@kernel
def _blocker(g: Governor) -> int:
    """The constraint that the desired action is furthest from meeting, as a command."""
    slopes, m, found, furthest = g.slopes, g.commands.size, NO_BLOCKER, 0.0
    _commands_of(g, g.desired, g.commands)
    for row in range(g.h.size):
        shortfall, square = -g.hold.least_slack[row], 1e-300
        for entry in range(slopes.starts[row], slopes.starts[row + 1]):
            c = slopes.coordinates[entry]
            j = c - m if c >= m else c
            change = g.largest_response[c] * (g.commands[j] - g.hold.commands[j])
            shortfall -= slopes.values[entry] * change * worst_factor(g, entry, change)
            square += (slopes.values[entry] * g.largest_response[c]) ** 2
        shortfall += _aim(g, g.hold.last[0], row)
        if shortfall * abs(shortfall) > furthest * square:
            found, furthest = row, shortfall**2 / square
    return found


@routine
def choose(g: Governor, plant: int, t: float) -> int:
    """Fill `action`, and `best` with its path. Return what blocked the desired one."""
    _prepare(g, plant, t)
    fill_trusted_box(g, plant, False)
    has_pace = False
    for row in range(g.h.size):
        has_pace |= g.allowances.paces[row] > 0.0
    if has_pace:
        roll_out(g, g.hold, t)
    copy_vector(g.trial.commands, g.best.commands)
    copy_vector(g.desired, g.action)
    if _is_in_box(g, g.best.commands) and seems_slow(g, g.best.commands):
        roll_out(g, g.best, t)
        if g.best.is_verified[0] and _passes(g, g.best, has_pace):
            return NO_BLOCKER
    if not has_pace:
        roll_out(g, g.hold, t)
    fill_trusted_box(g, plant, True)
    keep_speed_limits(g)
    _search(g, t)
    return _blocker(g)
