"""What a path must leave for errors.

Each coordinate's change Δ since the measurement may be a factor s larger or smaller than planned,
and may have a further error e, whose quantile is followed. So a constraint's slack is

    h − √Σ (e ∂h)² + Σ (min(s Δ ∂h, Δ ∂h / s) − Δ ∂h),   ln s = 0.1 + 2 · the servo's doubt.

s is larger for a servo that swings or sags. Nothing in it depends on the range of a command.
"""

import math

from safegym_cbf.barriers.clearances import differentiate_clearances, evaluate_clearances
from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Matrix, Vector
from safegym_cbf.estimation.servo_errors import likeliest, target_deviation, unseen_delay
from safegym_cbf.model.servos import PEAK, POSITION, SPEED, fill_chatter, loaded_law, sets_speed
from safegym_cbf.safety.governor.state import BOUND, Governor, Path
from safegym_cbf.safety.shared.allowances import HEADROOM
from safegym_cbf.safety.shared.quantile import count_step, follow_score

LEAST_SPREAD = 0.1  # for M and gravity, which are taken at one pose
COUPLING = 0.08  # of a speed limit: what the other joints may add when they are at theirs
_UNSEEN_SPREAD, _SWING_TIME = 0.3, 0.1  # more of it, for a swing that outlasts that time [s]
_DOUBT_SIGMAS = 2.0
_SAG_SHARE = 0.35  # of a load's deviation; the rest is found while the servo slows down
_LATE_STOP = 2.0  # times as far, if a speed acts a step late, which steady motion does not show
# rad or m, and the same a second: friction's, and a sensor's before it is known
LEAST_ERRORS = 3e-3, 0.03
_REACTION_STEPS = 2.0  # beyond the delay, until a command answers an error
# Of the distance between a position's limits, and a speed's, so that the set stays open.
_LARGEST_SHARES = 0.1, 0.2


@kernel
def spread_of(g: Governor, plant: int, j: int) -> float:
    """s of one servo. One step shows little of a swing, or of how a soft servo sags elsewhere."""
    law, doubt = loaded_law(g.model, j), g.errors.doubt[plant, likeliest(g.errors, plant), j]
    damping, critical = law.damping + law.drag + 1e-300, 2.0 * math.sqrt(law.stiffness * law.mass)
    swinging = (1.0 - damping / max(critical, damping)) * min(
        law.mass / (damping * _SWING_TIME), 1.0
    )
    sagging = min(2.0 * abs(law.slope) / law.stiffness, 1.0) if law.stiffness else 0.0
    return math.exp(LEAST_SPREAD + _UNSEEN_SPREAD * (swinging + sagging) + _DOUBT_SIGMAS * doubt)


@kernel
def uncertain_change(g: Governor, path: Path, k: int, c: int) -> float:
    """Δ of one coordinate. A servo soon forgets its speed, so that counts from stage 0."""
    return path.changes[k, c] - (path.changes[0, c] if c >= g.commands.size else 0.0)


@kernel
def worst_factor(g: Governor, entry: int, change: float) -> float:
    """s if a change lowers the entry's h, and otherwise 1 / s."""
    c = g.slopes.coordinates[entry]
    spread, shrinkage = g.allowances.spread[c], g.allowances.shrinkage[c]
    return spread if g.slopes.values[entry] * change < 0.0 else shrinkage


@kernel
def fill_activity(g: Governor, changes: Vector, before: Vector) -> None:
    """For each servo, the most that another's speed and its change are of their limit, times s."""
    limits, m, first, second, busiest = g.allowances.limits, g.commands.size, 0.0, 0.0, 0
    for j in range(m):
        speed, change = g.start[SPEED, j] + changes[m + j], changes[m + j] - before[m + j]
        share = (abs(speed) + abs(change)) / max(-limits[0, m + j], limits[1, m + j], 1e-300)
        share *= g.allowances.spread[m + j]
        second, busiest = max(second, min(share, first)), j if share > first else busiest
        first = max(first, share)
    for j in range(m):
        g.allowances.activity[m + j] = second if j == busiest else first


