"""Learning the error of the input matrix, as from a wrong mass or inertia.

    Δgᵢⱼ = relativeᵢⱼ · gᵢⱼ(x) + crossᵢⱼ · Rᵢ(x) / Uⱼ,

with the inputs' strength U and their sensitivity R on row i. The second term lets an input act on a
driven row that the model says it does not touch.

Each row has a Kalman filter on θ = (the last measurement's noise, a disturbance, relative, cross).
The noise is part of θ because the filter's own action answers it: a plain regression would take
that for an effect of the input. The disturbance may drift, so only changes of the input that are
faster than it are evidence.
"""

from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Cube, Matrix, Tesseract, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.estimation.actuator import GAIN_RANGE, ActuatorState, fill_acting, latency_of
from safegym_cbf.estimation.measurement import Measurement
from safegym_cbf.model.dynamics import Dynamics, input_effect, input_error, input_sensitivity

_RELATIVE_RANGE = (GAIN_RANGE[0] - 1.0, GAIN_RANGE[1] - 1.0)
# The priors' standard deviations. A wrong mass scales a whole row, so its entries go together.
_RELATIVE_PRIOR, _CROSS_PRIOR, _ROW_CORRELATION = 0.25, 0.1, 0.6
_FORGETTING = 3e-4  # of a prior's variance at each step, so that a new payload is followed
# A lag plus delay that moves by this many steps, plus this share, voids what was learned.
_STALE_STEPS, _STALE_SHARE = 0.9, 0.3
_RESISTED_DOUBT = 0.5  # of a stop's or a contact's effect, which a wrong model gets wrong too
_SURPRISE_SIGMAS = 3.0  # a larger innovation is a jump of the disturbance
_NOISE, _DISTURBANCE, _ENTRIES = 0, 1, 2  # places in θ


class Doubts(NamedTuple):
    """What else than Δg may explain a step. The first three are shares of a row's sensitivity."""

    first_disturbance: float
    disturbance_drift: float  # in a step; with less, errors of f were taken for errors of g
    least_noise: float  # for what the form of Δg cannot express
    timing: float  # how much sooner or later a change of the input may have come [steps]


EQUATIONS = Doubts(0.3, 0.02, 0.1, 1.0)
# A simulator has the plant's own structure and clock, so a few steps tell its wrong numbers.
SIMULATOR = Doubts(0.1, 0.01, 0.01, 0.0)


class InputError(NamedTuple):
    """Each plant's estimate. Δg acts on the input at a gain of one, or on a servo's force."""

    enabled: int
    doubts: Doubts
    relative: Cube  # (plant, state, input)
    cross: Cube  # (plant, state, input)
    last_noise: Matrix  # (plant, state) [x]
    disturbance: Matrix  # (plant, state) [x/s]
    covariance: Tesseract  # of θ; zero before a row's first step (plant, state, θ, θ)
    latency: Vector  # the actuator's lag plus delay that it was learned with (plant) [s]
    last_acting: Matrix  # of the step before (plant, input) [u]
    acting: Vector  # the output at a gain of one (input) [u]
    regressor: Vector  # ∂(a step's error of the state)/∂θ (θ)
    correlation: Vector  # covariance · regressor (θ)
    newly_explained: Vector  # what the last update added to Δg a (state) [x/s]

    def learned(self) -> dict[str, np.ndarray | tuple[np.ndarray, ...]]:
        """What carries over between episodes, by its name in a model file."""
        arrays = {
            "input_error": (self.relative, self.cross),
            "input_covariance": self.covariance,
            "input_slowness": self.latency,
        }
        return arrays if self.enabled else {}  # type: ignore[return-value]


