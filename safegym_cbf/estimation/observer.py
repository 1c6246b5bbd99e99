"""A disturbance observer that chooses its own bandwidth.

For each state, a bank of trackers follows what the trusted network leaves over, and they are
mixed by their recent squared errors. What the mix missed is summed in an integral term and made
good over the next steps, so that its errors do not add up in the state.

The bank is linear, so it is run on the measured residual and on the network's output apart. The
trust in the network can then change without disturbing it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safegym_cbf import checks
from safegym_cbf.compiled.jit import kernel, wide_kernel
from safegym_cbf.compiled.packing import Cube, Matrix, Vector
from safegym_cbf.estimation.measurement import Measurement
from safegym_cbf.estimation.trackers import Bank, Tracks, correct, design_bank, innovate, settle
from safegym_cbf.estimation.trust import Trust, allocate_trust, weigh_trust

# A fast tracker must beat its own noise by this share again, or chance would often choose it.
_CAUTION = 0.5
# Bandwidth times the actuator's lag plus delay. Faster trackers only make the loop ring.
_FASTEST = 3.0
# A tracker's weight is (best loss / its loss) to this power: 4 % worse halves it.
_SHARPNESS = 16
_LEAST_RATIO = 1e-6  # keeps that power from underflowing, which is slow
# The integral term is repaid this much faster than the barriers' pace, so that it is gone before h
# has moved; but over four steps at the least, or it would pass the noise straight on.
_REPAYMENT_PACE, _FASTEST_REPAYMENT = 4.0, 0.25
# Of the inputs' sensitivity. A gust's edge has a steep slope, which says nothing of the future.
_LARGEST_TREND = 0.1

Field = Callable[[np.ndarray], np.ndarray]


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
    """Each plant's disturbance."""

    enabled: int
    dt: float  # the control period [s]
    forgetting: float  # 1 / memory
    repayment: float  # the share of the integral term that is made good in each step
    bank: Bank
    trust: Trust
    measured: Tracks  # on the measured residual
    modelled: Tracks  # on the network's output
    loss: Cube  # the recent mean of the squared error (plant, state, tracker) [x²]
    penalised: Vector  # one state's loss, with the price of noise and of ringing (tracker) [x²]
    level: Matrix  # what to add to the trusted network over the coming step (plant, state) [x/s]
    slope: Matrix  # its rate of change (plant, state) [x/s²]
    total: Matrix  # that sum, as of the last step (plant, state) [x/s]
    integral: Matrix  # the integral of what was missed (plant, state) [x]
    midpoint: Matrix  # of the last step; NaN if there was none (plant, state) [x]
    earlier_midpoint: Matrix  # of the step before it (plant, state) [x]

    def restart(self, plants: np.ndarray) -> None:
        """Forget the disturbance of the last episode."""
        for array in (
            *self.measured,
            *self.modelled,
            self.level,
            self.slope,
            self.total,
            self.integral,
        ):
            array[plants] = 0
        self.midpoint[plants] = self.earlier_midpoint[plants] = np.nan

    def absorb_network(self, old: Field, new: Field) -> None:
        """Take up a change of the network, so that network plus observer does not jump."""
        if not self.enabled:
            return
        points = np.stack([self.earlier_midpoint, self.midpoint], axis=1)
        earlier, last = np.nan_to_num(new(points) - old(points)).swapaxes(0, 1)
        step = np.where(np.isfinite(self.earlier_midpoint), last - earlier, 0.0)
        level, slope = last + step, step / self.dt
        self.modelled.level[:] += level[..., None] * (self.bank.beta > 0)
        self.modelled.slope[:] += slope[..., None] * (self.bank.kappa > 0)
        self.level[:] -= self.trust.share * level
        self.slope[:] -= self.trust.share * slope


def allocate_observer(
    observer: Observer | None, plants: int, n_states: int, slowest_gain: float, dt: float
) -> ObserverState:
    """An observer at rest. Without one, the network is trusted in full."""
    pace = slowest_gain * dt
    bank, shape = design_bank(pace), (plants, n_states)
    size = bank.alpha.size if observer else 0
    return ObserverState(
        enabled=int(observer is not None),
        dt=dt,
        forgetting=1 / observer.memory if observer else 0.0,
        repayment=min(_REPAYMENT_PACE * pace, _FASTEST_REPAYMENT),
        bank=bank,
        trust=allocate_trust(plants, n_states, 0.0 if observer else 1.0),
        measured=Tracks(*(np.zeros((*shape, size)) for _ in Tracks._fields)),
        modelled=Tracks(*(np.zeros((*shape, size)) for _ in Tracks._fields)),
        loss=np.zeros((*shape, size)),
        penalised=np.zeros(size),
        level=np.zeros(shape),
        slope=np.zeros(shape),
        total=np.zeros(shape),
        integral=np.zeros(shape),
        midpoint=np.full(shape, np.nan),
        earlier_midpoint=np.full(shape, np.nan),
    )


