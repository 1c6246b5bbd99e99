"""The roughness ρ(x): how many times larger the model's errors are at a state than in calm places.

It is one more output of the network, ln ρ = Σ θ φ(x), fitted to the logarithm of the errors that
the rows leave. The margin is in proportion to it.
"""

import numpy as np

from safegym_cbf.estimation.history import SEGMENT
from safegym_cbf.learning.growth import Choices, search
from safegym_cbf.learning.likelihood import Classes, Likelihood
from safegym_cbf.learning.regression import (
    WEIGHT_PRICE,
    Regression,
    States,
    Trial,
    as_fit,
    as_units,
)
from safegym_cbf.model.residual import ROUGHEST, Units

_BLOCK = 8  # steps over which an error's size is taken
# Of ln ρ, from one segment to the next and from block to block. The first is so wide that one rough
# segment, as from a gust, does not pay for a unit.
_SCATTER, _BLOCK_SCATTER = 0.45, 0.3
_NOTABLE = 2.0  # noise alone stays below it
_CALM_SHARE = 0.1  # of the memory, in which ρ is one


def error_sizes(errors: np.ndarray, calm: Likelihood) -> np.ndarray:
    """Those of one row, in the size that `calm` explains, and at least one (segment, step)."""
    squares = (calm.calmly_whitened(errors) ** 2).reshape(len(errors), -1, _BLOCK).mean(axis=2)
    return np.repeat(np.sqrt(squares.clip(min=1)), _BLOCK, axis=1)


def roughness_of(units: Units, x: np.ndarray) -> np.ndarray:
    """ρ at wrapped states; `units` are those of the roughness."""
    return np.exp((units.activations(x) @ units.weight).clip(0, np.log(ROUGHEST)))


def fit_roughness(
    units: Units, sizes: np.ndarray, is_step: np.ndarray, states: States, choices: Choices,
    rng: np.random.Generator,
) -> Units:  # fmt: skip
    """The units after one more round, or the same ones. The last is a constant.

    `sizes` are the largest of the rows' `error_sizes`.
    """
    if not len(units.row) and ((sizes * is_step).max(axis=1) > _NOTABLE).sum() < 2:
        return units
    covariance = _SCATTER**2 + _BLOCK * _BLOCK_SCATTER**2 * np.eye(SEGMENT)
    likelihood, target = (
        Likelihood(is_step, Classes.of(covariance[None])),
        np.log(sizes.clip(max=ROUGHEST)),
    )
    zero, one, n = np.zeros(1), np.ones(1), len(states.spread)
    data = Regression(states, np.ones((1, *sizes.shape)), target, likelihood, (zero, one))
    before = Trial(data, as_fit(units.select(slice(-1)), zero, states, one), is_step[:, 0])
    before = before.restarted(before.fit)
    after = search(before, choices._replace(width=choices.width - 1), None, 1, rng)
    if not before.loss - after.loss > WEIGHT_PRICE and len(before.weights) == len(after.weights):
        return units
    fitted = as_units(after.fit, n, states, one)
    if not len(fitted.row):
        return fitted
    calm = np.quantile(np.tensordot(after.weights, after.activations, 1)[is_step], _CALM_SHARE)
    flat = np.zeros((1, n))  # so that φ is ½ everywhere
    constant = fitted.row[:1], fitted.regressor[:1], flat, zero, flat, flat, -2 * calm * one
    return fitted.merged(Units(*constant))