def allocate_input_error(
    enabled: bool, plants: int, n: int, m: int, gain: float, doubts: Doubts = EQUATIONS
) -> InputError:
    """An estimate at the actuator's first guess of the gain."""
    plants, size = plants if enabled else 0, _ENTRIES + 2 * m
    return InputError(
        enabled=int(enabled),
        doubts=doubts,
        relative=np.full((plants, n, m), gain - 1.0),
        cross=np.zeros((plants, n, m)),
        last_noise=np.zeros((plants, n)),
        disturbance=np.zeros((plants, n)),
        covariance=np.zeros((plants, n, size, size)),
        latency=np.zeros(plants),
        last_acting=np.zeros((plants, m)),
        acting=np.zeros(m),
        regressor=np.zeros(size),
        correlation=np.zeros(size),
        newly_explained=np.zeros(n),
    )


@kernel
def unmodelled_effect(
    state: InputError,
    dynamics: Dynamics,
    plant: int,
    row: int,
    output: Vector,
    gain: float,
    strength: Vector,
) -> float:
    """What (g + Δg) output / gain adds to g output, in one row of ẋ [x/s]."""
    if not state.enabled:
        return 0.0
    relative, cross = state.relative[plant, row], state.cross[plant, row]
    error, nominal = (
        input_error(dynamics, row, output, relative, cross, strength),
        input_effect(dynamics, row, output),
    )
    return (nominal + error) / gain - nominal


@kernel
def break_input_error(state: InputError, plant: int) -> None:
    """Forget the noise and the disturbance: the next step does not follow the last."""
    for row in range(state.last_noise.shape[1] if state.enabled else 0):
        state.last_noise[plant, row] = state.disturbance[plant, row] = 0.0
        covariance = state.covariance[plant, row]
        for a in range(_ENTRIES):
            for b in range(len(covariance)):
                covariance[a, b] = covariance[b, a] = 0.0


@kernel
def start_input_error(state: InputError, actuator: ActuatorState, plant: int) -> None:
    """Forget all evidence, and start from the actuator's one gain."""
    state.latency[plant], covariance = latency_of(actuator, plant), state.covariance[plant]
    for row in range(len(covariance)):
        for j in range(state.acting.size):
            state.relative[plant, row, j], state.cross[plant, row, j] = (
                actuator.gain[plant] - 1.0,
                0.0,
            )
        for a in range(state.regressor.size):
            for b in range(state.regressor.size):
                covariance[row, a, b] = 0.0


@kernel
def _let_time_pass(
    covariance: Matrix, doubts: Doubts, m: int, sensitivity: float, noise_variance: float
) -> None:
    if covariance[_DISTURBANCE, _DISTURBANCE] == 0.0:
        covariance[_NOISE, _NOISE] = noise_variance
        covariance[_DISTURBANCE, _DISTURBANCE] = (doubts.first_disturbance * sensitivity) ** 2
    covariance[_DISTURBANCE, _DISTURBANCE] += (doubts.disturbance_drift * sensitivity) ** 2
    for a in range(_ENTRIES, len(covariance)):
        prior = (_RELATIVE_PRIOR if a < _ENTRIES + m else _CROSS_PRIOR) ** 2
        if covariance[a, a] == 0.0:
            covariance[a, a] = prior
            for b in range(_ENTRIES, a if a < _ENTRIES + m else 0):
                covariance[a, b] = covariance[b, a] = _ROW_CORRELATION * prior
        elif covariance[a, a] < prior:
            covariance[a, a] += _FORGETTING * prior


