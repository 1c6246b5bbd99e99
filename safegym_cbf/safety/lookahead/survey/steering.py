"""Which inputs drive a wheeled plant, which steer it, and how quickly it turns. For the survey."""

import numpy as np

from safegym_cbf.safety.lookahead.survey.sampling import Probe, finite_or_zero, walking_parts
from safegym_cbf.safety.lookahead.survey.scales import Scales

_DRIVES = 0.3  # of the best input's effect on the place; a point off the axle moves by less
_SWERVED = 0.7  # of the way gone straight: the paths have then parted by about 45°
_TIMES = np.unique(np.rint(1.2 ** np.arange(5, 40)).astype(int))  # steps


def _hold(probe: Probe, scales: Scales, x: np.ndarray, moves: np.ndarray, steps: int) -> np.ndarray:
    """Where rows of inputs, counted from rest in their ranges, lead from `x`."""
    actions = scales.rest_action + moves * (scales.high - scales.low)
    starts, parts = np.tile(x, (len(moves), 1)), walking_parts(steps, scales.longest_part[0])
    return finite_or_zero(probe(starts, actions.clip(scales.low, scales.high), steps, parts).states)


def find_steering(scales: Scales, probe: Probe, rest: np.ndarray, normals: np.ndarray) -> None:
    """Fill the steering and the turning time, if there are any.

    From rest, steering alone does not change the place: the states in `normals`, which are the
    Jacobians of the barriers that the plant would have to move sideways for (sample, state).
    """
    m, steps = len(scales.low), max(round(scales.quickest_steps[0] / 4), 1)
    forth, back = (_hold(probe, scales, rest, sign * np.eye(m) / 4, steps) for sign in (1, -1))
    normals = normals[normals.any(axis=1)]
    effects = normals / np.linalg.norm(normals, axis=1, keepdims=True) @ (forth - back).T
    sizes, directions = np.linalg.eigh(effects.T @ effects)
    if not sizes[-1] > 0:
        return
    directions = directions.T / np.abs(directions).max(axis=0)[:, None] / 2  # each to a bound
    ways = directions[: max((sizes < _DRIVES**2 * sizes[-1]).sum(), 1)]
    moves, place = directions[-1] + np.vstack([0 * ways[0], ways]), normals.any(axis=0)
    for steps in _TIMES.tolist():
        straight, *swerved = _hold(probe, scales, rest, moves, steps)[:, place]
        gaps = np.linalg.norm(swerved - straight, axis=1)
        if gaps.max() > _SWERVED * np.linalg.norm(straight - rest[place]):
            useful = ways[gaps > _DRIVES * gaps.max()]
            scales.steering[: len(useful)], scales.ways[0] = useful, len(useful)
            scales.turn_steps[0] = steps
            return
