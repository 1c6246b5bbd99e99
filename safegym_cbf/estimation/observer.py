"""The disturbance w(t) that the learned model leaves over, at a bandwidth that suits it.

For each row, a bank of steady-state Kalman filters follows w, and they are mixed by their recent
squared errors. What the mix missed is summed in an integral term and made good over the next steps,
so that its errors do not add up in the state.

The bank also runs on each term of the learned model. That is the first stage of Friedland's
two-stage Kalman filter, and `coefficients.py` is the second.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safegym_cbf import checks
from safegym_cbf.compiled.jit import kernel, wide_kernel
from safegym_cbf.compiled.packing import Cube, Matrix, Vector
from safegym_cbf.estimation.trackers import ERRORS, Bank, Tracks, design_bank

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
_LASTING_STEPS = 25.0  # a disturbance that has lasted this long is expected to stay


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

    enabled: int  # whether w is acted on; the bank may run for the coefficients' sake alone
    dt: float  # the control period [s]
    forgetting: float  # 1 / memory
    repayment: float  # the share of the integral term that is made good in each step
    bank: Bank
    tracks: Tracks
    loss: Cube  # the recent mean of the squared error (plant, state, tracker) [x²]
    penalised: Vector  # one state's loss, with the price of noise and of ringing (tracker) [x²]
    level: Matrix  # w over the coming step, with the integral term (plant, state) [x/s]
    slope: Matrix  # its rate of change (plant, state) [x/s²]
    lasting: Matrix  # its recent mean, which plans expect to last (plant, state) [x/s]
    peak: Matrix  # of a calm tracker's |w|, since the learner looked (plant, state) [x/s]
    integral: Matrix  # the integral of what was missed (plant, state) [x]

    def restart(self, plants: np.ndarray) -> None:
        """Forget the disturbance of the last episode. Its first step clears the tracks."""
        for array in (self.level, self.slope, self.lasting, self.integral):
            array[plants] = 0


def allocate_observer(
    observer: Observer | None, shape: tuple[int, int], terms: int, slowest_gain: float, dt: float
) -> ObserverState:
    """An observer at rest, for `shape` = (plants, states), and a model of up to `terms` terms."""
    pace = slowest_gain * dt
    bank = design_bank(pace)
    size = bank.alpha.size if terms else 0
    return ObserverState(
        enabled=int(observer is not None),
        dt=dt,
        forgetting=1 / (observer or Observer()).memory,
        repayment=min(_REPAYMENT_PACE * pace, _FASTEST_REPAYMENT),
        bank=bank,
        tracks=Tracks(*(np.zeros((*shape, 1 + terms, size)) for _ in Tracks._fields)),
        loss=np.zeros((*shape, size)),
        penalised=np.zeros(size),
        **{name: np.zeros(shape) for name in ("level", "slope", "lasting", "peak", "integral")},
    )


@kernel
def trend(state: ObserverState, plant: int, row: int, ahead: float, sensitivity: float) -> float:
    """How much the disturbance will have changed in `ahead` seconds [x/s]."""
    beyond = max(ahead - 0.5 * state.dt, 0.0)  # the level already looks half a step ahead
    limit = _LARGEST_TREND * sensitivity
    return min(max(beyond * state.slope[plant, row], -limit), limit)


@wide_kernel
def score_trackers(state: ObserverState, plant: int, row: int) -> None:
    """Take each tracker's latest error into its loss."""
    loss, error = state.loss[plant, row], state.tracks.error[plant, row, ERRORS]
    for k in range(loss.size):
        loss[k] += state.forgetting * (error[k] * error[k] + 1e-30 - loss[k])


@wide_kernel
def mix(
    state: ObserverState, plant: int, row: int, noise: float, latency: float,
    per_step: float, restarts: bool,
) -> None:  # fmt: skip
    """Fill one row's `level`, `slope` and `lasting`, with no tracker while the noise is unknown.

    Args:
        noise: the sensor's standard deviation [x].
        latency: the actuator's lag plus delay [s].
        restarts: whether `lasting` forgets the past.
    """
    bank, caution = state.bank, _CAUTION * noise**2
    for k in range(state.penalised.size):
        would_ring = bank.bandwidth[k] * latency > _FASTEST * state.dt
        state.penalised[k] = state.loss[plant, row, k] + caution * (bank.noise_gain[k] - 1.0)
        state.penalised[k] += 1e100 if would_ring else 0.0
    levels, slopes = state.tracks.level[plant, row, ERRORS], state.tracks.slope[plant, row, ERRORS]
    least, total, level, slope = math.inf, 0.0, 0.0, 0.0
    for k in range(levels.size):
        least = min(least, state.penalised[k])
    for k in range(levels.size):
        weight = max(least / state.penalised[k], _LEAST_RATIO) ** _SHARPNESS
        total += weight
        level += weight * levels[k]
        slope += weight * slopes[k]
    total = total if noise > 0.0 else math.inf
    repaid = state.repayment * per_step * state.integral[plant, row]
    state.level[plant, row] = level / total + repaid
    state.peak[plant, row] = max(state.peak[plant, row], abs(levels[state.bank.calm]))
    state.slope[plant, row] = slope / total
    share = 1.0 if restarts else 1.0 / _LASTING_STEPS
    state.lasting[plant, row] += share * (state.level[plant, row] - state.lasting[plant, row])
