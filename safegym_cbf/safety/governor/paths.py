"""Rolling commands out until the servos rest, and judging where that leads.

Beside an obstacle that moves, the barriers are evaluated at each stage. Otherwise that is
done whenever a joint has moved far enough since they last were, and at rest.
Between those stages they are linear, with the curvature spread along the way.
"""

import math

from safegym_cbf.barriers.clearances import evaluate_clearances, is_moving
from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.lanes import LANES, any_of, lane, load, spread, store, where
from safegym_cbf.compiled.packing import Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.estimation.servo_errors import likeliest
from safegym_cbf.model.servo_steps import step_together
from safegym_cbf.model.servos import (
    PEAK,
    POSITION,
    SPEED,
    TARGET,
    loaded_law,
    move_state,
    resting_command,
    resting_position,
    sets_speed,
)
from safegym_cbf.safety.governor.margins import (
    LEAST_SPREAD,
    fill_activity,
    uncertain_change,
)
from safegym_cbf.safety.governor.plant import expect_load
from safegym_cbf.safety.governor.state import CAPACITY, Governor, Path
from safegym_cbf.safety.shared.allowances import VERIFIED_SHARE

_SPACING = 0.06  # rad or m: an arm of a metre leaves its chord by half a millimetre over this
_SAME_POSE = 1e-3  # rad or m: a third of the least margin
_TIME_CONSTANTS = 2.0  # after which the rest of a decay is a straight way
_STAGES = 16  # in a horizon, which then miss a swing's peak by 2 %
_SHORTEST_HORIZON, _DODGING_HORIZON = 3, 25  # steps; the second beside a barrier that moves
_LONGEST_HORIZON = 5.0  # s


@kernel
def has_moving_barrier(g: Governor) -> bool:
    """Whether any h changes by itself."""
    result = False
    for row in range(g.h.size):
        result |= is_moving(g.barriers, row)
    return result


@kernel
def _copy_motion(source: Matrix, target: Matrix) -> None:
    for row in range(len(source)):
        copy_vector(source[row], target[row])


@kernel
def set_horizon(g: Governor) -> None:
    """One swing of the slowest servo, plus its decay and its lag."""
    servos, longest = g.model.servos, 0.0
    for j in range(g.commands.size):
        law = loaded_law(g.model, j)
        damping = law.damping + law.drag
        decay = damping / law.stiffness if law.stiffness else law.mass / damping
        swing = math.tau * math.sqrt(law.mass / law.stiffness) if law.stiffness else 0.0
        duration = swing + _TIME_CONSTANTS * (decay + servos.lag[j])
        longest = max(longest, min(duration, _LONGEST_HORIZON) * servos.is_felt[j])
    least = _DODGING_HORIZON if has_moving_barrier(g) else _SHORTEST_HORIZON
    g.horizon[0] = max(math.ceil(longest / g.model.dt), least)


