"""Which segments are evidence on g.

A filter moves the input in step with noise and with gusts, and a plain regression takes that for an
error of g: a cancelled gust looks exactly like a dead actuator. So the input's quick changes count
only where they stand out of the noise, and a segment counts only if the input led and the plant
followed.
"""

from functools import cache

import numpy as np

from safegym_cbf.estimation.history import SEGMENT
from safegym_cbf.learning.likelihood import HARMLESS, Likelihood

_EXCITED = 2.0  # times the noise's energy
_SLOW_DEGREE = 3  # of the polynomial that is kept of an input that is not
_LEADS = np.array([0, 1, 2, 4, 8])  # steps by which the error may come before the input
_WINDY = HARMLESS / 2  # a smaller error beside a slow input may be a wind that it answers
_CLEAR = 4.0  # χ²: two standard deviations
_VISIBLE = 0.12  # the least share of the input's changes that the plant must show


@cache
def _smoother() -> np.ndarray:
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, SEGMENT), _SLOW_DEGREE + 1)).Q
    return basis @ basis.T


def trusted_effects(
    likelihood: Likelihood, effect: np.ndarray, error: np.ndarray, effects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`effects` without their echo of the noise, and whether each segment's input is an answer.

    Args:
        effect, error: g a and ẋ − f − g a (segment, step).
        effects: the regressors that hold the input (regressor, segment, step).
    """
    steps = likelihood.is_step.sum(axis=1)

    def energy(values: np.ndarray) -> np.ndarray:
        return (likelihood.calmly_whitened(values - values.mean(axis=-1, keepdims=True)) ** 2).sum(
            axis=-1
        )

    is_excited = energy(effect) > _EXCITED * steps
    effect, error, effects = (
        np.where(is_excited[:, None], each, each @ _smoother()) for each in (effect, error, effects)
    )
    moved = energy(effect)
    is_hidden = (moved > _CLEAR) & (
        energy(effect + error) - steps * is_excited < _VISIBLE**2 * moved
    )
    is_hidden |= ((effect + error) ** 2).sum(axis=1) < _VISIBLE**2 * (effect**2).sum(axis=1)
    is_hidden |= ~is_excited & ((error**2).mean(axis=1) < _WINDY**2)
    later = effect[:, np.minimum(np.arange(SEGMENT) + _LEADS[:, None], SEGMENT - 1)].swapaxes(0, 1)
    later = likelihood.calmly_whitened(later)
    opposed = (later * likelihood.calmly_whitened(-error)).sum(axis=2)
    # A strong actuator's error is in step with a swinging input, and so opposes a later one too.
    opposed[1:] = opposed[1:].clip(min=0)
    explained = opposed**2 / ((later**2).sum(axis=2) + 1)
    return effects, is_hidden | ((explained.argmax(axis=0) > 0) & (explained.max(axis=0) > _CLEAR))
