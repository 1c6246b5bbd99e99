"""One training round of the default learner: every row's units, fitted to the replay memory."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.estimation.history import SEGMENT
from safegym_cbf.learning.fast_training import one_thread
from safegym_cbf.learning.feedback import trusted_effects
from safegym_cbf.learning.growth import Choices, search
from safegym_cbf.learning.likelihood import FLOOR, Likelihood, likelihoods_of
from safegym_cbf.learning.network import Network
from safegym_cbf.learning.regression import WEIGHT_PRICE, Regression, Trial, as_fit, as_units
from safegym_cbf.learning.roughness import error_sizes, fit_roughness, roughness_of
from safegym_cbf.learning.segments import Segments
from safegym_cbf.model.residual import DRIFT, ENTRIES, GAIN, NETWORK, PUSH, TIMING, Units

_PUSH_PRIOR = 0.3  # of a row's scale, for a push that is the same everywhere
_MOVES = 3  # for each row in a round, which bounds its work
_LEAST_SPREAD = 30.0  # in the sensor's standard deviations: a state that is all noise is no place
_BLOCK, _NOISE_SIGMAS = (
    4,
    6.0,
)  # steps that are averaged to tell an error from noise, and by how much


class Setting(NamedTuple):
    """What is fixed for a learner."""

    first: np.ndarray  # the prior's mean (regressor)
    prior: np.ndarray  # its variance (regressor)
    strength: np.ndarray  # the inputs' (input) [u]
    rate_of: np.ndarray  # the state that is its rate, or −1 if none is (state)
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
    is_new: bool  # whether that differs from the last
    covariances: dict[int, np.ndarray]  # of θ, for each row that has changed (term, term)
    is_kept: np.ndarray  # False for the segments that are no longer true (segment)
    errors: np.ndarray  # each one's largest error over the roughness, before and after (2, segment)


def _regressors_of(segments: Segments, row: int, setting: Setting) -> np.ndarray:
    """The values of one row's regressors (regressor, segment, step) [x/s]."""
    g, acting = segments.input_matrix[:, :, row], segments.acting
    entries = np.moveaxis(g * acting, -1, 0)
    shares = np.moveaxis(acting / np.where(setting.strength > 0, setting.strength, np.inf), -1, 0)
    values = np.zeros((ENTRIES, *g.shape[:2]))
    values[PUSH], values[GAIN] = 1.0, entries.sum(axis=0)
    # This one lets the fit undo a lag that was identified in error.
    values[TIMING] = (g * segments.awaited).sum(axis=-1)
    if setting.prior[DRIFT] and setting.rate_of[row] < 0:
        values[DRIFT] = segments.drift[..., row]
    if setting.network.hidden_bias.size:
        values[NETWORK] = setting.network(segments.midpoint)[..., row]
    return np.concatenate([values, entries, (np.abs(g) @ setting.strength) * shares])


def row_scales(segments: Segments, setting: Setting) -> np.ndarray:
    """The largest of what the inputs add to each row within a segment, its usual rate, and its usual error."""
    coarse = slice(None, None, _BLOCK)
    sensitivity = np.abs(segments.input_matrix[:, coarse]) @ setting.strength
    through_rate = sensitivity[..., setting.rate_of] * SEGMENT * segments.dt[:, None, None]
    sensitivity = np.where(setting.rate_of >= 0, through_rate, sensitivity)
    rates = np.diff(segments.midpoint[:, coarse], axis=1) / (_BLOCK * segments.dt[:, None, None])
    sizes = sensitivity, np.abs(rates), np.abs(segments.residual.mean(axis=1, keepdims=True))
    return np.max([np.quantile(size.mean(axis=1), 0.75, axis=0) for size in sizes], axis=0)


def _unit_regressors(data: Regression) -> np.ndarray:
    """A push, the gain, and the entries of g that those two cannot express, if they are learned."""
    entries, crosses = data.regressors[ENTRIES:].any(axis=(1, 2)).reshape(2, -1)
    further = ENTRIES + np.flatnonzero(np.r_[entries & (entries.sum() > 1), crosses & ~entries])
    return np.intersect1d(np.r_[PUSH, GAIN, DRIFT, further], data.fitted)


def _covariance(trial: Trial, sizes: np.ndarray) -> np.ndarray:
    units = np.r_[sizes, sizes[trial.fit.regressors]]
    fitted, whole = np.r_[trial.data.fitted, len(sizes) : len(units)], np.zeros((len(units),) * 2)
    whole[np.ix_(fitted, fitted)] = trial.covariance
    return whole * units * units[:, None]


