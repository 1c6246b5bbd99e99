"""How likely one row's errors are, if no place is to blame for them.

On a segment, the errors are Gaussian, and the sum of the sensor's noise, a smooth wind and a rough
disturbance. Each segment has the size of the last that suits it best, so a gust, a contact or a burst
of wild readings costs a few nats, and cannot drag the fit. Errors count in the row's scale.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from safegym_cbf.estimation.history import SEGMENT

FLOOR = 0.01  # white errors below this are not worth a unit, however exact the sensor is
# A push that depends on the time looks like a place for as long as no path crosses another. So an
# error is put down to a place only if it is larger or sharper than this wind.
_WIND, _WIND_STEPS = 0.3, 80.0
_ROUGH, _ROUGH_STEPS = (0.0, 0.04, 0.1, 0.25, 0.6, 1.5), 16.0
_WILD = (1.0, 30.0)  # white errors, as from contacts and from bursts
_RARITY = 3.0  # nats: each class is a twentieth as likely as the one before
# A filter moves the input in step with noise and with gusts, which looks like an error of g. So the
# input's quick changes count only where they exceed the noise by this factor in energy.
_EXCITED, _SLOW_DEGREE = 2.0, 3
# An error that mirrors the input is excused where it comes some steps before the input, or where the
# plant shows less than this share of the input's effect.
_LEADS, _VISIBLE = (0, 1, 2, 4, 8), 0.25
_GAIN_SCATTER = 0.02  # elsewhere, so much of it is: no form of Δg is exact


class Judgement(NamedTuple):
    """Each segment's best class of disturbance, and its cost."""

    classes: np.ndarray  # (segment)
    costs: np.ndarray  # the negative log-likelihood (segment) [nats]


@cache
def _noise_and_disturbances() -> tuple[np.ndarray, np.ndarray]:
    lags, white = np.abs(np.arange(SEGMENT) - np.arange(SEGMENT)[:, None]), np.eye(SEGMENT)
    wind = _WIND**2 * (1 + lags / _WIND_STEPS) * np.exp(-lags / _WIND_STEPS)  # Matérn, ν = 3/2
    others = [size**2 * np.exp(-lags / _ROUGH_STEPS) for size in _ROUGH]
    others += [size**2 * white for size in _WILD]
    return 2 * white - (lags == 1), wind + FLOOR**2 * white + np.array(others)


def error_covariances(noise: float) -> np.ndarray:
    """Of each class (class, step, step); `noise` is the sensor's standard deviation over dt."""
    of_noise, of_classes = _noise_and_disturbances()
    return of_classes + noise**2 * of_noise


@cache
def _smoother() -> np.ndarray:
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, SEGMENT), _SLOW_DEGREE + 1)).Q
    return basis @ basis.T


class Likelihood:
    """For segments whose errors have one of some `covariances`; `is_step` is False past an end."""

    def __init__(self, is_step: np.ndarray, covariances: np.ndarray) -> None:
        factors = np.linalg.cholesky(covariances)
        # These are lower triangular, so a short segment uses a corner of the same matrix.
        self._whiteners, self._mask = np.linalg.inv(factors), is_step.astype(float)
        self._stacked = np.ascontiguousarray(self._whiteners.reshape(-1, SEGMENT).T)
        self._constants = self._mask @ np.log(np.diagonal(factors, axis1=1, axis2=2)).T
        self._constants += _RARITY * np.arange(len(factors))
        # I − e eᵀ is the inverse covariance that is left once an error along e is excused.
        self._excused = np.zeros((len(is_step), len(factors), SEGMENT))

    def distrust_feedback(
        self, effect: np.ndarray, response: np.ndarray, effects: np.ndarray
    ) -> np.ndarray:
        """Allow for an input that answers the errors. Return `effects` as they can be trusted.

        Args:
            effect, response: g a and ẋ − f (segment, step).
            effects: the regressors that hold the input (regressor, segment, step).
        """
        steps = self._mask.sum(axis=1)
        is_excited = (self._whitened(effect)[:, 0] ** 2).sum(axis=1) > _EXCITED * steps
        effect, response, effects = (
            np.where(is_excited[:, None], each, each @ _smoother()) for each in (effect, response, effects)
        )
        white, whitener = self._whitened(effect), self._whiteners[0].T
        energy = (white**2).sum(axis=2)
        shown = ((response @ whitener * self._mask) ** 2).sum(axis=1) - steps * is_excited
        later = effect[:, np.minimum(np.arange(SEGMENT) + np.array(_LEADS)[:, None], SEGMENT - 1)] @ whitener * self._mask[:, None]
        agreement = np.einsum("sck,sk->sc", later, (effect - response) @ whitener).clip(min=0)
        explained = agreement**2 / ((later**2).sum(axis=2) + 1)
        is_answer = (explained.argmax(axis=1) > 0) & (explained.max(axis=1) > 2 * _RARITY)
        scatter = np.where(is_answer | (shown < _VISIBLE**2 * energy[:, 0]), 1.0, _GAIN_SCATTER)[:, None]
        self._excused = white * (scatter / np.sqrt(1 + scatter**2 * energy))[..., None]
        return effects

    def _whitened(self, errors: np.ndarray) -> np.ndarray:
        """Under every class (segment, class, step)."""
        return (errors @ self._stacked).reshape(len(errors), -1, SEGMENT) * self._mask[:, None]

    def judge(self, errors: np.ndarray, counts: np.ndarray) -> Judgement:
        """For errors (segment, step). A segment that `counts` marks False costs nothing."""
        white = self._whitened(errors)
        squares = np.einsum("sck,sck->sc", white, white)
        squares -= np.einsum("sck,sck->sc", white, self._excused) ** 2
        costs = squares / 2 + self._constants
        return Judgement(costs.argmin(axis=1), costs.min(axis=1) * counts)

    def whiteners(self, classes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The matrices that make each segment's errors independent and of size one."""
        whiteners = self._whiteners[classes] * (self._mask * counts[:, None])[..., None]
        excused = self._excused[np.arange(len(classes)), classes]
        left = np.sqrt(np.maximum(1 - (excused**2).sum(axis=1), 0))
        along = excused[:, None] @ whiteners
        return whiteners - (excused / (1 + left)[:, None])[..., None] * along
