"""Steering round obstacles, for plants that cannot move sideways from rest.

One step of steering does almost nothing for a clearance, so the least change of one action only
brakes, and braking to a stop is a dead end for a wheeled robot. A swerve has to begin earlier.

A *nominal rollout* holds the policy's recent desired actions, and passes through whatever is in its
way. If it is soon inside an obstacle, swerves of several lengths are rolled out, each until it hits
something, and

    distance from the nominal end / the nominal path's length + penalty · share of the time left

picks one. Its first action takes the desired action's place, and is certified like any other. This
changes desired actions that were not yet unsafe, so it is done only for a policy that had to be
stopped lately.
"""

import math
from functools import cache
from typing import Any

from safegym_cbf.barriers.clearances import change_within
from safegym_cbf.compiled import jit
from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Vector, pack, unpacker
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.safety.lookahead.backup.planner import Planner
from safegym_cbf.safety.lookahead.backup.search import follow
from safegym_cbf.safety.lookahead.detours.state import Detours, allocate_detours
from safegym_cbf.safety.lookahead.plans.grid import hold
from safegym_cbf.safety.lookahead.plans.plan import steps_until
from safegym_cbf.safety.lookahead.plans.rollout import dip_weights
from safegym_cbf.safety.lookahead.survey.scales import range_of
from safegym_cbf.safety.shared.certificate import NO_BLOCKER

# In turning times: over which desired actions are averaged, and the nominal rollout keeps their
# steering; within which an obstacle counts; the shortest rollout; the longest swerve; and one whose
# start is a full lock.
_RECENT, _SOON, _HORIZON, _LONGEST, _FULL_LOCK = 1 / 6, 1.0, 2.0, 1.0, 0.1
_WARY_TURNS = 100  # for which a policy is helped after it was stopped
_NOMINAL_CROSSINGS = 2.0  # long enough to get through any obstacle
_PAST = 1.5  # of the time to an obstacle's middle: a swerve is past it by then
_LENGTHS = 6  # of swerves to each side; more of them are short
_BERTH = 4.0  # of the states' errors; a nearer pass would be braked for, by the margin and the tube
_FICKLENESS = (
    0.3  # for a change of side: the nominal rollout turns with the plant, and would undo each start
)
_HIT_PENALTY = 1.7  # so that a hit halfway is worse than a turn of 45°

_unpack = unpacker(Detours)


@kernel
def _first_hit(p: Planner, row: int) -> int:
    """The first stage at which `p.trial` is inside a barrier or grazes it, or zero."""
    path, forecast, elapsed = p.trial, p.forecast, 0
    for k in range(1, path.stages[0] + 1):
        elapsed += path.steps[k - 1]
        h = path.clearances[k, row]
        if h < min(0.0, path.h[0, row]):
            return k
        if dip_weights(path, k, row)[0]:
            when = forecast.time[0], forecast.lead[0] + elapsed * forecast.dt
            if h < change_within(
                p.barriers, row, path.states[k], *when, p.allowances.radius, _BERTH
            ):
                return k
    return 0


@kernel
def _fill_drive(p: Planner, action: Vector, drive: Vector) -> None:
    """Fill `drive` with an action less its steering."""
    scales = p.forecast.scales
    copy_vector(action, drive)
    for way in range(action.size):
        along, square = 0.0, 1e-300
        for j in range(action.size):
            share = (action[j] - scales.rest_action[j]) / range_of(scales, j)
            along += share * scales.steering[way, j]
            square += scales.steering[way, j] ** 2
        for j in range(action.size):
            drive[j] -= along / square * scales.steering[way, j] * range_of(scales, j)


@kernel
def _fill_swerve(p: Planner, way: int, lock: float, drive: Vector, action: Vector) -> None:
    """Fill `action` with some drive, plus the share `lock` of one way's steering."""
    scales = p.forecast.scales
    for j in range(action.size):
        steered = drive[j] + lock * scales.steering[way, j] * range_of(scales, j)
        action[j] = min(max(steered, scales.low[j]), scales.high[j])


@routine
def _imagine(p: Planner, first: Vector, lasting: float, steps: int) -> None:
    """Make `p.trial` the path under `first` for `lasting` steps, and then under `p.held`."""
    law, start = p.alternative, 0
    hold(p.forecast.scales, law, p.held, steps)
    for k in range(law.stages[0]):
        share = min(max((lasting - start) / law.steps[k], 0.0), 1.0)
        for j in range(first.size):
            law.actions[k, j] += share * (first[j] - p.held[j])
        start += law.steps[k]
    follow(p, law, p.optimiser.no_action, p.trial)