class _Round:
    """The memory, made ready for the search of any row."""

    calm: Likelihood  # of the row that was prepared last, in the least wind

    def __init__(self, setting: Setting, segments: Segments, seed: int) -> None:
        self.setting, self.segments, self.is_step = setting, segments, segments.is_step
        self.rng, self.scales = np.random.default_rng(seed), row_scales(segments, setting)
        self.noise, self.dt = np.median(segments.noise, axis=0), float(np.median(segments.dt))
        self.spread = np.maximum(
            segments.midpoint[self.is_step].std(axis=0), _LEAST_SPREAD * self.noise
        )
        self.spread[~(self.spread > 0)] = 1.0
        self.states = np.ascontiguousarray(np.moveaxis(segments.midpoint / self.spread, -1, 0))
        self.is_place = ~segments.input_matrix.any(axis=(0, 1, 3))
        self.is_place |= not self.is_place.any()

    def has_error(self, row: int) -> bool:
        """Whether any block's mean is beyond the noise and the floor."""
        usual = FLOOR * self.scales[row] + _NOISE_SIGMAS * self.noise[row] / self.dt / _BLOCK
        blocks = np.where(self.is_step, self.segments.residual[..., row], np.nan).reshape(
            -1, _BLOCK
        )
        return bool((np.abs(blocks.mean(axis=1)) > usual).any())

    def sizes(self, row: int) -> np.ndarray:
        """The coefficients that count as one (regressor)."""
        return np.where(np.arange(len(self.setting.first)) == PUSH, self.scales[row], 1.0)

    def regression(self, row: int, own: Units, flat: np.ndarray) -> Regression:
        """In the row's scale; `own` and `flat` are its present terms."""
        scale, sizes, setting = self.scales[row], self.sizes(row), self.setting
        regressors = _regressors_of(self.segments, row, setting) * (sizes / scale)[:, None, None]
        target, of_inputs = (
            self.segments.residual[..., row] / scale,
            np.r_[GAIN, ENTRIES : len(sizes)],
        )
        terms = np.concatenate(
            [
                (flat / sizes)[:, None, None] * regressors,
                np.moveaxis(
                    own.activations(self.segments.midpoint) * own.weight / sizes[own.regressor],
                    -1,
                    0,
                )
                * regressors[own.regressor],
            ]
        )
        errors = target - terms.sum(axis=0)
        likelihood, self.calm = likelihoods_of(
            errors, self.is_step, self.noise[row] / self.dt / scale
        )
        regressors[of_inputs], is_answer = trusted_effects(
            likelihood, regressors[GAIN], target, regressors[of_inputs]
        )
        # Where the input is an answer, g is taken to be as it was fitted last.
        regressors[np.ix_(of_inputs, is_answer)] = 0
        is_of_input = np.isin(np.r_[: len(flat), own.regressor], of_inputs)
        target[is_answer] -= terms[np.ix_(is_of_input, is_answer)].sum(axis=0)
        prior = (
            setting.first,
            np.where(np.arange(len(sizes)) == PUSH, _PUSH_PRIOR**2, setting.prior),
        )
        return Regression(
            self.states,
            regressors,
            target,
            likelihood,
            prior,
            self.noise / self.spread,
            self.is_place,
        )

    def choices(self, regressors: np.ndarray, borrowed: Units) -> Choices:
        """With the shapes of `borrowed` among the candidates."""
        ones = np.ones(len(self.setting.first))
        return Choices(regressors, as_fit(borrowed, ones, self.spread, ones), self.setting.width)


def _is_worth_adopting(before: Trial, after: Trial) -> bool:
    """The filter follows g and a small push at every step, so those alone are not."""
    push = abs(after.fit.coefficients[PUSH] - before.fit.coefficients[PUSH])
    matters = len(before.weights) or len(after.weights) or push > _PUSH_PRIOR / 2
    is_better = before.loss - after.loss > WEIGHT_PRICE or (after.counts != before.counts).any()
    return bool(matters and is_better)


@np.errstate(all="ignore")
@one_thread()
def greedy_round(setting: Setting, model: Model, segments: Segments, seed: int) -> Outcome:
    """Search each row that has units or an error, and then the roughness."""
    memory, n = _Round(setting, segments, seed), len(model.flat)
    units, flat, covariances = model.units, model.flat.copy(), {}
    is_kept, sizes = np.ones(len(segments.dt), bool), np.ones((2, *memory.is_step.shape))
    for row in np.flatnonzero(setting.is_learned & (memory.scales > 0)).tolist():
        own, others = units.select(units.row == row), units.select(units.row != row)
        if not (len(own.row) or memory.has_error(row)):
            continue
        data, scaling = memory.regression(row, own, flat[row]), (memory.spread, memory.sizes(row))
        before = Trial(data, as_fit(own, flat[row], *scaling), is_kept)
        choices = memory.choices(_unit_regressors(data), others.select(others.row < n))
        after = search(before, choices, segments, _MOVES, memory.rng)
        if _is_worth_adopting(before, after):
            units, is_kept = others.merged(as_units(after.fit, row, *scaling)), after.counts
            flat[row] = after.fit.coefficients[: flat.shape[1]] * scaling[1]
            covariances[row] = _covariance(after, scaling[1])
        elif len(own.row):
            after = before
        else:  # the errors of g that are the same everywhere are followed without a round
            before = after = before.restarted(before.fit)
        sizes = np.maximum(
            sizes, [error_sizes(each.errors, memory.calm) for each in (before, after)]
        )
    rows, old = units.select(units.row < n), units.select(units.row == n)
    is_step, choices = memory.is_step & is_kept[:, None], memory.choices(np.array([PUSH]), rows)
    new = fit_roughness(
        old, sizes[1], is_step, memory.states, memory.spread, memory.is_place, choices, memory.rng
    )
    errors = [
        (size / roughness_of(each, segments.midpoint) * steps).max(axis=1)
        for size, each, steps in zip(sizes, (old, new), (memory.is_step, is_step), strict=True)
    ]
    is_new = bool(covariances) or new is not old
    return Outcome(Model(rows.merged(new), flat), is_new, covariances, is_kept, np.array(errors))


def reach_of(units: Units, segments: Segments, setting: Setting) -> float:
    """The largest share of the inputs' effect by which two remembered places differ."""
    if not len(units.row) or not len(segments.dt):
        return 0.0
    scales, n = row_scales(segments, setting), segments.noise.shape[1]
    shares = units.weight / np.where(units.regressor == PUSH, np.r_[scales, 1.0][units.row], 1.0)
    effects = units.activations(segments.midpoint[:, :: SEGMENT // 16].reshape(-1, n)) * shares
    groups = [
        (units.row == row) & (units.regressor == kind)
        for row in range(n)
        for kind in np.unique(units.regressor)
        if kind != DRIFT
    ]
    totals = effects @ np.reshape(groups, (-1, len(shares))).T
    return float(np.ptp(totals, axis=0).max(initial=0))
