"""Fitting a network by variable projection.

By the midpoint rule, a step's prediction error is dt · (d̂(midpoint) − measured residual), up to
terms in dt³. That is linear in the output layer, which is therefore solved exactly by ridge
regression; Adam moves only the hidden layer.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from safegym_cbf.learning.network import Network

DEFAULT_L2 = 1e-6
_LEARNING_RATE = 0.05


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Threads cost more than they save on matrices this small, and would change the rounding."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def input_scaling(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and spread of the data. A state that hardly varies is not blown up."""
    spread = states.std(axis=0)
    floor = max(0.5 * np.median(spread), 0.05 * spread.max(), 1e-6)
    return states.mean(axis=0), np.maximum(spread, floor)


def fit_network(
    states: np.ndarray,
    targets: np.ndarray,
    dt: np.ndarray,
    start: Network | None,
    width: int,
    l2: float,
    steps: int,
    rng: np.random.Generator,
    decay: float = 1e-3,
    correlation: float = 1.0,
) -> Network:
    """Minimise the mean of dt² ‖d̂(state) − target‖², plus `l2` times the squared output weights.

    The hidden layer begins as that of `start`, where there is one. `decay` pulls it towards
    zero, which makes the function smoother. The errors of `correlation` successive samples count
    as one when the ridge is matched to the noise.
    """
    center, spread = input_scaling(states)
    inputs = np.c_[(states - center) / spread, np.ones(len(states))]
    hidden = rng.normal(0, 1 / np.sqrt(inputs.shape[1]), (inputs.shape[1], width))
    if start is not None and start.hidden_bias.size == width:
        kept = np.vstack(
            [(start.hidden_weight * spread).T, start.hidden_bias + start.hidden_weight @ center]
        )
        # A unit that is flat over the data, or a cliff, has no gradient to come back by.
        alive = (np.tanh(inputs @ kept).std(axis=0) > 0.05) & (
            np.linalg.norm(kept[:-1], axis=0) < 12
        )
        hidden[:, alive] = kept[:, alive]
    weights = (dt**2 / (dt**2).sum())[:, None]
    with one_thread():
        output = _descend(inputs, targets, weights, hidden, l2, steps, decay, correlation)
    hidden_weight = hidden[:-1].T / spread
    return Network(
        hidden_weight, hidden[-1] - hidden_weight @ center, output[:-1].T.copy(), output[-1]
    )


def _descend(
    inputs: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    hidden: np.ndarray,
    l2: float,
    steps: int,
    decay: float,
    correlation: float,
) -> np.ndarray:
    """Improve `hidden` in place, and return the output layer that suits it."""
    width = hidden.shape[1]
    ridge = np.diag(np.r_[np.full(width, l2), 0.0])
    features = np.ones((width + 1, len(inputs)))
    units, columns, wanted, weights = features[:width], inputs.T.copy(), targets.T.copy(), weights.T
    momentum, variance = np.zeros((2, *hidden.shape))
    for step in range(steps + 2):
        np.tanh(hidden.T @ columns, out=units)
        weighted = features * weights
        output = np.linalg.solve(weighted @ features.T + ridge, weighted @ targets)
        if step == 0:
            # Noise calls for a stronger prior on the weights: noise / (samples · signal).
            misfit = (weights * (output.T @ features - wanted) ** 2).sum()
            ridge *= (
                1 + correlation * misfit / (len(inputs) * (weights * wanted**2).sum() + 1e-300) / l2
            )
            continue
        if step > steps:
            break
        errors = (output.T @ features - wanted) * weights
        gradient = columns @ ((output[:width] @ errors) * (1 - units * units)).T
        momentum += 0.2 * (gradient - momentum)
        variance += 0.05 * (gradient**2 - variance)
        move = momentum / (1 - 0.8**step) / (np.sqrt(variance / (1 - 0.95**step)) + 1e-30)
        hidden -= _LEARNING_RATE * (1.1 - step / steps) * (move + decay * hidden)
    return output
