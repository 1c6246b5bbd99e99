"""Keeping wild measurements out of everything that learns, and measuring the sensor's noise.

From one step to the next the residual jumps by j = |Δ residual| · dt, a second difference of the
measurements. A step is wild if, in some state, j exceeds six of its usual deviations plus what a
physical push could do. It is believed all the same if it agrees with the wild step before it, as a
real push does, or once wild steps have gone on for too long to be a burst.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.estimation.measurement import Measurement
from safegym_cbf.model.dynamics import Dynamics, evaluate_dynamics, input_sensitivity

WILD_SIGMAS = 6.0  # normal noise goes beyond this once in 10⁹ samples
_STRONGEST_PUSH = 2.0  # of the inputs' strength: a full reversal of them
# Steps. A longer burst is the sensor's new noise. While that is unknown, it is only the step into
# one bad sample and the step out of it.
_LONGEST_BURST, FIRST_BURST = 25, 2
NOISE_MEMORY = 100  # steps; gives the variance to about a seventh
_FIRST_SAMPLES = 16  # until there are this many, the variance is too rough to clip by
_CLIP_SIGMAS = 4.0  # a larger jump is a gust, and counts as this much noise only
_GEOMETRIC_BIAS = 3.56  # mean over geometric mean of a squared normal
_DOUBT = math.pi * math.sqrt(2)  # two standard deviations of a squared normal's logarithm
_JUMP_VARIANCE = 6.0  # of white noise's second difference, over that of the noise
_DRIFT_SHARE = 0.5  # of a step's response: how far a start may lie from the last end
_SPURIOUS_MEMORY = 30  # steps; a few periods of ringing
# Commands whose modelled effect jumps by this share of the largest, with no measured effect, are
# ringing against a wrong model.
_RINGING = 0.15
_LONGEST_DETECTION_TIME = 10  # steps; the observer has averaged the noise down by then
_OVERFLOW, _TINY = 1e100, 1e-24  # beyond these, squares overflow or logarithms do


class GateState(NamedTuple):
    """Each plant's last believable step, and how far residuals usually jump."""

    last_residual: Matrix  # (plant, state) [x/s]
    last_response: Matrix  # (plant, state) [x/s]
    last_wild: Matrix  # the residual of the last step that was rejected (plant, state) [x/s]
    last_end: Matrix  # where the last step ended; NaN after a reset (plant, state) [x]
    spurious_jumps: Matrix  # mean square of those that only the actuator model has (plant, state)
    jump_variance: Matrix  # (plant, state) [x²]
    noise: Matrix  # the sensor's standard deviation; zero while unknown (plant, state) [x]
    samples: Indices  # steps believed (plant)
    rejected: Indices  # wild steps in a row (plant)
    jump: Vector  # j of the step being gated (state) [x]
    pushed_state: Vector  # its start, after the strongest push (state) [x]
    unpushed_drift: Vector  # f at its start (state) [x/s]
    push_limit: Vector  # the jump that the push explains (state) [x]

    def restart(self, plants: np.ndarray) -> None:
        """Begin an episode, keeping the level of the noise."""
        self.last_residual[plants] = self.last_response[plants] = self.rejected[plants] = 0
        self.last_end[plants] = np.nan

    def learned(self) -> dict[str, np.ndarray]:
        """What carries over between episodes, by its name in a model file."""
        return {"noise": self.jump_variance, "noise_samples": self.samples}


def noise_of(jump_variance: np.ndarray) -> np.ndarray:
    """The sensor's standard deviation [x]."""
    return np.sqrt(jump_variance / _JUMP_VARIANCE)


def allocate_gate(plants: int, n_states: int) -> GateState:
    """An outlier gate that has seen nothing."""
    shape = plants, n_states
    return GateState(
        last_residual=np.zeros(shape),
        last_response=np.zeros(shape),
        last_wild=np.zeros(shape),
        last_end=np.full(shape, np.nan),
        spurious_jumps=np.zeros(shape),
        jump_variance=np.zeros(shape),
        noise=np.zeros(shape),
        samples=np.zeros(plants, np.int64),
        rejected=np.zeros(plants, np.int64),
        jump=np.zeros(n_states),
        pushed_state=np.zeros(n_states),
        unpushed_drift=np.zeros(n_states),
        push_limit=np.zeros(n_states),
    )


@kernel
def follows_on(gate: GateState, plant: int, x: Vector, x_next: Vector, dt: float) -> bool:
    """Whether a step starts about where the last one ended, so that none was left out."""
    end, result = gate.last_end[plant], True
    for i in range(x.size):
        usual = WILD_SIGMAS * math.sqrt(gate.jump_variance[plant, i])
        drift = _DRIFT_SHARE * dt * abs(gate.last_response[plant, i])
        result &= not abs(x[i] - end[i]) > usual + drift
        end[i] = x_next[i]
    return result


