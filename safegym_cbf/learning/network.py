"""The residual network, and its derivatives of any order in closed form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from safegym_cbf.barriers.chain import JetEntry
from safegym_cbf.compiled.jit import wide_kernel
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.compiled.vectors import tanh

# The paper's weights for its three networks, oldest first. They are not normalised.
FORGETTING = (math.exp(-2), math.exp(-1), 1.0)


@dataclass(frozen=True, eq=False)
class Network:
    """d̂(x) = output_weight · tanh(hidden_weight · x + hidden_bias) + output_bias, in units of ẋ.

    The paper's second hidden layer has no activation, so it folds exactly into the output layer.
    """

    hidden_weight: np.ndarray
    hidden_bias: np.ndarray
    output_weight: np.ndarray
    output_bias: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The residual at `x`; leading axes are a batch."""
        hidden = np.tanh(x @ self.hidden_weight.T + self.hidden_bias)
        return hidden @ self.output_weight.T + self.output_bias

    def is_finite(self) -> bool:
        """Whether every weight is a number."""
        return all(np.isfinite(array).all() for array in vars(self).values())


def blend(
    members: Sequence[Network], n_states: int, weights: Sequence[float] = FORGETTING
) -> Network:
    """The weighted sum of networks as one wider network; the last has the last weight."""
    pairs = list(zip(reversed(members), reversed(weights), strict=False))
    return Network(
        np.concatenate([np.zeros((0, n_states)), *(net.hidden_weight for net, _ in pairs)]),
        np.concatenate([np.zeros(0), *(net.hidden_bias for net, _ in pairs)]),
        np.hstack([np.zeros((n_states, 0)), *(share * net.output_weight for net, share in pairs)]),
        sum((share * net.output_bias for net, share in pairs), np.zeros(n_states)),
    )


class NetworkState(NamedTuple):
    """A network laid out for its jet: entry e is Σⱼ coefficients[e, j] · tanh⁽ᵒʳᵈᵉʳ⁾(zⱼ)."""

    rows: Indices  # the row of d̂ that an entry belongs to (entry)
    orders: Indices  # how often it is differentiated (entry)
    columns: Indices  # the state that it was differentiated by last (entry)
    polynomials: Matrix  # tanh⁽ᵏ⁾ as a polynomial in tanh (order, power)
    weights: Matrix  # of the hidden layer (state, unit) [1/x]
    bias: Vector  # of the hidden layer (unit)
    coefficients: Matrix  # (entry, unit)
    constants: Vector  # the output's bias (state) [x/s]
    activations: Matrix  # tanh⁽ᵏ⁾(z) at the last state (order, unit)
    jet: Vector  # d̂ [x/s], then its derivatives, at the last state (entry)


def allocate_network(entries: Sequence[JetEntry], n_states: int, width: int) -> NetworkState:
    """Room for a network up to `width` units wide, set to zero."""
    orders = np.array([len(entry) - 1 for entry in entries], np.int64)
    polynomials = np.zeros((orders.max() + 1, orders.max() + 2))
    derivative = Polynomial([0, 1])
    for row in polynomials:
        row[: derivative.coef.size] = derivative.coef
        derivative = derivative.deriv() * Polynomial([1, 0, -1])
    return NetworkState(
        rows=np.array([entry[0] for entry in entries], np.int64),
        orders=orders,
        columns=np.array([entry[-1] for entry in entries], np.int64),
        polynomials=polynomials,
        weights=np.zeros((n_states, width)),
        bias=np.zeros(width),
        coefficients=np.zeros((len(entries), width)),
        constants=np.zeros(n_states),
        activations=np.zeros((len(polynomials), width)),
        jet=np.zeros(len(entries)),
    )


def load_network(state: NetworkState, entries: Sequence[JetEntry], network: Network) -> None:
    """Make `state` evaluate `network`."""
    width = network.hidden_bias.size
    state.weights[:, :width] = network.hidden_weight.T
    state.bias[:width] = network.hidden_bias
    state.constants[:] = network.output_bias
    state.coefficients[:] = 0
    state.coefficients[:, :width] = network.output_weight[state.rows]
    for coefficients, (_, *by) in zip(state.coefficients, entries, strict=True):
        for index in by:
            coefficients *= state.weights[index]


@wide_kernel
def evaluate_network(net: NetworkState, x: Vector, with_derivatives: bool) -> None:
    """Fill `net.jet` with the residual at `x`, followed by its derivatives if asked."""
    n, width = net.weights.shape
    hidden = net.activations
    if not width:
        return
    for j in range(width):
        hidden[0, j] = net.bias[j]
    for i in range(n):
        for j in range(width):
            hidden[0, j] += net.weights[i, j] * x[i]
    for j in range(width):
        hidden[0, j] = tanh(hidden[0, j])
    for order in range(1, len(hidden) if with_derivatives else 1):
        for j in range(width):
            hidden[order, j] = 0.0
        for power in range(order + 1, -1, -1):
            for j in range(width):
                hidden[order, j] = hidden[order, j] * hidden[0, j] + net.polynomials[order, power]
    for entry in range(net.jet.size if with_derivatives else n):
        order = net.orders[entry]
        total = net.constants[entry] if entry < n else 0.0
        for j in range(width):
            total += net.coefficients[entry, j] * hidden[order, j]
        net.jet[entry] = total
