"""Whether the plant can stand still in the safe set, and what it is like there. For the survey."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import least_squares

from safegym_cbf.safety.lookahead.survey.sampling import DIFFERENCE, Probe, finite_or_zero, look
from safegym_cbf.safety.lookahead.survey.scales import Scales

_STILL = 1e-2  # of a usual rate: such a plant is at rest
_BARRIER_WEIGHT = 10.0  # rest just outside the safe set, as below a least speed, is no rest
_HOMING = 1e-3  # a faint pull to the start, which picks one of many resting places
_EVALUATIONS = 30  # from each start; where there is a rest, a few find it
_RANK_TOLERANCE = 1e-4  # above the errors of the differences, and of the rest that was found


def find_rest(
    probe: Probe,
    starts: Iterable[np.ndarray],
    scales: Scales,
    bounds: np.ndarray,
    rates: np.ndarray,
) -> np.ndarray | None:
    """A safe state, followed by an action within `bounds` that holds it still; or None.

    `rates` is each state's usual one, or infinite for a state that need not stand still.
    """
    middle, n = (scales.low + scales.high) / 2, len(scales.sizes)
    sizes = np.r_[scales.sizes, (scales.high - scales.low) / 2]
    sizes[sizes == 0] = 1.0
    limits = np.c_[np.outer([-np.inf, np.inf], np.ones(n)), (bounds - middle) / sizes[n:]]
    limits += [[-1e-12], [1e-12]]  # SciPy wants some room even for an input that has none

    def shortfalls(changes: np.ndarray, origin: np.ndarray) -> np.ndarray:
        found = look(probe, *np.hsplit(origin + changes * sizes, [n]))
        outside = _BARRIER_WEIGHT * np.minimum(found.h / scales.h_scale, 0)
        table = np.c_[found.rates / rates, outside, _HOMING * changes]
        return np.clip(np.nan_to_num(table, nan=1e6), -1e6, 1e6)

    def residuals(changes: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return shortfalls(changes[None], origin)[0]

    def jacobian(changes: np.ndarray, origin: np.ndarray) -> np.ndarray:
        table = shortfalls(changes + DIFFERENCE * np.eye(len(sizes) + 1, len(sizes), -1), origin)
        return (table[1:] - table[0]).T / DIFFERENCE

    for start in starts:
        origin, guess = np.r_[start, middle], np.zeros(len(sizes))
        found = least_squares(
            residuals, guess, jacobian, limits, "dogbox", max_nfev=_EVALUATIONS, args=(origin,)
        )
        if np.abs(found.fun[: -len(sizes)]).max() < _STILL:
            point = origin + found.x * sizes
            return np.r_[point[:n], np.clip(point[n:], *bounds)]
    return None


def stuck_states(by_state: np.ndarray, by_input: np.ndarray, spare: int = 0) -> np.ndarray:
    """Which states have a part in a direction that fails Kalman's test of controllability.

    The model's states, inputs and time are of order one. `spare` such directions do not count.
    """
    blocks = [by_input]
    for _ in by_state[1:]:
        block = by_state @ blocks[-1]
        blocks.append(block / max(np.abs(block).max(), 1.0))
    directions, sizes, _ = np.linalg.svd(finite_or_zero(np.hstack(blocks)))
    stuck = directions[:, sizes <= _RANK_TOLERANCE]
    return (np.linalg.norm(stuck, axis=1) > _STILL) & (stuck.shape[1] > spare)
