"""Fitting the residual to recorded data (the paper's offline mode)."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import median_filter

from safegym_cbf.learning.fast_training import DEFAULT_L2, fit_network
from safegym_cbf.learning.network import Network
from safegym_cbf.learning.queue import Transitions
from safegym_cbf.model.systems import ControlAffine

_STRIDE = 5
_MOST_SAMPLES = 20_000
_ADAM_STEPS = 400
_CHUNK = 200_000


def summarise(
    system: ControlAffine, t: np.ndarray, x: np.ndarray, u: np.ndarray, is_step: np.ndarray
) -> Transitions:
    """Training samples from a record: wild steps dropped, and the rest merged in short runs."""
    steps = np.flatnonzero(is_step)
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


def fit_offline(data: Transitions, width: int) -> Network:
    """One network for all of `data`, or for a random sample of it if there is very much."""
    rng = np.random.default_rng(0)
    if len(data.dt) > _MOST_SAMPLES:
        data = data.select(rng.choice(len(data.dt), _MOST_SAMPLES, replace=False))
    return fit_network(
        data.midpoint, data.residual, data.dt, None, width, DEFAULT_L2, _ADAM_STEPS, rng
    )
