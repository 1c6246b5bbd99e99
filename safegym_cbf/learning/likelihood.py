"""How likely one row's errors are, if no place is to blame for them.

On a segment, the errors are Gaussian, and the sum of three parts: the sensor's noise, a smooth
disturbance and a rough one. The smooth one is calm or windy, for the whole memory alike. Each
segment has the size of the rough one that suits it best, so a gust, a contact or a burst of wild
readings costs a few nats, and cannot drag the fit. Errors count in the row's scale.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from safegym_cbf.estimation.history import SEGMENT

_FLOOR = 0.01  # white errors below this are not worth a unit, however exact the sensor is
# The sizes of the smooth disturbance. A push that depends on the time looks like a place for as
# long as no path crosses another, so a slow error is learned only if it is larger than a wind, or
# if the units leave none of it over.
CALM, _WINDY, _SMOOTH_STEPS = 0.02, 0.2, 64.0
_ROUGH, _ROUGH_STEPS = (0.0, 0.04, 0.1, 0.25, 0.6, 1.5), 16.0
_WILD = (1.0, 30.0)  # white errors, as from contacts and from bursts
_RARITY = 3.0  # nats: about one segment in twenty is expected to be rough
# A filter that cancels a disturbance moves the input while the plant stays still, which looks like
# a dead actuator. Where the plant shows less than this share of the input's effect, any error that
# is proportional to that effect is excused.
_VISIBLE = 1 / 3
_GAIN_SCATTER = 0.02  # elsewhere, so much of it is: no form of Δg is exact


class Judgement(NamedTuple):
    """Each segment's best class of disturbance, and its cost."""

    classes: np.ndarray  # (segment)
    costs: np.ndarray  # the negative log-likelihood (segment) [nats]


@cache
def _covariances() -> tuple[np.ndarray, np.ndarray]:
    """Of unit noise on the measurements (step, step), and of each class (class, step, step)."""
    lags = np.abs(np.arange(SEGMENT) - np.arange(SEGMENT)[:, None])
    smooth = (1 + lags / _SMOOTH_STEPS) * np.exp(-lags / _SMOOTH_STEPS)  # Matérn, ν = 3/2
    white = np.eye(SEGMENT)
    others = [size**2 * np.exp(-lags / _ROUGH_STEPS) for size in _ROUGH]
    others += [size**2 * white for size in _WILD]
    classes = [
        s**2 * smooth + other + _FLOOR**2 * white for s in (CALM, _WINDY) for other in others
    ]
    return 2 * white - (lags == 1), np.array(classes)


class Likelihood:
    """For one row's segments.

    Args:
        is_step: False beyond a segment's end (segment, step).
        noise: the sensor's standard deviation over dt.
        effect, response: g a and ẋ − f (segment, step).
    """

    def __init__(
        self, is_step: np.ndarray, noise: float, effect: np.ndarray, response: np.ndarray
    ) -> None:
        of_noise, of_classes = _covariances()
        factors = np.linalg.cholesky(of_classes + noise**2 * of_noise)
        # These are lower triangular, so a short segment uses a corner of the same matrix.
        self._whiteners, self._mask = np.linalg.inv(factors), is_step.astype(float)
        self._stacked = np.ascontiguousarray(self._whiteners.reshape(-1, SEGMENT).T)
        self._kinds = kinds = len(factors) // 2
        self._constants = self._mask @ np.log(np.diagonal(factors, axis1=1, axis2=2)).T
        self._constants += _RARITY * (np.arange(2 * kinds) % kinds > 0)
        effects = self._whitened(effect)
        energy = (effects**2).sum(axis=2)
        shown = (self._whitened(response)[:, kinds] ** 2).sum(axis=1) - 2 * is_step.sum(axis=1)
        scatter = np.where(shown < _VISIBLE**2 * energy[:, kinds], 1.0, _GAIN_SCATTER)[:, None]
        # I − e eᵀ is the inverse covariance that is left once that error is allowed for.
        self._excused = effects * (scatter / np.sqrt(1 + scatter**2 * energy))[..., None]

    def _whitened(self, errors: np.ndarray) -> np.ndarray:
        """Under every class (segment, class, step)."""
        return (errors @ self._stacked).reshape(len(errors), -1, SEGMENT) * self._mask[:, None]

    def judge(self, errors: np.ndarray, counts: np.ndarray) -> Judgement:
        """For errors (segment, step). A segment that `counts` marks False costs nothing."""
        white = self._whitened(errors)
        squares = np.einsum("sck,sck->sc", white, white)
        squares -= np.einsum("sck,sck->sc", white, self._excused) ** 2
        costs = (squares / 2 + self._constants).reshape(len(errors), 2, self._kinds)
        least = costs.min(axis=2) * counts[:, None]
        weather = least.sum(axis=0).argmin()
        return Judgement(
            weather * self._kinds + costs[:, weather].argmin(axis=1), least[:, weather]
        )

    def whiteners(self, classes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The matrices that make each segment's errors independent and of size one."""
        whiteners = self._whiteners[classes] * (self._mask * counts[:, None])[..., None]
        excused = self._excused[np.arange(len(classes)), classes]
        left = np.sqrt(np.maximum(1 - (excused**2).sum(axis=1), 0))
        return whiteners - (excused / (1 + left)[:, None])[..., None] * (
            excused[:, None] @ whiteners
        )
