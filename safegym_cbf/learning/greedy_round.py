"""One training round of the default learner: every row's units, fitted to the replay memory."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.estimation.history import SEGMENT
from safegym_cbf.learning.fast_training import one_thread
from safegym_cbf.learning.growth import Choices, search
from safegym_cbf.learning.likelihood import FLOOR, Likelihood
from safegym_cbf.learning.network import Network
from safegym_cbf.learning.regression import WEIGHT_PRICE, Regression, Trial, as_fit, as_units
from safegym_cbf.learning.segments import Segments
from safegym_cbf.model.residual import ENTRIES, GAIN, NETWORK, PUSH, TIMING, Units

_PUSH_PRIOR = 0.3  # of a row's scale, for a push that is the same everywhere
_MOVES = 3  # for each row in a round, which bounds its work
_LEAST_SPREAD = 30.0  # in the sensor's standard deviations: a state that is all noise is no place
_BLOCK = 4  # steps that are averaged to tell an error from noise


class Setting(NamedTuple):
    """What is fixed for a learner."""

    first: np.ndarray  # the prior's mean (regressor)
    prior: np.ndarray  # its variance (regressor)
    strength: np.ndarray  # the inputs' (input) [u]
    is_learned: np.ndarray  # whether the model's step heeds a row's error (state)
    network: Network  # that was trained apart
    width: int


class Model(NamedTuple):
    """What the rounds have fitted, for all plants alike."""

    units: Units
    flat: np.ndarray  # θ of the terms with no unit (state, regressor)


class Outcome(NamedTuple):
    """Of one round."""

    model: Model
    covariances: dict[int, np.ndarray]  # of θ, for each row that has changed (term, term)
    is_kept: np.ndarray  # False for the segments that are no longer true (segment)
    errors: np.ndarray  # how much the error varies, before and after (2, segment) [row scales]
    is_fruitful: bool  # whether more than the weights' values changed


def regressors_of(segments: Segments, row: int, setting: Setting) -> np.ndarray:
    """The values of one row's regressors (regressor, segment, step) [x/s]."""
    g, acting = segments.input_matrix[:, :, row], segments.acting
    entries = np.moveaxis(g * acting, -1, 0)
    shares = np.moveaxis(acting / np.where(setting.strength > 0, setting.strength, np.inf), -1, 0)
    values = np.zeros((ENTRIES, *g.shape[:2]))
    values[PUSH], values[GAIN] = 1.0, entries.sum(axis=0)
    values[TIMING, :, 1:] = (g[:, 1:] * np.diff(acting, axis=1)).sum(axis=-1)
    if setting.network.hidden_bias.size:
        values[NETWORK] = setting.network(segments.midpoint)[..., row]
    return np.concatenate([values, entries, (np.abs(g) @ setting.strength) * shares])


def row_scales(segments: Segments, strength: np.ndarray) -> np.ndarray:
    """The largest of what the inputs can add to each row, its usual rate, and its usual error."""
    coarse = slice(None, None, _BLOCK)
    sensitivity = np.abs(segments.input_matrix[:, coarse]) @ strength
    rates = np.diff(segments.midpoint[:, coarse], axis=1) / (_BLOCK * segments.dt[:, None, None])
    sizes = sensitivity, np.abs(rates), np.abs(segments.residual.mean(axis=1, keepdims=True))
    return np.max([np.quantile(size.mean(axis=1), 0.75, axis=0) for size in sizes], axis=0)


def _block_means(values: np.ndarray, is_step: np.ndarray) -> np.ndarray:
    """NaN beyond a segment's end (segment, block)."""
    return np.where(is_step, values, np.nan).reshape(len(values), -1, _BLOCK).mean(axis=2)


def _variation(errors: np.ndarray, is_step: np.ndarray) -> np.ndarray:
    means = _block_means(errors, is_step)
    return np.fmax.reduce(means, axis=1) - np.fmin.reduce(means, axis=1)


def _choices(
    data: Regression, segments: Segments, borrowed: Units, spread: np.ndarray, width: int
) -> Choices:
    m, used = segments.acting.shape[-1], data.regressors.any(axis=(1, 2))
    entries, crosses = used[ENTRIES:].reshape(2, m)
    further = ENTRIES + np.flatnonzero(np.r_[entries & (entries.sum() > 1), crosses & ~entries])
    regressors = np.r_[
        PUSH, [GAIN] * int(GAIN in data.fitted), np.intersect1d(further, data.fitted)
    ]
    is_place = ~segments.input_matrix.any(axis=(0, 1, 3))
    shapes = as_fit(borrowed, np.zeros(len(used)), spread, np.ones(len(used)))
    return Choices(regressors.astype(int), is_place if is_place.any() else ~is_place, shapes, width)


