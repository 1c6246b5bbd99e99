"""A disturbance observer that chooses its own bandwidth, and how far to trust the network.

For each state, a bank of fixed-gain trackers predicts the next measurement from a disturbance
w and its slope s. With the innovation e, in steps of dt:

    error ← (1 − α) e,   s ← s + κ e / dt²,   w ← w + β e / dt + s dt.

The trackers are mixed by their recent squared innovations. What the mix missed is summed as a
debt and paid back over the next steps, so that its errors do not add up in the state.

The bank is linear, so it is run on the measured residual and on the network's output apart. The
trust in the network is the least-squares factor between the two innovations: the network counts
only as far as it predicted, on data that it had not seen, what the observer would have missed.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from safegym_cbf import checks
from safegym_cbf.compiled.jit import kernel, wide_kernel
from safegym_cbf.compiled.packing import Cube, Matrix, Tesseract, Vector

ERROR, LEVEL, SLOPE = 0, 1, 2
# Rows of `tracks` from here on follow the network; those before it, the measurement.
NETWORK = 3
_TRUST_MEMORY = 20.0  # in steps on which the network said much, for each plant
_TRUST_SIGMAS = 1.0
# A fast tracker must beat its own noise by this share again, or chance would often choose it.
_CAUTION = 0.5
# Bandwidth times the actuator's lag plus delay. Faster trackers only make the loop ring.
_FASTEST = 3.0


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
    repayment: float  # the share of the debt that is made good in each step
    gains: Matrix  # rows α, β, κ, noise gain and bandwidth [rad/step]; a column for each tracker
    tracks: Tesseract
    loss: Cube
    weights: Vector
    level: Matrix  # what to add to the trusted network over the coming step
    slope: Matrix
    total: Matrix  # that sum, as of the last step
    debt: Matrix  # the integral of what was missed, in units of the state
    trust: Vector
    evidence: Matrix  # Σ e·e_net, Σ e_net², Σ (e·e_net)²


def _tracker_gains(poles: np.ndarray) -> list[float]:
    """(α, β, κ) that put the tracker's one, two or three poles where given."""
    alpha, rest = 1 - poles.prod().real, (1 - poles).prod().real
    if len(poles) < 3:
        return [alpha, rest if len(poles) == 2 else 0.0, 0.0]
    return [alpha, 3 - poles.sum().real - alpha - rest, rest]


def _noise_gain(poles: np.ndarray) -> float:
    """The variance that unit sensor noise leaves in the tracker's innovation."""
    z = np.exp(1j * np.linspace(0, np.pi, 4096))[:, None]
    return float(np.mean(np.abs(((z - 1) / (z - poles)).prod(axis=1)) ** 2))


def _bandwidth(poles: np.ndarray) -> float:
    """How fast the tracker's disturbance moves; one with a single pole has no disturbance."""
    return float(np.abs(np.log(poles + 0.1 * (poles == 0) + 0j)).max()) if len(poles) > 1 else 0.0


@cache
def _bank(slowest: float) -> np.ndarray:
    """Butterworth trackers, as steady-state Kalman filters are, from `slowest` [rad/step] up."""
    ramp, step = (
        np.exp(1j * np.pi * np.array([-1, 0, 1]) / 3),
        np.exp([-0.25j * np.pi, 0.25j * np.pi]),
    )
    poles = [np.zeros(3), np.zeros(2), np.array([0.5]), np.array([0.9])]
    poles += [np.exp(-speed * ramp) for speed in np.geomspace(slowest, 0.8, 7)]
    poles += [np.exp(-speed * step) for speed in np.geomspace(slowest, 0.8, 5)]
    return np.array(
        [[*_tracker_gains(group), _noise_gain(group), _bandwidth(group)] for group in poles]
    ).T.copy()


def allocate_observer(
    observer: Observer | None, plants: int, n_states: int, slowest: float
) -> ObserverState:
    """An observer at rest. Without one, the network is trusted in full."""
    gains = _bank(min(slowest, 0.05)).copy()
    size = gains.shape[1] if observer else 0
    return ObserverState(
        enabled=int(observer is not None),
        forgetting=1 / observer.memory if observer else 0.0,
        repayment=min(4 * slowest, 0.25),
        gains=gains,
        tracks=np.zeros((plants, n_states, 2 * NETWORK, size)),
        loss=np.zeros((plants, n_states, size)),
        weights=np.zeros(size),
        level=np.zeros((plants, n_states)),
        slope=np.zeros((plants, n_states)),
        total=np.zeros((plants, n_states)),
        debt=np.zeros((plants, n_states)),
        trust=np.full(n_states, 0.0 if observer else 1.0),
        evidence=np.zeros((n_states, 3)),
    )


