"""Fitting the residual to recorded data (the paper's offline mode)."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import median_filter

from safegym_cbf.learning.fast_training import fit_network, input_scaling
from safegym_cbf.learning.network import Network, blend
from safegym_cbf.learning.queue import Transitions
from safegym_cbf.model.periods import state_periods, wraps_in
from safegym_cbf.model.systems import ControlAffine

_STRIDE = 5
_MOST_SAMPLES = 20_000
_ADAM_STEPS = 400
# A frozen model is used away from the path that it was recorded on, so it is kept smooth.
_L2, _DECAY = 1e-4, 0.7
_LINEAR_RANGE = 1e-3  # tanh is the identity to one part in a million here
_CHUNK = 200_000


def summarise(
    system: ControlAffine, t: np.ndarray, x: np.ndarray, u: np.ndarray, is_step: np.ndarray
) -> Transitions:
    """Training samples from a record: wild steps dropped, and the rest merged in short runs."""
    steps = np.flatnonzero(is_step)
    if (periods := state_periods(system)).any():
        wraps = np.zeros_like(x)
        step = x[steps], u[steps], x[steps + 1], t[steps + 1] - t[steps]
        wraps[steps + 1] = wraps_in(system, periods, *step)
        wraps = wraps.cumsum(axis=0)
        starts = np.where(np.isin(np.arange(len(x)), steps + 1), 0, np.arange(len(x)))
        x = x - wraps + wraps[np.maximum.accumulate(starts)]  # each run keeps its first turn
    chunks = np.split(steps, range(_CHUNK, len(steps), _CHUNK))
    return join(
        _merge(Transitions.measure(system, x[k], u[k], x[k + 1], t[k + 1] - t[k]), k)
        for k in chunks
    )


def join(parts: Iterable[Transitions]) -> Transitions:
    """One set of samples from several."""
    return Transitions(*map(np.concatenate, zip(*parts, strict=True)))


def _merge(data: Transitions, steps: np.ndarray) -> Transitions:
    usual = np.stack(
        [median_filter(column, 7, mode="mirror") for column in data.residual.T], axis=1
    )
    surprise = np.abs(data.residual - usual)
    limit = 10 * np.quantile(surprise, 0.9, axis=0) + np.abs(usual).max()
    is_sound = (surprise <= limit).all(axis=1)
    data, steps = data.select(is_sound), steps[is_sound]
    order = np.arange(len(steps))
    run_start = np.maximum.accumulate(np.where(np.diff(steps, prepend=-2) > 1, order, 0))
    first = np.flatnonzero((order - run_start) % _STRIDE == 0)
    dt = np.add.reduceat(data.dt, first)
    means = (np.add.reduceat(field * data.dt[:, None], first) / dt[:, None] for field in data[3:])
    return Transitions(dt, data.start[first], data.end[np.r_[first[1:], len(steps)] - 1], *means)


def _fit_linear(data: Transitions) -> Network:
    """The best affine residual, as one unit for each state that stays in tanh's linear range."""
    center, spread = input_scaling(data.midpoint)
    weights = data.dt[:, None] / np.linalg.norm(data.dt)
    inputs = np.c_[(data.midpoint - center) / spread, np.ones(len(weights))] * weights
    gram = inputs.T @ inputs + 1e-6 * np.eye(inputs.shape[1])
    output = np.linalg.solve(gram, inputs.T @ (data.residual * weights))
    slopes = _LINEAR_RANGE / spread
    return Network(np.diag(slopes), -slopes * center, output[:-1].T / _LINEAR_RANGE, output[-1])


def fit_offline(data: Transitions, width: int) -> Network:
    """`width` units, on top of an affine part if that alone fits about as well as they do.

    An affine law extrapolates where tanh saturates; one that fits poorly extrapolates wildly.
    Of very much data, a random sample is used.
    """
    rng = np.random.default_rng(0)
    if len(data.dt) > _MOST_SAMPLES:
        data = data.select(rng.choice(len(data.dt), _MOST_SAMPLES, replace=False))

    def fit_units(targets: np.ndarray) -> Network:
        return fit_network(
            data.midpoint, targets, data.dt, None, width, _L2, _ADAM_STEPS, rng, _DECAY
        )

    linear, curved = _fit_linear(data), fit_units(data.residual)
    rest, curved_rest = (data.residual - model(data.midpoint) for model in (linear, curved))
    if np.linalg.norm(rest) > 1.1 * np.linalg.norm(curved_rest) + 1e-3 * np.linalg.norm(
        data.residual
    ):
        return curved
    return blend((linear, fit_units(rest)), data.midpoint.shape[1], (1.0, 1.0))