def _covariance(trial: Trial, sizes: np.ndarray) -> np.ndarray:
    units = np.r_[sizes, sizes[trial.fit.regressors]]
    fitted, whole = np.r_[trial.data.fitted, len(sizes) : len(units)], np.zeros((len(units),) * 2)
    whole[np.ix_(fitted, fitted)] = trial.covariance
    return whole * units * units[:, None]


@np.errstate(all="ignore")
def greedy_round(setting: Setting, model: Model, segments: Segments, seed: int) -> Outcome:
    """Search each row that has units, or an error beyond the noise."""
    rng, is_step = np.random.default_rng(seed), segments.is_step
    noise, dt = np.median(segments.noise, axis=0), float(np.median(segments.dt))
    spread = np.maximum(segments.midpoint[is_step].std(axis=0), _LEAST_SPREAD * noise)
    spread[~(spread > 0)] = 1.0
    states = np.ascontiguousarray(np.moveaxis(segments.midpoint / spread, -1, 0))
    units, flat, scales = model.units, model.flat.copy(), row_scales(segments, setting.strength)
    is_kept, covariances = np.ones(len(is_step), bool), {}
    errors, is_fruitful = np.zeros((2, len(is_step))), False
    with one_thread():
        for row in np.flatnonzero(setting.is_learned & (scales > 0)).tolist():
            scale, is_own = scales[row], units.row == row
            target, blur = segments.residual[..., row] / scale, noise[row] / dt / scale
            if (
                not is_own.any()
                and not (
                    np.abs(_block_means(target, is_step)) > 2 * FLOOR + 6 * blur / _BLOCK
                ).any()
            ):
                continue
            sizes = np.where(np.arange(len(setting.first)) == PUSH, scale, 1.0)
            regressors = regressors_of(segments, row, setting) * (sizes / scale)[:, None, None]
            likelihood = Likelihood(is_step, blur, regressors[GAIN], target + regressors[GAIN])
            of_inputs = np.r_[GAIN, TIMING : len(sizes)]
            regressors[of_inputs] = likelihood.trusted(regressors[of_inputs])
            prior = np.where(np.arange(len(sizes)) == PUSH, _PUSH_PRIOR**2, setting.prior)
            data = Regression(
                states, regressors, target, likelihood, (setting.first, prior), noise / spread
            )
            before = Trial(data, as_fit(units.select(is_own), flat[row], spread, sizes), is_kept)
            choices = _choices(data, segments, units.select(~is_own), spread, setting.width)
            after = search(before, choices, segments, _MOVES, rng)
            has_push = (
                abs(after.fit.coefficients[PUSH] - before.fit.coefficients[PUSH]) > _PUSH_PRIOR / 2
            )
            is_new = (after.counts != is_kept).any() or before.loss - after.loss > WEIGHT_PRICE
            if not (is_new and (is_own.any() or len(after.weights) or has_push)):
                after = before
            else:
                joined = Units.join(
                    [units.select(~is_own), as_units(after.fit, row, spread, sizes)]
                )
                units, is_kept = joined.select(np.argsort(joined.row, kind="stable")), after.counts
                is_fruitful |= not np.array_equal(before.fit.is_free, after.fit.is_free)
                flat[row] = after.fit.coefficients[: len(sizes)] * sizes
                covariances[row] = _covariance(after, sizes)
            errors = np.fmax(
                errors, [_variation(trial.errors, is_step) for trial in (before, after)]
            )
    return Outcome(
        Model(units, flat),
        covariances,
        is_kept,
        errors * [np.ones_like(is_kept), is_kept],
        is_fruitful,
    )


def reach_of(units: Units, segments: Segments, strength: np.ndarray) -> float:
    """The largest share of the inputs' effect by which one remembered place differs from most."""
    if not len(units.row) or not len(segments.dt):
        return 0.0
    scales, n = row_scales(segments, strength), segments.noise.shape[1]
    shares = units.weight / np.where(units.regressor == PUSH, np.r_[scales, 1.0][units.row], 1.0)
    effects = units.activations(segments.midpoint[:, :: SEGMENT // 16].reshape(-1, n)) * shares
    groups = [
        (units.row == row) & ((units.regressor == PUSH) == is_push)
        for row in range(n)
        for is_push in (True, False)
    ]
    totals = effects @ np.transpose(groups)
    return float(np.abs(totals - np.median(totals, axis=0)).max())