@kernel
def _roll_out_nominal(d: Detours) -> tuple[int, int]:
    """The obstacle that it meets first, if that is soon, and the horizon for a swerve.

    What it breaks and never gets past, such as a wall or a speed limit, is marked as no obstacle.
    """
    p = d.p
    scales, turn, path = p.forecast.scales, p.forecast.scales.turn_steps[0], p.trial
    _fill_drive(p, d.recent, p.held)
    longest = max(_HORIZON * turn, _NOMINAL_CROSSINGS * scales.slowest_steps[0])
    _imagine(p, d.recent, _RECENT * turn, int(longest))
    obstacle, soonest, horizon = NO_BLOCKER, _SOON * turn, 0.0
    for row in range(d.is_obstacle.size):
        hit = middle = _first_hit(p, row)
        while 0 < middle < path.stages[0] and not dip_weights(path, middle, row)[0]:
            middle += 1
        d.is_obstacle[row] = middle < path.stages[0]
        if hit and d.is_obstacle[row] and steps_until(path, hit - 1) < soonest:
            obstacle, soonest = row, float(steps_until(path, hit - 1))
            horizon = min(max(_HORIZON * turn, _PAST * steps_until(path, middle)), longest)
    return obstacle, int(horizon)


@kernel
def _distance(d: Detours, obstacle: int, stage: int) -> float:
    """From a stage of `p.trial` to the target, in the states that an obstacle reads."""
    p, square = d.p, 0.0
    for i in p.barriers.watched:
        square += p.barriers.reads[obstacle, i] * (p.trial.states[stage, i] - d.target[i]) ** 2
    return math.sqrt(square)


@kernel
def _cost_of_swerve(d: Detours, obstacle: int) -> float:
    p = d.p
    end = count = p.trial.stages[0]
    for row in range(d.is_obstacle.size):
        hit = _first_hit(p, row) if d.is_obstacle[row] else 0
        end = min(end, hit or count)
    left = 1.0 - steps_until(p.trial, end) / steps_until(p.trial, count)
    return _distance(d, obstacle, end) / _distance(d, obstacle, 0) + _HIT_PENALTY * left


@kernel
def _take_best_swerve(d: Detours, obstacle: int, horizon: int) -> None:
    """Make its start the desired action. A swerve is driven, or else coasts until it has turned."""
    p = d.p
    scales, turn, least, end = p.forecast.scales, p.forecast.scales.turn_steps[0], math.inf, 0
    while end < p.trial.stages[0] and steps_until(p.trial, end) < horizon:  # the stages may run out
        end += 1
    copy_vector(p.trial.states[end], d.target)
    best_way, best_lock, best_coasts = 0, 0.0, False
    for way in range(scales.ways[0]):
        for length in range(-_LENGTHS, _LENGTHS + 1):
            turns, side = _LONGEST * (abs(length) / _LENGTHS) ** 1.5, math.copysign(1.0, length)
            for kind in range(2 if turns > _FULL_LOCK else 1):
                _fill_swerve(p, way, side, scales.rest_action if kind else p.held, p.action)
                _imagine(p, p.action, turns * turn, horizon)
                fickleness = max(-side * d.side[0], 0.0) if length else 0.0
                cost = _cost_of_swerve(d, obstacle) + _FICKLENESS * fickleness
                if cost < least:
                    least, best_way, best_coasts = cost, way, kind == 1
                    best_lock = side * min(turns / _FULL_LOCK, 1.0)
    d.side[0] = math.copysign(1.0, best_lock) if best_lock else d.side[0]
    _fill_drive(p, scales.rest_action if best_coasts else p.desired, p.held)
    _fill_swerve(p, best_way, best_lock, p.held, p.desired)


@kernel
def _steer(d: Detours, has_plan: bool) -> int:
    """Steer `p.desired` round the obstacle that it heads for, if any, and return that."""
    p = d.p
    scales, last = p.forecast.scales, p.backup
    rate = 1.0 / max(_RECENT * scales.turn_steps[0], 1.0) if has_plan else 1.0
    for j in range(p.desired.size):
        d.recent[j] += rate * (p.desired[j] - d.recent[j])
    d.side[0] *= 1.0 - rate
    d.wary_steps[0] = max(d.wary_steps[0] - 1.0, 0.0)
    was_stopped = has_plan and last.is_blocking[0]
    if not (scales.ways[0] and (was_stopped or d.wary_steps[0])):
        return NO_BLOCKER
    obstacle, horizon = _roll_out_nominal(d)
    if obstacle != NO_BLOCKER and was_stopped and last.is_stopping[obstacle]:
        d.wary_steps[0] = _WARY_TURNS * scales.turn_steps[0]
    if obstacle == NO_BLOCKER or not d.wary_steps[0]:
        return NO_BLOCKER
    _take_best_swerve(d, obstacle, horizon)
    return obstacle


@cache
def compiled_detour() -> int:
    """The address of the C function that `Planner.guide` calls."""

    def steer(context: Any, has_plan: int) -> None:
        d = _unpack(context)
        d.p.steered_round[0] = _steer(d, has_plan != 0)

    return jit.c_entry_point(steer)


def attach_detours(p: Planner) -> Any:
    """Make a planner take detours, for as long as the result lives."""
    words = pack(detours := allocate_detours(p))
    p.guide[:] = compiled_detour(), words.ctypes.data
    return detours, words