@kernel
def score_step(g: Governor, plant: int, predicted: Matrix, end: Matrix) -> None:
    """Follow how far a step went beyond its allowance. To be held up, as by a contact, is none."""
    m, shrink = end.shape[1], count_step(g.quantile, plant)
    for j in range(m):
        spread = spread_of(g, plant, j)
        moved, planned = (
            end[POSITION, j] - g.start[POSITION, j],
            predicted[POSITION, j] - g.start[POSITION, j],
        )
        by_position = max(moved - spread * max(planned, 0.0), spread * min(planned, 0.0) - moved)
        allowed = abs(predicted[PEAK, j]) + (spread - 1.0) * abs(
            predicted[PEAK, j] - g.start[SPEED, j]
        )
        law = loaded_law(g.model, j)  # an error of speed goes on for as long as the damping lets it
        lasting = min(law.mass / (law.damping + law.drag + 1e-300), _REACTION_STEPS * g.model.dt)
        by_speed = abs(end[SPEED, j] - predicted[SPEED, j]) - (spread - 1.0) * abs(
            predicted[PEAK, j] - g.start[SPEED, j]
        )
        follow_score(g.quantile, plant, j, max(by_position, lasting * by_speed, 0.0), shrink)
        follow_score(g.quantile, plant, m + j, max(abs(end[SPEED, j]) - allowed, 0.0), shrink)


@kernel
def _fill_slopes(g: Governor, x: Vector, t: float) -> None:
    slopes, moves, m, h = g.slopes, g.model.servos.moves, g.commands.size, g.slopes.intercepts
    h = h[: g.h.size]
    evaluate_clearances(g.barriers, x, t, 0.0, h)
    differentiate_clearances(g.barriers, x, t, 0.0, slopes.sizes, h, slopes.by_state)
    for row in range(h.size):
        for entry in range(slopes.starts[row], slopes.starts[row + 1]):
            order, j, total = slopes.coordinates[entry] // m, slopes.coordinates[entry] % m, 0.0
            for i in g.barriers.watched:
                total += slopes.by_state[row, i] * moves[order, j, i]
            slopes.values[entry] = slopes.table[slopes.coordinates[entry], row] = total
            h[row] -= total * slopes.origin[slopes.coordinates[entry]]


@kernel
def _fill_limits(g: Governor) -> None:
    slopes, limits, m = g.slopes, g.allowances.limits, g.commands.size
    for c in range(2 * m):
        limits[0, c], limits[1, c] = -math.inf, math.inf
    for row in range(g.h.size):
        entry = slopes.starts[row]
        if slopes.forms[row] == BOUND and slopes.starts[row + 1] == entry + 1:
            c, slope = slopes.coordinates[entry], slopes.values[entry]
            limit = g.start[c // m, c % m] - g.h[row] / slope
            limits[0, c] = max(limits[0, c], limit) if slope > 0.0 else limits[0, c]
            limits[1, c] = min(limits[1, c], limit) if slope < 0.0 else limits[1, c]


@routine
def set_allowances(g: Governor, plant: int, x: Vector, t: float) -> None:
    """Fill the slopes at `x`, which is their `origin`, and then all of `allowances`."""
    allowances, slopes, servos, m = g.allowances, g.slopes, g.model.servos, g.commands.size
    _fill_slopes(g, x, t)
    _fill_limits(g)
    fill_chatter(g.model, g.normal)
    reaction = math.sqrt(g.errors.delays[likeliest(g.errors, plant)] + _REACTION_STEPS)
    overrun = g.model.dt * unseen_delay(g.errors, plant)  # steady motion does not show a delay
    for c in range(2 * m):
        order, j, level = c // m, c % m, HEADROOM * g.quantile.level[plant, c]
        seen = reaction * level + order * g.normal[j] + LEAST_ERRORS[order]
        if not (order or sets_speed(servos, j)):  # in steady motion, a lag passes for a load
            seen = math.hypot(seen, _SAG_SHARE * target_deviation(g.errors, g.model, plant, j))
            seen += overrun * abs(g.start[SPEED, j])
        seen += allowances.push * abs(servos.scale[j]) * (order == sets_speed(servos, j))
        width = allowances.limits[1, c] - allowances.limits[0, c]
        allowances.seen[c] = min(seen, _LARGEST_SHARES[order] * max(width, 0.0))
        lateness = _LATE_STOP if sets_speed(servos, j) and not order else 1.0
        allowances.spread[c] = lateness * spread_of(g, plant, j)
        allowances.shrinkage[c] = 1.0 / allowances.spread[c]
    for row in range(g.h.size):
        square = 0.0
        for entry in range(slopes.starts[row], slopes.starts[row + 1]):
            c, slope = slopes.coordinates[entry], slopes.values[entry]
            square += (slope * allowances.seen[c]) ** 2
            if slopes.forms[row] == BOUND and c >= m:
                at_rest = abs(g.h[row] - slope * g.start[SPEED, c - m])
                allowances.couplings[c, row] = COUPLING * at_rest
        allowances.weights[row] = 1.0 + g.ws.constraints.ranks[row]
        allowances.margins[row] = math.sqrt(square)
