"""Steering round an obstacle, for plants that cannot move sideways from rest.

One step of steering does almost nothing for a clearance, so the least change of one action only
brakes, and braking to a stop is a dead end for a wheeled robot. So the part of a wish that is
blocked is held in thought, until it has passed through the obstacle. At the deepest point only
steering helps, and the wish is bent by the least steering that would miss. The result is then
certified like any other wish.
"""

import math

from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.safety.lookahead.grid import hold
from safegym_cbf.safety.lookahead.plan import Plan
from safegym_cbf.safety.lookahead.planner import Planner
from safegym_cbf.safety.lookahead.rollout import dip_weights
from safegym_cbf.safety.lookahead.search import follow

_HELD_CROSSINGS = 2.0  # long enough to get through any obstacle
_NEAR, _AIM = 20.0, 3.0  # in margins: a pass that matters, and one that will not be braked for
_NUDGE = 0.01  # of an input's range; large enough to pick a side where the way is dead ahead
_URGENCY = 4.0  # the detour is taken in full once a quarter of the wish is blocked


@kernel
def _first_dip(path: Plan, margins: Vector) -> tuple[int, int]:
    """The knot and the constraint where a path first passes through or near an obstacle."""
    for k in range(1, path.knots[0]):
        for row in range(margins.size):
            if path.clearances[k, row] < _NEAR * margins[row] and dip_weights(path, k, row)[0]:
                return k, row
    return 0, 0


@kernel
def _hold_blocked_part(p: Planner, braked: Vector) -> float:
    """Make `p.rival` hold the wish's part along its change; return the share that was blocked."""
    scales, along, blocked, whole = p.forecast.scales, 0.0, 1e-300, 1e-300
    for j in range(braked.size):
        along += (p.wish[j] - scales.rest_action[j]) * (p.wish[j] - braked[j])
        blocked += (p.wish[j] - braked[j]) ** 2
        whole += (p.wish[j] - p.backup.actions[0, j]) ** 2
    for j in range(braked.size):
        p.held[j] = scales.rest_action[j] + along / blocked * (p.wish[j] - braked[j])
    hold(scales, p.rival, p.held, int(_HELD_CROSSINGS * scales.slowest_steps[0]))
    return math.sqrt(blocked / whole)


@kernel
def _slope_of_dip(p: Planner, k: int, row: int, depth: float, j: int) -> float:
    """How the least clearance near one knot changes with one input of the held action [h/u]."""
    scales, law, path = p.forecast.scales, p.rival, p.trial
    nudge = _NUDGE * (scales.high[j] - scales.low[j])
    nudge = nudge if p.held[j] + nudge <= scales.high[j] else -nudge
    for knot in range(law.knots[0]):
        copy_vector(p.held, law.actions[knot])
        law.actions[knot, j] += nudge
    follow(p, law, p.optimiser.no_action, path)
    nudged = min(
        path.clearances[max(k - 1, 1), row], path.clearances[k, row], path.clearances[k + 1, row]
    )
    return (nudged - depth) / nudge if nudge else 0.0


@routine
def bend_wish(p: Planner, braked: Vector) -> bool:
    """Fill `p.action` with the bent wish, if there is a detour; `braked` is the least change."""
    scales, slopes = p.forecast.scales, p.detour_slopes
    urgency = min(_URGENCY * _hold_blocked_part(p, braked), 1.0)
    follow(p, p.rival, p.optimiser.no_action, p.trial)
    k, row = _first_dip(p.trial, p.backup.margins)
    depth, square = p.trial.clearances[k, row], 0.0
    shortfall = _AIM * p.backup.margins[row] - depth
    for j in range(slopes.size if k else 0):
        slopes[j] = _slope_of_dip(p, k, row, depth, j)
        square += slopes[j] ** 2
        shortfall -= slopes[j] * (p.wish[j] - p.held[j])
    if not (0.0 < square < math.inf and shortfall > 0.0):
        return False
    length = shortfall / square
    for j in range(slopes.size):
        if length * abs(slopes[j]) > scales.high[j] - scales.low[j] > 0.0:
            length = (scales.high[j] - scales.low[j]) / abs(slopes[j])
    for j in range(slopes.size):
        aim = min(max(p.wish[j] + length * slopes[j], scales.low[j]), scales.high[j])
        p.action[j] = p.wish[j] + urgency * (aim - p.wish[j])
    return True
