"""A disturbance observer that chooses its own bandwidth, and how far to trust the network.

For each state, a bank of fixed-gain trackers predicts the next measurement from a disturbance
w and its slope s. With the innovation e, in steps of dt:

    error ← (1 − α) e,   s ← s + κ e / dt²,   w ← w + β e / dt + s dt.

The trackers are mixed by their recent squared innovations. The bank is linear, so it is run on
the measured residual and on the network's output apart. The trust in the network is the
least-squares factor between the two innovations: the network counts only as far as it predicted,
on data that it had not seen, what the observer alone would have missed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safegym_cbf import checks
from safegym_cbf.jit import kernel
from safegym_cbf.packing import Cube, Matrix, Tesseract, Vector

ERROR, LEVEL, SLOPE = 0, 1, 2
# Rows of `tracks` from here on follow the network; those before it, the measurement.
NETWORK = 3
_TRUST_MEMORY = 3000  # steps of each plant
_TRUST_SIGMAS = 1.0


@dataclass(frozen=True)
class Observer:
    """Tracks whatever the model and the network leave over.

    Attributes:
        memory: the number of steps over which bandwidths are compared.
    """

    memory: int = 30

    def __post_init__(self) -> None:
        checks.count("memory", self.memory)


class ObserverState(NamedTuple):
    """Arrays are indexed by plant, then state; the trust is shared by all plants."""

    enabled: int
    forgetting: float
    gains: Matrix  # rows α, β, κ; a column for each tracker
    tracks: Tesseract
    loss: Cube
    weights: Vector
    level: Matrix  # what to add to the trusted network over the coming step
    slope: Matrix
    total: Matrix  # that sum, as of the last step
    trust: Vector
    evidence: Matrix  # Σ e·e_net, Σ e_net², Σ (e·e_net)²


def _tracker_gains(poles: np.ndarray) -> list[float]:
    """(α, β, κ) that put the tracker's one, two or three poles where given."""
    alpha, rest = 1 - poles.prod().real, (1 - poles).prod().real
    if len(poles) < 3:
        return [alpha, rest if len(poles) == 2 else 0.0, 0.0]
    return [alpha, 3 - poles.sum().real - alpha - rest, rest]


def _bank(slowest: float) -> np.ndarray:
    """Butterworth trackers, as steady-state Kalman filters are, from `slowest` [rad/step] up."""
    ramp, step = (
        np.exp(1j * np.pi * np.array([-1, 0, 1]) / 3),
        np.exp([-0.25j * np.pi, 0.25j * np.pi]),
    )
    poles = [np.zeros(3), np.zeros(2), np.array([0.5]), np.array([0.9])]
    poles += [np.exp(-speed * ramp) for speed in np.geomspace(slowest, 0.8, 7)]
    poles += [np.exp(-speed * step) for speed in np.geomspace(slowest, 0.8, 5)]
    return np.array([_tracker_gains(group) for group in poles]).T.copy()


def allocate_observer(
    observer: Observer | None, plants: int, n_states: int, slowest: float
) -> ObserverState:
    """An observer at rest. Without one, the network is trusted in full."""
    gains = _bank(min(slowest, 0.05))
    size = gains.shape[1] if observer else 0
    return ObserverState(
        enabled=int(observer is not None),
        forgetting=1 / observer.memory if observer else 0.0,
        gains=gains,
        tracks=np.zeros((plants, n_states, 2 * NETWORK, size)),
        loss=np.zeros((plants, n_states, size)),
        weights=np.zeros(size),
        level=np.zeros((plants, n_states)),
        slope=np.zeros((plants, n_states)),
        total=np.zeros((plants, n_states)),
        trust=np.full(n_states, 0.0 if observer else 1.0),
        evidence=np.zeros((n_states, 3)),
    )


def restart_observer(state: ObserverState, plants: np.ndarray) -> None:
    """Forget the disturbance of the last episode."""
    for array in (state.tracks, state.level, state.slope, state.total):
        array[plants] = 0


def shift_observer(state: ObserverState, level: np.ndarray, slope: np.ndarray) -> None:
    """Absorb a change of the network's output, so that network plus observer does not jump."""
    level_change = level[..., None] * (state.gains[1] > 0)
    if state.enabled:
        state.tracks[:, :, NETWORK + LEVEL] += level_change
        state.tracks[:, :, NETWORK + SLOPE] += slope[..., None] * (state.gains[2] > 0)
        state.level[:] -= state.trust * level
        state.slope[:] -= state.trust * slope


@kernel
def _weigh_evidence(state: ObserverState, row: int, measured: float, predicted: float) -> None:
    evidence = state.evidence[row]
    keep = 1.0 - 1.0 / (_TRUST_MEMORY * len(state.level))
    evidence[0] = keep * evidence[0] + measured * predicted
    evidence[1] = keep * evidence[1] + predicted**2
    evidence[2] = keep * keep * evidence[2] + (measured * predicted) ** 2
    proven = evidence[0] - _TRUST_SIGMAS * math.sqrt(evidence[2])
    state.trust[row] = min(proven / evidence[1], 1.0) if proven > 0.0 else 0.0


@kernel
def update_observer(
    state: ObserverState, plant: int, residual: Vector, network: Vector, dt: float, period: float
) -> None:
    """Take one step's measured residual, and what the network said it would be."""
    size, gains, weights = state.weights.size, state.gains, state.weights
    per_step = 1.0 / max(dt, period)  # a short step is mostly noise, so it earns no larger gain
    for row in range(residual.size):
        tracks, loss, trust = state.tracks[plant, row], state.loss[plant, row], state.trust[row]
        best, chosen = math.inf, 0
        for k in range(size):
            if loss[k] < best:
                best, chosen = loss[k], k
        for k in range(size):
            tracks[ERROR, k] += (residual[row] - tracks[LEVEL, k]) * dt
            tracks[NETWORK + ERROR, k] += (network[row] - tracks[NETWORK + LEVEL, k]) * dt
            missed = tracks[ERROR, k] - trust * tracks[NETWORK + ERROR, k]
            loss[k] += state.forgetting * (missed * missed + 1e-30 - loss[k])
        _weigh_evidence(state, row, tracks[ERROR, chosen], tracks[NETWORK + ERROR, chosen])
        for first in (0, NETWORK):
            for k in range(size):
                correction = tracks[first + ERROR, k] * per_step
                tracks[first + SLOPE, k] += gains[2, k] * correction * per_step
                tracks[first + LEVEL, k] += gains[1, k] * correction + tracks[first + SLOPE, k] * dt
                tracks[first + ERROR, k] *= 1.0 - gains[0, k]
        best = math.inf
        for k in range(size):
            best = min(best, loss[k])
        trust, total, level, slope = state.trust[row], 0.0, 0.0, 0.0
        for k in range(size):
            weights[k] = max(best / loss[k], 1e-6) ** 16
            total += weights[k]
            level += weights[k] * (tracks[LEVEL, k] - trust * tracks[NETWORK + LEVEL, k])
            slope += weights[k] * (tracks[SLOPE, k] - trust * tracks[NETWORK + SLOPE, k])
        state.level[plant, row] = level / total
        state.slope[plant, row] = slope / total
        state.total[plant, row] = level / total + trust * network[row]