@kernel
def stage_length(g: Governor, elapsed: int) -> int:
    """Of a stage that starts so many steps after the command began to act [steps]."""
    return 1 + min(elapsed // 2, max(g.horizon[0], elapsed) // _STAGES)


@kernel
def note_stage(g: Governor, motion: Matrix, changes: Vector) -> None:
    """Fill a stage's changes."""
    for j in range(motion.shape[1]):
        changes[j] = motion[POSITION, j] - g.start[POSITION, j]
        changes[motion.shape[1] + j] = motion[PEAK, j] - g.start[SPEED, j]


@routine
def fill_moved(g: Governor, changes: Vector, ahead: float) -> None:
    """Fill `moved`, `ahead` seconds on. A loose object keeps its speed."""
    m, rate_of = g.commands.size, g.ws.errors.residual.rate_of
    for i in range(g.state.size):
        g.moved[i] = g.state[i] + (ahead * g.state[rate_of[i]] if g.is_coasting[i] else 0.0)
    for c in range(2 * m):
        move_state(g.model.servos, g.moved, c // m, c % m, changes[c])


@routine
def _follow_network(g: Governor, changes: Vector) -> None:
    """Take the learned load at a stage."""
    if g.ws.errors.residual.counts[0] or g.ws.network.bias.size:
        fill_moved(g, changes, 0.0)
        copy_vector(g.model.learned, g.normal)
        expect_load(g, g.moved, g.model.learned)
        for j in range(g.normal.size):
            g.model.laws[len(g.model.laws) - 1, j] += g.model.learned[j] - g.normal[j]


@kernel
def pass_delay(g: Governor, plant: int, t: float) -> None:
    """Fill `arrival`, and stage 0 of `hold`, from the commands that are in transit."""
    delay, hold = g.errors.delays[likeliest(g.errors, plant)], g.hold
    _copy_motion(g.start, g.arrival)
    for age in range(delay - 1, -1, -1):
        step_together(g.model, g.arrival, g.queue[age], 1, g.errors.bias)
    for j in range(g.commands.size):  # the mean speed, which a servo's ripple does not change
        law, mean = loaded_law(g.model, j), 0.5 * (g.arrival[PEAK, j] + g.arrival[SPEED, j])
        firm = 0.0 if sets_speed(g.model.servos, j) else law.stiffness * g.model.dt
        rate = (g.queue[0, j] - g.queue[1, j]) / g.model.dt  # which a stiff one keeps to
        soft = (
            law.damping + law.drag + law.mass / g.model.dt + law.stiffness * g.model.servos.lag[j]
        )
        fastest = max(abs(g.arrival[PEAK, j]), abs(g.arrival[SPEED, j]))
        g.arrival[PEAK, j] = min(
            max(mean + (rate - mean) * firm / (firm + soft), -fastest), fastest
        )
    note_stage(g, g.arrival, hold.changes[0])
    hold.steps[0] = delay
    copy_vector(g.h, hold.h[0])
    if delay:
        fill_moved(g, hold.changes[0], delay * g.model.dt)
        evaluate_clearances(g.barriers, g.moved, t, delay * g.model.dt, hold.h[0])


@kernel
def _is_clipped(g: Governor) -> bool:
    """Whether a servo that matters is still at its force limit."""
    result = False
    for j in range(g.commands.size):
        result |= g.model.is_clipped[j] != 0 and g.model.servos.is_felt[j] != 0
    return result


@kernel
def _simulate(g: Governor, path: Path) -> bool:
    """Fill the changes; say whether the servos came to rest."""
    model, motion, k, first = g.model, g.motion, 0, path.steps[0]
    _copy_motion(g.arrival, motion)
    copy_vector(path.commands, g.commands)
    while k < CAPACITY - 1 and (path.steps[k] - first < g.horizon[0] or _is_clipped(g)):
        length = stage_length(g, path.steps[k] - first)
        _follow_network(g, path.changes[k])
        step_together(model, motion, g.commands, length, g.errors.bias)
        path.steps[k + 1], k = path.steps[k] + length, k + 1
        note_stage(g, motion, path.changes[k])
        for j in range(g.commands.size):
            if sets_speed(model.servos, j):
                g.commands[j] = resting_command(model, j, motion[POSITION, j])
    for j in range(g.commands.size):
        target = motion[TARGET, j] if model.servos.integrates[j] else g.commands[j]
        law, q = loaded_law(model, j), motion[POSITION, j]
        coasting = 0.0 if law.stiffness else motion[SPEED, j] * law.mass / (law.damping + law.drag)
        target -= g.errors.bias[j] / law.drive
        motion[POSITION, j], motion[PEAK, j] = resting_position(model, j, q, target) + coasting, 0.0
    path.last[0], path.steps[k + 1] = k + 1, path.steps[k]
    note_stage(g, motion, path.changes[k + 1])
    return not _is_clipped(g)


@kernel
def _linearise_stage(g: Governor, path: Path, k: int) -> None:
    """Fill one stage of `linear`, and of the slack with what errors of its changes may take [h]."""
    slopes, allowances, m = g.slopes, g.allowances, g.commands.size
    changes, larger, smaller = path.changes[k], g.deviations[0], g.deviations[1]
    for c in range(2 * m):
        change = uncertain_change(g, path, k, c)
        larger[c] = change * (1.0 - allowances.spread[c])
        smaller[c] = change * (1.0 - allowances.shrinkage[c])
    fill_activity(g, changes, path.changes[max(k - 1, 0)])
    for block in range(slopes.block_starts.size - 1):
        first, linear, total = block * LANES, spread(0.0), spread(0.0)
        for entry in range(slopes.block_starts[block], slopes.block_starts[block + 1]):
            c = slopes.block_coordinates[entry]
            slope, coupling = load(slopes.table[c], first), load(allowances.couplings[c], first)
            linear += slope * changes[c]
            total += max(slope * larger[c], slope * smaller[c]) + coupling * allowances.activity[c]
        store(g.linear[k], first, linear)
        store(path.slack[k], first, total)


@kernel
def _distance(g: Governor, first: Vector, second: Vector) -> float:
    largest = 0.0
    for j in range(g.commands.size):
        moved = abs(second[j] - first[j])
        largest = max(largest, moved * g.model.servos.is_felt[j])
    return largest


@kernel
def _evaluate_stage(g: Governor, path: Path, k: int, t: float, is_dense: bool) -> None:
    """Fill its h, from the slopes if it is at the pose where they were taken."""
    is_known = not is_dense and _distance(g, path.changes[k], g.slopes.origin) < _SAME_POSE
    for first in range(0, g.padded_h.size if is_known else 0, LANES):
        store(path.h[k], first, load(g.slopes.intercepts, first) + load(g.linear[k], first))
    if not is_known:
        ahead = path.steps[k] * g.model.dt
        fill_moved(g, path.changes[k], ahead)
        evaluate_clearances(g.barriers, g.moved, t, ahead, path.h[k])


@kernel
def _fill_clearances(g: Governor, path: Path, t: float) -> None:
    known, at, is_dense = 0, path.changes, g.slopes.is_curved != 0 or has_moving_barrier(g)
    for i in range(g.state.size):  # a loose object moves while the joints stand still
        is_dense |= g.is_coasting[i] != 0
    for k in range(1, path.last[0] + 1):
        if k == path.last[0] or is_dense or _distance(g, at[known], at[k + 1]) > _SPACING:
            _evaluate_stage(g, path, k, t, is_dense)
            for stage in range(known + 1, k):
                behind = _distance(g, at[known], at[stage])
                share = behind / (behind + _distance(g, at[stage], at[k]) + 1e-300)
                for first in range(0, g.padded_h.size, LANES):
                    near = load(path.h[known], first)
                    if path.steps[known]:  # otherwise it is h as measured, before any change
                        near -= load(g.linear[known], first)
                    far = load(path.h[k], first) - load(g.linear[k], first)
                    linear = load(g.linear[stage], first)
                    store(path.h[stage], first, linear + near + share * (far - near))
            known = k


@kernel
def _judge(g: Governor, path: Path, rests: bool) -> None:
    is_clear, safety = rests, spread(math.inf)
    for row in range(g.h.size):
        is_clear &= path.h[0, row] >= 0.0
    for first in range(0, g.padded_h.size, LANES):
        now, least = load(g.padded_h, first), spread(math.inf)
        margin, weight = load(g.allowances.margins, first), load(g.allowances.weights, first)
        for k in range(1, path.last[0] + 1):
            h = max(-math.inf, load(path.h[k], first))  # for NaN too
            bend = max(now + load(g.linear[k], first) - h, 0.0)
            needed = margin + load(path.slack[k], first) + LEAST_SPREAD * bend
            slack = where(abs(needed) < math.inf, h - needed, h)
            store(path.slack[k], first, slack)
            least, enough = min(least, slack), VERIFIED_SHARE * min(needed, max(now, 0.0))
            if any_of(where(h >= enough, 0.0, 1.0) > 0.0):
                share = where(h >= enough, math.inf, weight * h / (needed + 1e-300))
                is_clear, safety = False, min(safety, share)
        store(path.least_slack, first, least)
    path.is_verified[0] = is_clear
    path.safety[0] = min(lane(safety, 0), lane(safety, 1), lane(safety, 2), lane(safety, 3))


@routine
def roll_out(g: Governor, path: Path, t: float) -> None:
    """Fill all that follows from `path.commands`, after `pass_delay`."""
    path.steps[0] = g.hold.steps[0]
    copy_vector(g.hold.changes[0], path.changes[0])
    copy_vector(g.hold.h[0], path.h[0])
    rests = _simulate(g, path)
    _follow_network(g, path.changes[0])
    for k in range(path.last[0] + 1):
        _linearise_stage(g, path, k)
    _fill_clearances(g, path, t)
    _judge(g, path, rests)
