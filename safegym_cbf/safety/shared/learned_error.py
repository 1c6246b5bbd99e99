"""What a filter has learned of its model's error, at any states, for users to look at."""

from dataclasses import dataclass

import numpy as np

from safegym_cbf.learning.network import Network
from safegym_cbf.learning.roughness import roughness_of
from safegym_cbf.model.dynamics import rates_at
from safegym_cbf.model.residual import (
    DRIFT,
    ENTRIES,
    GAIN,
    NETWORK,
    PUSH,
    RELATIVE_RANGE,
    Units,
    wrapped,
)
from safegym_cbf.safety.shared.workspace import Workspace


@dataclass(frozen=True, eq=False)
class LearnedError:
    """The filter plans with ẋ = f + push + (g + input_matrix) u. The first axis is the state's.

    Attributes:
        push: Δf, without the disturbance of the moment, in the units of ẋ.
        input_matrix: Δg.
        deviation: the standard deviation of `push`, from that of its coefficients.
        roughness: how many times larger the errors are there than in calm places. The part of the
            margin that is for measured errors is in proportion to it.
    """

    push: np.ndarray
    input_matrix: np.ndarray
    deviation: np.ndarray
    roughness: np.ndarray


def learned_error(
    workspace: Workspace, units: Units, network: Network, plant: int, x: np.ndarray
) -> LearnedError:
    """For one plant, at each row of `x`."""
    errors, (n, m) = workspace.errors, workspace.dynamics.input_matrix.shape
    (f, g), state = rates_at(workspace.dynamics, x), errors.coefficients
    theta = np.array([errors.residual.terms_at(each, state.mean[plant]) for each in x])
    theta = theta.reshape(len(x), n, len(state.first))
    values = np.zeros_like(theta)
    values[..., PUSH], values[..., NETWORK] = 1.0, network(x)
    values[..., DRIFT] = np.where((errors.residual.rate_of < 0) & (state.prior[DRIFT] > 0), f, 0.0)
    relative = (theta[..., GAIN, None] + theta[..., ENTRIES : ENTRIES + m]).clip(*RELATIVE_RANGE)
    per_input = (np.abs(g) @ errors.strength)[..., None] / np.where(
        errors.strength > 0, errors.strength, np.inf
    )
    places, variances = wrapped(x, errors.residual.periods), np.zeros((len(x), n))
    for row in range(n * state.enabled):
        own = units.select(units.row == row)
        terms = np.c_[values[:, row], own.activations(places) * values[:, row, own.regressor]]
        covariance = state.covariance[plant, row, : terms.shape[1], : terms.shape[1]]
        variances[:, row] = (terms @ covariance * terms).sum(axis=1)
    return LearnedError(
        push=(theta * values).sum(axis=2),
        input_matrix=relative * g + theta[..., ENTRIES + m :] * per_input,
        deviation=np.sqrt(variances.clip(min=0)),
        roughness=roughness_of(units.select(units.row == n), places),
    )