def restart_observer(state: ObserverState, plants: np.ndarray) -> None:
    """Forget the disturbance of the last episode."""
    for array in (state.tracks, state.level, state.slope, state.total, state.debt):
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
def _weigh_evidence(
    state: ObserverState, row: int, measured: float, predicted: float, usual: float
) -> None:
    """Update the trust. Steps count alike whatever their size, so one bad spell cannot dominate."""
    evidence, weight = state.evidence[row], 1.0 / (4.0 * usual + predicted**2 + 1e-30)
    # Only new evidence pushes out the old, so a jet that is met once a lap keeps its trust.
    keep = 1.0 - (weight * predicted**2 + 1e-3) / (_TRUST_MEMORY * len(state.level))
    agreement = min(max(weight * measured * predicted, -4.0), 4.0)
    evidence[0] = keep * evidence[0] + agreement
    evidence[1] = keep * evidence[1] + weight * predicted**2
    evidence[2] = keep * keep * evidence[2] + agreement**2
    proven = evidence[0] - _TRUST_SIGMAS * math.sqrt(evidence[2])
    state.trust[row] = min(proven / (evidence[1] + 1.0), 1.0) if proven > 0.0 else 0.0


@kernel
def absorb(state: ObserverState, plant: int, row: int, change: float) -> None:
    """Add to one row's disturbance what a new actuator gain no longer explains."""
    for k in range(state.weights.size):
        state.tracks[plant, row, LEVEL, k] += change if state.gains[1, k] > 0.0 else 0.0
    state.level[plant, row] += change
    state.total[plant, row] += change


@kernel
def reseed(state: ObserverState, plant: int, row: int, residual: float, network: float) -> None:
    """Restart one row from a steady value: it was tracking a wrong actuator's errors."""
    for k in range(state.weights.size):
        for first, value in ((0, residual), (NETWORK, network)):
            state.tracks[plant, row, first + ERROR, k] = 0.0
            state.tracks[plant, row, first + LEVEL, k] = value if state.gains[1, k] > 0.0 else 0.0
            state.tracks[plant, row, first + SLOPE, k] = 0.0
        state.loss[plant, row, k] = 0.0
    state.level[plant, row] = residual - state.trust[row] * network
    state.total[plant, row] = residual
    state.slope[plant, row] = state.debt[plant, row] = 0.0


@wide_kernel
def update_observer(
    state: ObserverState,
    plant: int,
    residual: Vector,
    network: Vector,
    noise: Vector,
    dt: float,
    period: float,
    slowness: float,
) -> None:
    """Take one step's measured residual, and what the network said it would be.

    `noise` is the sensor's standard deviation on each state; zero while it is unknown.
    `slowness` is the actuator's lag plus delay [s].
    """
    size, gains, weights = state.weights.size, state.gains, state.weights
    per_step = 1.0 / max(dt, period)  # a short step is mostly noise, so it earns no larger gain
    for row in range(residual.size):
        tracks, loss, trust = state.tracks[plant, row], state.loss[plant, row], state.trust[row]
        cancelled = state.level[plant, row] + trust * network[row]
        best, chosen = math.inf, 0
        for k in range(size):
            if loss[k] < best:
                best, chosen = loss[k], k
        for k in range(size):
            tracks[ERROR, k] += (residual[row] - tracks[LEVEL, k]) * dt
            tracks[NETWORK + ERROR, k] += (network[row] - tracks[NETWORK + LEVEL, k]) * dt
            missed = tracks[ERROR, k] - trust * tracks[NETWORK + ERROR, k]
            loss[k] += state.forgetting * (missed * missed + 1e-30 - loss[k])
        _weigh_evidence(state, row, tracks[ERROR, chosen], tracks[NETWORK + ERROR, chosen], best)
        for first in (0, NETWORK):
            for k in range(size):
                correction = tracks[first + ERROR, k] * per_step
                tracks[first + SLOPE, k] += gains[2, k] * correction * per_step
                tracks[first + LEVEL, k] += gains[1, k] * correction + tracks[first + SLOPE, k] * dt
                tracks[first + ERROR, k] *= 1.0 - gains[0, k]
        best, caution = math.inf, _CAUTION * noise[row] ** 2
        for k in range(size):
            weights[k] = loss[k] + caution * (gains[3, k] - 1.0)
            weights[k] += 1e100 if gains[4, k] * slowness > _FASTEST * period else 0.0
            best = min(best, weights[k])
        trust, total, level, slope = state.trust[row], 0.0, 0.0, 0.0
        for k in range(size):
            weights[k] = max(best / weights[k], 1e-6) ** 16
            total += weights[k]
            level += weights[k] * (tracks[LEVEL, k] - trust * tracks[NETWORK + LEVEL, k])
            slope += weights[k] * (tracks[SLOPE, k] - trust * tracks[NETWORK + SLOPE, k])
        total = total if noise[row] > 0.0 else math.inf
        state.debt[plant, row] += (residual[row] - cancelled) * dt
        state.level[plant, row] = (
            level / total + state.repayment * per_step * state.debt[plant, row]
        )
        state.slope[plant, row] = slope / total
        state.total[plant, row] = state.level[plant, row] + trust * network[row]