@kernel
def _fill_push_limit(
    gate: GateState, dynamics: Dynamics, x: Vector, strength: Vector, dt: float
) -> None:
    """How far the strongest push moves each state in a step, directly or through f."""
    evaluate_dynamics(dynamics, x)
    for i in range(x.size):
        gate.pushed_state[i] = x[i] + _STRONGEST_PUSH * dt * input_sensitivity(
            dynamics, i, strength
        )
        gate.unpushed_drift[i] = dynamics.drift[i]
    evaluate_dynamics(dynamics, gate.pushed_state)
    for i in range(x.size):
        through_drift = dt * abs(dynamics.drift[i] - gate.unpushed_drift[i])
        gate.push_limit[i] = gate.pushed_state[i] - x[i] + through_drift


@kernel
def _learn_noise(gate: GateState, plant: int, step: Measurement, is_wild: bool) -> None:
    residual, response = gate.last_residual[plant], gate.last_response[plant]
    variance, samples = gate.jump_variance[plant], gate.samples[plant]
    gate.samples[plant] += 1
    for i in range(residual.size):
        square = gate.jump[i] ** 2 + _TINY
        spurious_jumps = (step.residual[i] - residual[i]) ** 2 - (
            step.response[i] - response[i]
        ) ** 2
        gate.spurious_jumps[plant, i] += (
            spurious_jumps - gate.spurious_jumps[plant, i]
        ) / _SPURIOUS_MEMORY
        residual[i], response[i] = step.residual[i], step.response[i]
        if samples > _FIRST_SAMPLES or (is_wild and samples):
            square = square if is_wild else min(square, _CLIP_SIGMAS**2 * variance[i])
            variance[i] += (square - variance[i]) / min(samples, NOISE_MEMORY)
        elif samples:  # with nothing to clip by yet, a geometric mean resists outliers
            share = 1.0 / samples
            variance[i] = variance[i] ** (1.0 - share) * (_GEOMETRIC_BIAS * square) ** share
        gate.noise[plant, i] = math.sqrt(variance[i] / _JUMP_VARIANCE)


@kernel
def _repeats(gate: GateState, plant: int, step: Measurement, dt: float) -> bool:
    result = True
    for i in range(step.residual.size):
        usual = WILD_SIGMAS * math.sqrt(gate.jump_variance[plant, i]) + gate.push_limit[i]
        result &= dt * abs(step.residual[i] - gate.last_wild[plant, i]) <= usual
    return result


@kernel
def accept(
    gate: GateState,
    dynamics: Dynamics,
    plant: int,
    x: Vector,
    step: Measurement,
    strength: Vector,
    dt: float,
) -> bool:
    """Whether a step is believable: explained by the usual noise, or by a physical push.

    Noise shows in both the response and the residual, so the smaller jump counts, and a wrong
    actuator model is not mistaken for noise.
    """
    is_wild, has_limit = False, False
    for i in range(x.size):
        gate.jump[i] = dt * min(
            abs(step.residual[i] - gate.last_residual[plant, i]),
            abs(step.response[i] - gate.last_response[plant, i]),
        )
        excess = gate.jump[i] - WILD_SIGMAS * math.sqrt(gate.jump_variance[plant, i])
        if not excess < _OVERFLOW:
            return False
        if excess > 0.0 and not has_limit:
            _fill_push_limit(gate, dynamics, x, strength, dt)
            has_limit = True
        is_wild = is_wild or (excess > 0.0 and excess > gate.push_limit[i])
    longest = _LONGEST_BURST if gate.samples[plant] > _FIRST_SAMPLES else FIRST_BURST
    is_wild = is_wild and not (gate.rejected[plant] and _repeats(gate, plant, step, dt))
    if is_wild and gate.rejected[plant] < longest:
        copy_vector(step.residual, gate.last_wild[plant])
        gate.rejected[plant] += 1
        return False
    if not is_wild:
        gate.rejected[plant] = 0
    _learn_noise(gate, plant, step, is_wild)
    return True


@kernel
def noise_doubt(gate: GateState, plant: int) -> float:
    """The factor by which the noise's variance may be larger, while it is a geometric mean."""
    samples = gate.samples[plant]
    return math.exp(_DOUBT / math.sqrt(max(samples, 1))) if samples <= _FIRST_SAMPLES else 1.0


@kernel
def is_in_doubt(gate: GateState, plant: int) -> bool:
    """Whether the last step was wild."""
    return gate.rejected[plant] > 0


@kernel
def detection_time_of(
    gate: GateState, dynamics: Dynamics, plant: int, strength: Vector, dt: float
) -> float:
    """maxⱼ minᵢ σᵢ / (|gᵢⱼ| Uⱼ) [s]: how long a push as strong as an input hides in the noise."""
    detection_time = 0.0
    for j in range(strength.size):
        soonest = math.inf
        for i in range(dynamics.drift.size):
            effect = abs(dynamics.input_matrix[i, j]) * strength[j]
            if effect > 0.0:
                soonest = min(soonest, gate.noise[plant, i] / effect)
        detection_time = max(detection_time, soonest if soonest < math.inf else 0.0)
    return min(detection_time, _LONGEST_DETECTION_TIME * dt)


@kernel
def is_ringing(gate: GateState, dynamics: Dynamics, plant: int, strength: Vector) -> bool:
    """Whether the commands jump about while the plant does not."""
    result = False
    for i in range(dynamics.drift.size):
        ringing = _RINGING * input_sensitivity(dynamics, i, strength)
        result |= gate.spurious_jumps[plant, i] > ringing**2 > 0.0
    return result
