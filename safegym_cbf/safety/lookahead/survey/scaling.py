"""Finding a plant's scales from its model, around one state.

Random actions drive the model from that state until it leaves the safe set. The states on the way
are a sample of where the plant may be, and each scale is a median over them. Nothing here has a
unit of its own: times count in steps, and sizes in what the inputs can do.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from safegym_cbf.barriers.code import ABSENT
from safegym_cbf.estimation.authority import UNBOUNDED
from safegym_cbf.safety.lookahead.survey.rest import find_rest, stuck_states
from safegym_cbf.safety.lookahead.survey.sampling import (
    Probe,
    finite_or_zero,
    jacobians,
    look,
    paces,
    sample_states,
    strength_to_cross,
    typical,
)
from safegym_cbf.safety.lookahead.survey.scales import FAR_OFF, LEVELS, Scales
from safegym_cbf.safety.lookahead.survey.steering import find_steering

_STABLE_PART = 1.0  # |λ| times a Runge-Kutta step: well inside its stable region, which ends at 2.8
_MOST_PARTS = 64  # in one control step, which bounds the work on a stiff model
_STAGE_GROWTH = 0.7  # Re λ times a stage: an error about doubles before feedback sees it
_STAGE_BEND = (
    0.25  # of the sensitivity: the most that a response may depart from linear over a stage
)
_LONGEST_STAGE = 512
# A concave h bulges by more than rounding, as a share of its scale, over the distance that the
# inputs move the state in eight steps.
_LEAST_BULGE, _BULGE_LEVEL = 1e-10, 3
_EMPTY_CROSSING = 16  # steps; with no barrier there, any will do until the next survey
# With no rest, the horizon is two turns (a stage is about a radian) or several crossings.
_OPEN_STAGES, _OPEN_CROSSINGS = 12, 8
# Plans use this share of the inputs' range: the rest answers a gain that is wrong by a quarter.
# They keep more for a larger `max_disturbance`, with headroom, but never use less than the least.
_USUAL_SHARE, _PUSH_HEADROOM, _LEAST_SHARE = 0.7, 1.25, 0.2


class Hints(NamedTuple):
    """What a model knows of its states."""

    quaternions: Sequence[int] = ()  # where each one's four states begin; they share one scale
    is_loose: np.ndarray | bool = False  # whether a state's pace is none of the plan's business
    least_sensitivity: float = 0.0  # of the largest; an input moves a state by less only in name
    is_implicit: bool = False  # whether its step damps any fast decay


_NO_HINTS = Hints()


def _heed(hints: Hints, scales: Scales, spread: np.ndarray) -> None:
    for first in hints.quaternions:
        for sizes in (*scales.sensitivity, spread):
            sizes[first : first + 4] = sizes[first : first + 4].max()
    least = finite_or_zero(hints.least_sensitivity * scales.sensitivity.max(axis=1, keepdims=True))
    scales.is_driven[scales.sensitivity[0] < least[0]] = 0
    is_feeble = (scales.sensitivity < least).all(axis=0) & (scales.sensitivity[0] > 0)
    scales.sensitivity[:, is_feeble] = least


def _longest_part(by_state: np.ndarray, dt: float, hints: Hints) -> float:
    fastest = paces(by_state, dt, hints.is_implicit)[0]
    return float(np.clip(_STABLE_PART / fastest, 1 / _MOST_PARTS, _LONGEST_STAGE))


def _sensitivity(by_state: np.ndarray, by_input: np.ndarray, dt: float) -> np.ndarray:
    """How far inputs of one unit move each state in 1, 2, 4, … steps (level, state)."""
    n, m = by_input.shape[1:]
    flow = np.zeros((len(by_state), n + m, n + m))
    flow[:, :n] = dt * np.concatenate([by_state, by_input], axis=2)
    flow, found = expm(finite_or_zero(flow)), []
    for _ in range(LEVELS):
        found.append(np.abs(flow[:, :n, n:]).sum(axis=2))
        flow = flow @ flow
    return np.maximum.accumulate(typical(np.stack(found, axis=1)))


def least_h_scales(h: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """For each constraint, the least among its kind of the largest |h| over some states [h]."""
    h_scales, least = np.abs(finite_or_zero(h)).max(axis=0), np.full(kinds.max() + 1, np.inf)
    np.minimum.at(least, kinds, np.where(h_scales > 0, h_scales, np.inf))
    return least[kinds]


def _fill_crossings(
    scales: Scales, h: np.ndarray, h_jacobians: np.ndarray, kinds: np.ndarray
) -> None:
    """A barrier that is absent or far off is taken to be like the near ones of its kind."""
    h_scale = np.abs(finite_or_zero(h)).max(axis=0)
    is_present = (h[0] != ABSENT) & ~(h_scale > FAR_OFF * least_h_scales(h, kinds))
    scales.h_scale[:] = np.where(h_scale > 0, h_scale, 1.0)
    changes = np.linalg.norm(typical(h_jacobians) * scales.sensitivity[:, None], axis=2)
    logarithms = np.log(np.nan_to_num(np.c_[typical(h), changes.T]) + 1e-300)
    levels = [np.interp(size, change, np.arange(LEVELS)) for size, *change in logarithms]
    scales.crossing_steps[:] = np.exp2(levels)
    for row in np.flatnonzero(~is_present):
        alike = is_present & (kinds == kinds[row])
        scales.h_scale[row] = np.median(scales.h_scale[alike]) if alike.any() else 1.0
        others = scales.crossing_steps[alike if alike.any() else is_present]
        scales.crossing_steps[row] = np.median(others) if others.size else _EMPTY_CROSSING
    scales.quickest_steps[0] = scales.crossing_steps.min()
    scales.slowest_steps[0] = scales.crossing_steps.max()


def _find_concave(scales: Scales, probe: Probe, states: np.ndarray, u: np.ndarray) -> None:
    moves = scales.sensitivity[_BULGE_LEVEL] * np.random.default_rng(0).standard_normal(
        states.shape
    )
    below, h, above = (look(probe, states + side * moves, u).h for side in (-1, 0, 1))
    scales.is_concave[:] = (h - (below + above) / 2 > _LEAST_BULGE * scales.h_scale).all(axis=0)


def _longest_stage(
    probe: Probe, states: np.ndarray, scales: Scales, is_steered: np.ndarray, growing: float
) -> int:
    middle, quarter = (scales.low + scales.high) / 2, (scales.high - scales.low) / 4
    offsets = np.repeat(np.diag(quarter), len(states), axis=0)  # one input at a time
    actions = np.concatenate([middle + offsets, middle - offsets, middle + 0 * offsets])
    starts, level = np.tile(states, (3 * len(middle), 1)), 0
    while 2 ** (level + 1) <= min(_LONGEST_STAGE, scales.slowest_steps[0], _STAGE_GROWTH / growing):
        steps = 2 ** (level + 1)
        ends = probe(starts, actions, steps, int(np.ceil(steps / scales.longest_part[0]))).states
        up, down, between = ends.reshape(3, len(middle), *states.shape)
        bend = np.median(np.abs(up + down - 2 * between), axis=1).max(axis=0)
        if not (bend <= _STAGE_BEND * scales.sensitivity[level + 1])[is_steered].all():
            break
        level += 1
    return 2**level


def _jacobian_at(scales: Scales, probe: Probe, rest: np.ndarray) -> np.ndarray:
    n, strength = len(scales.sizes), (scales.high - scales.low) / 2
    sizes = np.r_[scales.sizes, np.where(strength > 0, strength, 1.0)]
    return jacobians(probe, rest[None, :n], rest[n:], sizes)[0]


def _find_stuck(
    scales: Scales, at_rest: np.ndarray, is_steered: np.ndarray, level: int, dt: float, hints: Hints
) -> np.ndarray:
    """The states that the inputs cannot all move from rest, where ẋ has the Jacobian `at_rest`."""
    n, strength = len(is_steered), (scales.high - scales.low) / 2
    units = scales.sensitivity[level, is_steered]
    plain = 2**level * dt * at_rest[0, is_steered] / units[:, None]
    by_state, by_input = plain[:, :n][:, is_steered] * units, plain[:, n:] * strength
    lengths = int(is_steered[list(hints.quaternions)].sum())  # which no input changes
    is_stuck = is_steered.copy()
    is_stuck[is_steered] = stuck_states(by_state, by_input, lengths)
    return is_stuck


@np.errstate(all="ignore")
def survey(
    scales: Scales,
    probe: Probe,
    x: np.ndarray,
    bounds: np.ndarray,
    relevant: np.ndarray,
    kinds: np.ndarray,
    dt: float,
    hints: Hints = _NO_HINTS,
) -> np.ndarray:
    """Fill `scales` around the state `x`, but for the reserve; return the sampled states.

    Args:
        bounds: the lowest and the highest action, which may be infinite.
        relevant: for each state, whether a barrier depends on it, now or through f and g.
        kinds: the same number for constraints that differ only in their parameters.
    """
    n, is_open = len(x), bounds[1] - bounds[0] >= UNBOUNDED
    middle = np.where(is_open, np.clip(0.0, *bounds), bounds.mean(axis=0))
    strength = np.where(is_open, 1.0, (bounds[1] - bounds[0]) / 2)
    counts = ~np.broadcast_to(hints.is_loose, n)
    at_start = jacobians(probe, x[None], middle, np.ones(n + len(middle)))[0][..., :n]
    part = _longest_part(at_start * counts, dt, hints)
    for j in np.flatnonzero(is_open).tolist():
        strength[j] = strength_to_cross(probe, x, middle, j, part)
    scales.low[:], scales.high[:] = np.clip([middle - strength, middle + strength], *bounds)

    states = sample_states(probe, x, scales.low, scales.high, part)
    spread = typical(states - x)
    sizes = np.r_[spread, strength]
    rate_jacobians, h_jacobians = jacobians(probe, states, middle, np.where(sizes > 0, sizes, 1.0))
    by_state, by_input = rate_jacobians[..., :n] * counts, rate_jacobians[..., n:] * strength
    scales.longest_part[0], growing = _longest_part(by_state, dt, hints), paces(by_state, dt)[1]
    scales.is_driven[:], scales.sensitivity[:] = (
        by_input.any(axis=(0, 2)),
        _sensitivity(by_state, by_input, dt),
    )
    _heed(hints, scales, spread)
    sampled = look(probe, np.vstack([x, states]), middle)
    _fill_crossings(scales, sampled.h, h_jacobians[..., :n], kinds)
    if hints.is_implicit:  # twice the time moves h by 2 to the power of its degree
        once, twice = scales.sensitivity[:2] @ typical(h_jacobians[..., :n]).T
        scales.settled_degrees[:] = np.rint(np.nan_to_num(np.log2(twice / once), nan=2).clip(0, 2))
    _find_concave(scales, probe, states, middle)
    level = round(np.log2(scales.quickest_steps[0]))
    sizes = np.maximum(spread, scales.sensitivity[level])
    scales.sizes[:] = np.where(sizes > 0, sizes, 1.0)
    is_steered = relevant & (scales.sensitivity[0] > 0)
    scales.longest_stage[0] = _longest_stage(probe, states, scales, is_steered, growing)

    scales.must_rest[:], scales.growth_steps[0] = 0, 1 / growing
    scales.ways[0] = scales.steering[:] = 0
    scales.rest_action[:] = (scales.low + scales.high) / 2
    rates = np.where(is_steered, scales.sensitivity[level] / (2**level * dt), np.inf)
    search = (x, states[0], states[-1]), scales, bounds, rates
    if (rest := find_rest(probe, *search)) is not None:
        scales.must_rest[:], scales.rest_action[:] = is_steered, rest[n:]
        scales.growth_steps[0] = (
            1 / paces(_jacobian_at(scales, probe, rest)[..., :n] * counts, dt)[1]
        )
    # The least learned slip would pass for a way to move sideways, so the nominal model is asked.
    nominal = partial(probe, nominal=True)
    if len(middle) > 1 and (still := find_rest(nominal, *search)) is not None:
        at_rest = _jacobian_at(scales, nominal, still)
        is_stuck = _find_stuck(scales, at_rest, is_steered, level, dt, hints)
        if (is_sideways := h_jacobians[..., :n][..., is_stuck].any(axis=(0, 2))).any():
            find_steering(scales, probe, still[:n], h_jacobians[:, is_sideways, :n].reshape(-1, n))
    around_rest = scales.rest_action + np.outer([-1, 1], strength + np.abs(scales.rest_action))
    scales.low[is_open], scales.high[is_open] = np.clip(around_rest, *bounds)[:, is_open]
    # A state that moves by itself, such as another car's place, makes rest no refuge either.
    is_open_ended = rest is None or sampled.rates[:, relevant & ~is_steered].any()
    longest = min(_OPEN_STAGES * scales.longest_stage[0], _OPEN_CROSSINGS * scales.slowest_steps[0])
    scales.open_steps[0] = longest if is_open_ended else 0
    return np.vstack([x, states])


def keep_reserve(scales: Scales, max_disturbance: float | None, share: float) -> None:
    """Fill the shares of a surveyed plant's inputs that are kept for a push, and that plans use.

    `share` is the first, unless `max_disturbance` is given.
    """
    strength = (scales.high - scales.low) / 2
    if max_disturbance is not None:
        share = max_disturbance / strength[strength > 0].min(initial=np.inf)
    scales.sudden_share[0] = share
    scales.usual_share[0] = np.clip(1 - _PUSH_HEADROOM * share, _LEAST_SHARE, _USUAL_SHARE)