@kernel
def _update_row(
    state: InputError, plant: int, row: int, innovation: float, noise_variance: float, dt: float
) -> None:
    covariance, regressor, correlation = (
        state.covariance[plant, row],
        state.regressor,
        state.correlation,
    )
    size, m, variance = regressor.size, state.acting.size, noise_variance
    for a in range(size):
        correlation[a] = 0.0
        for b in range(size):
            correlation[a] += covariance[a, b] * regressor[b]
        variance += regressor[a] * correlation[a]
    jump = max((innovation / _SURPRISE_SIGMAS) ** 2 - variance, 0.0)
    covariance[_DISTURBANCE, _DISTURBANCE] += jump / dt**2
    correlation[_DISTURBANCE] += jump / dt
    variance += jump
    weight = innovation / variance
    state.disturbance[plant, row] += weight * correlation[_DISTURBANCE]
    for j in range(m):
        relative = state.relative[plant, row, j] + weight * correlation[_ENTRIES + j]
        cross = state.cross[plant, row, j] + weight * correlation[_ENTRIES + m + j]
        state.relative[plant, row, j] = min(max(relative, _RELATIVE_RANGE[0]), _RELATIVE_RANGE[1])
        state.cross[plant, row, j] = min(max(cross, -1.0), 1.0)
    # The new measurement's noise takes the place of the old one's.
    state.last_noise[plant, row] = weight * noise_variance
    covariance[_NOISE, _NOISE] = noise_variance * (1.0 - noise_variance / variance)
    for a in range(_DISTURBANCE, size):
        covariance[_NOISE, a] = covariance[a, _NOISE] = -noise_variance * correlation[a] / variance
        for b in range(_DISTURBANCE, size):
            covariance[a, b] -= correlation[a] * correlation[b] / variance


@kernel
def learn_input_error(
    state: InputError,
    dynamics: Dynamics,
    actuator: ActuatorState,
    plant: int,
    step: Measurement,
    noise: Vector,
    strength: Vector,
    dt: float,
) -> None:
    """Take one step, with `dynamics` at its midpoint; `noise` is the sensor's on each state."""
    acting, regressor, m = state.acting, state.regressor, state.acting.size
    fill_acting(actuator, plant, acting)
    for j in range(m):
        acting[j] += step.slip[j]
    # With a wrong lag or delay, an input seems weaker than it is.
    moved = abs(latency_of(actuator, plant) - state.latency[plant])
    is_stale = moved > _STALE_STEPS * actuator.dt + _STALE_SHARE * state.latency[plant]
    timing = 1.0 if latency_of(actuator, plant) else state.doubts.timing
    for row in range(noise.size):
        errors = state.relative[plant, row], state.cross[plant, row]
        state.newly_explained[row] = -input_error(dynamics, row, acting, *errors, strength)
    if is_stale:
        start_input_error(state, actuator, plant)
    for row in range(noise.size):
        relative, cross = state.relative[plant, row], state.cross[plant, row]
        sensitivity, covariance = (
            input_sensitivity(dynamics, row, strength),
            state.covariance[plant, row],
        )
        if sensitivity > 0.0:
            regressor[_NOISE], regressor[_DISTURBANCE] = -1.0, dt
            for j in range(m):
                regressor[_ENTRIES + j] = dt * dynamics.input_matrix[row, j] * acting[j]
                regressor[_ENTRIES + m + j] = dt * sensitivity * acting[j] / (strength[j] or 1.0)
            expected = input_effect(dynamics, row, acting) + state.disturbance[plant, row]
            expected -= input_effect(dynamics, row, step.slip)  # which the replay has had
            expected += input_error(dynamics, row, acting, relative, cross, strength)
            innovation = dt * (step.response[row] - expected) + state.last_noise[plant, row]
            noise_variance = noise[row] ** 2 + (state.doubts.least_noise * sensitivity * dt) ** 2
            noise_variance += (_RESISTED_DOUBT * step.resisted[row] * dt) ** 2
            _let_time_pass(covariance, state.doubts, m, sensitivity, noise_variance)
            # A change of the input that came sooner or later shifts the state.
            shift = input_effect(dynamics, row, acting)
            shift -= input_effect(dynamics, row, state.last_acting[plant])
            covariance[_NOISE, _NOISE] += (timing * dt * shift) ** 2
            _update_row(state, plant, row, innovation, noise_variance, dt)
        state.newly_explained[row] += input_error(dynamics, row, acting, relative, cross, strength)
    copy_vector(acting, state.last_acting[plant])