@kernel
def trend(state: ObserverState, plant: int, row: int, ahead: float, sensitivity: float) -> float:
    """How much the disturbance will have changed in `ahead` seconds [x/s]."""
    beyond = max(ahead - 0.5 * state.dt, 0.0)  # the level already looks half a step ahead
    limit = _LARGEST_TREND * sensitivity
    return min(max(beyond * state.slope[plant, row], -limit), limit)


@kernel
def absorb(state: ObserverState, plant: int, row: int, change: float) -> None:
    """Add to one row's disturbance what a new model of the inputs no longer explains."""
    for k in range(state.penalised.size):
        state.measured.level[plant, row, k] += change if state.bank.beta[k] > 0.0 else 0.0
    state.level[plant, row] += change
    state.total[plant, row] += change


@kernel
def reseed(state: ObserverState, plant: int, row: int, residual: float, network: float) -> None:
    """Restart one row from a steady value: it was tracking a wrong actuator's errors."""
    settle(state.measured, state.bank, plant, row, residual)
    settle(state.modelled, state.bank, plant, row, network)
    for k in range(state.penalised.size):
        state.loss[plant, row, k] = 0.0
    state.level[plant, row] = residual - state.trust.share[row] * network
    state.total[plant, row] = residual
    state.slope[plant, row] = state.integral[plant, row] = 0.0


@wide_kernel
def _score_trackers(state: ObserverState, plant: int, row: int) -> None:
    """Update each tracker's loss, and judge the network by the best one's errors."""
    loss, trust = state.loss[plant, row], state.trust.share[row]
    measured, modelled = state.measured.error[plant, row], state.modelled.error[plant, row]
    best, chosen = math.inf, 0
    for k in range(loss.size):
        if loss[k] < best:
            best, chosen = loss[k], k
    for k in range(loss.size):
        missed = measured[k] - trust * modelled[k]
        loss[k] += state.forgetting * (missed * missed + 1e-30 - loss[k])
    weigh_trust(state.trust, row, measured[chosen], modelled[chosen], best)


@wide_kernel
def _mix(
    state: ObserverState, plant: int, row: int, noise: float, latency: float
) -> tuple[float, float]:
    """The trackers' weighted level and slope; zero while the noise is unknown."""
    bank, penalised, measured, modelled = (
        state.bank,
        state.penalised,
        state.measured,
        state.modelled,
    )
    best, caution = math.inf, _CAUTION * noise**2
    for k in range(penalised.size):
        would_ring = bank.bandwidth[k] * latency > _FASTEST * state.dt
        penalised[k] = state.loss[plant, row, k] + caution * (bank.noise_gain[k] - 1.0)
        penalised[k] += 1e100 if would_ring else 0.0
        best = min(best, penalised[k])
    trust, total, level, slope = state.trust.share[row], 0.0, 0.0, 0.0
    for k in range(penalised.size):
        weight = max(best / penalised[k], _LEAST_RATIO) ** _SHARPNESS
        total += weight
        level += weight * (measured.level[plant, row, k] - trust * modelled.level[plant, row, k])
        slope += weight * (measured.slope[plant, row, k] - trust * modelled.slope[plant, row, k])
    total = total if noise > 0.0 else math.inf
    return level / total, slope / total


@wide_kernel
def update_observer(
    state: ObserverState,
    plant: int,
    step: Measurement,
    explained: Vector,
    network: Vector,
    noise: Vector,
    dt: float,
    latency: float,
) -> None:
    """Take one step of `dt` seconds.

    Args:
        explained: the part of the residual that another learner accounts for [x/s].
        network: what the network said that the rest would be [x/s].
        noise: the sensor's standard deviation on each state [x].
        latency: the actuator's lag plus delay [s].
    """
    per_step = 1.0 / max(dt, state.dt)  # a short step is mostly noise, so it earns no larger gain
    for row in range(noise.size):
        state.earlier_midpoint[plant, row] = state.midpoint[plant, row]
        state.midpoint[plant, row] = step.midpoint[row]
        residual = step.residual[row] - explained[row]
        cancelled = state.level[plant, row] + state.trust.share[row] * network[row]
        innovate(state.measured, plant, row, residual, dt)
        innovate(state.modelled, plant, row, network[row], dt)
        _score_trackers(state, plant, row)
        correct(state.measured, state.bank, plant, row, per_step, dt)
        correct(state.modelled, state.bank, plant, row, per_step, dt)
        level, state.slope[plant, row] = _mix(state, plant, row, noise[row], latency)
        state.integral[plant, row] += (residual - cancelled) * dt
        state.level[plant, row] = level + state.repayment * per_step * state.integral[plant, row]
        state.total[plant, row] = state.level[plant, row] + state.trust.share[row] * network[row]
