"""The actuator's model, and predicting the state past it.

The input a that reaches the plant follows the command u with a delay of δ steps and a first-order
lag τ [s]:   aₖ = aₖ₋₁ + dt / (τ + dt) · (uₖ₋δ − aₖ₋₁).   Its gain is an error of g.
A rate limit acts on the command first, and is never identified.

For a linear model, x + τ ẋ responds to u with no lag, and x is its low-passed copy. So
the state is rolled through the commands still in transit, and then moved ahead by τ ẋ.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safegym_cbf import checks
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Cube, Indices, Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.estimation.history import SEGMENT, History, slot_at
from safegym_cbf.model.dynamics import Dynamics, evaluate_dynamics, input_effect, input_error
from safegym_cbf.model.residual import Residual
from safegym_cbf.rounding import ROUNDING

GAIN_RANGE = (0.25, 4.0)  # beyond it the model is wrong, not the actuator


@dataclass(frozen=True)
class Actuator:
    """How commands reach the plant. Whatever is left as None is identified online.

    Attributes:
        gain: the share of a command that arrives.
        lag: the time constant of a first-order lag [s].
        delay: the time until a command starts to act [s].
        max_rate: the fastest that a command can change [u/s]; one number, or one for each input.
            Default: no limit.
    """

    gain: float | None = None
    lag: float | None = None
    delay: float | None = None
    max_rate: float | tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        for name in ("gain", "lag", "delay"):
            if (value := getattr(self, name)) is not None:
                checks.positive(name, value, or_zero=name != "gain")
        if self.max_rate is not None:
            rates = checks.numbers("max_rate", self.max_rate)
            if rates.ndim > 1 or not (rates > 0).all():
                raise InvalidInputError(f"max_rate must be positive numbers, not {self.max_rate}.")
            object.__setattr__(
                self, "max_rate", tuple(rates.tolist()) if rates.ndim else float(rates)
            )


class ActuatorState(NamedTuple):
    """Each plant's actuator as estimated, and its latest commands."""

    enabled: int
    dt: float  # the control period [s]
    lag: Vector  # τ (plant) [s]
    delay: Indices  # δ (plant) [steps]
    largest_change: Vector  # of a command in a step, as it reaches the lag (input) [u]
    output: Matrix  # a, the input that acted in the last step (plant, input) [u]
    command: Matrix  # u of the last step; zero after a reset (plant, input) [u]
    steps: Indices  # since the episode began (plant)
    commands: Cube  # a ring of the latest (plant, slot, input) [u]
    coming_output: Vector  # a, as `predict` rolls it forward (input) [u]
    halfway: Vector  # the middle of a step that `predict` takes (state) [x]

    def describe(self, plant: int, gain: float) -> Actuator:
        """One plant's estimate, with the lag as the time constant of a continuous actuator."""
        lag, dt = float(self.lag[plant]), self.dt
        time_constant = dt / math.log1p(dt / lag) if lag > 1e-9 * dt else 0.0
        return Actuator(gain, time_constant, int(self.delay[plant]) * dt)

    def restart(self, plants: np.ndarray) -> None:
        """Begin an episode with nothing in transit, keeping what was identified."""
        for array in (self.output, self.command, self.steps, self.commands):
            array[plants] = 0

    def learned(self) -> dict[str, tuple[np.ndarray, ...]]:
        """What carries over between episodes, by its name in a model file."""
        return {"timing": (self.lag, self.delay)}


def allocate_actuator(
    settings: Actuator | None,
    plants: int,
    sizes: tuple[int, int],
    history: int,
    first_guess: tuple[float, int],
    dt: float,
) -> ActuatorState:
    """Actuators at rest, for `sizes` = (states, inputs), with a guess of (τ, δ)."""
    (n_states, n_inputs), (lag, delay) = sizes, first_guess
    rates = np.array(settings.max_rate if settings and settings.max_rate is not None else np.inf)
    if rates.size not in (1, n_inputs):
        raise InvalidInputError(f"max_rate must be one number or {n_inputs}, not {rates.size}.")
    return ActuatorState(
        enabled=int(settings is not None),
        dt=dt,
        lag=np.full(plants, lag, float),
        delay=np.full(plants, delay, np.int64),
        largest_change=np.full(n_inputs, rates * dt),
        output=np.zeros((plants, n_inputs)),
        command=np.zeros((plants, n_inputs)),
        steps=np.zeros(plants, np.int64),
        commands=np.zeros((plants, history, n_inputs)),
        coming_output=np.zeros(n_inputs),
        halfway=np.zeros(n_states),
    )


@kernel
def slot_of(state: ActuatorState, plant: int, steps_ago: int) -> int:
    """Where a ring keeps the step that was `steps_ago` steps before the coming one."""
    return (state.steps[plant] - steps_ago) % state.commands.shape[1]


@kernel
def latency_of(state: ActuatorState, plant: int) -> float:
    """The lag plus the delay [s]."""
    return state.lag[plant] + state.delay[plant] * state.dt


@kernel
def ramp_time(state: ActuatorState, strength: Vector) -> float:
    """The longest that the rate limit takes to bring a command from zero to its strength [s]."""
    longest = 0.0
    for j, most in enumerate(state.largest_change):
        longest = max(longest, state.dt * strength[j] / most)
    return longest


@kernel
def follow(state: ActuatorState, plant: int, output: Vector, steps_ago: int, dt: float) -> None:
    """Move `output` by one step towards an earlier command."""
    command = state.commands[plant, slot_of(state, plant, steps_ago)]
    share = dt / (state.lag[plant] + dt)
    for j in range(output.size):
        output[j] += share * (command[j] - output[j])


@kernel
def record_command(state: ActuatorState, plant: int, u: Vector, dt: float) -> None:
    """Note a command, and update the input that acted during its step."""
    slot = state.commands[plant, slot_of(state, plant, 0)]
    for j in range(u.size):
        last, most = state.command[plant, j], state.largest_change[j]
        slot[j] = state.command[plant, j] = min(max(u[j], last - most), last + most)
    follow(state, plant, state.output[plant], state.delay[plant], dt)
    state.steps[plant] += 1


@kernel
def revise(state: ActuatorState, history: History, plant: int, lag: float, delay: int) -> bool:
    """Adopt τ and δ, and say whether they changed. If so, find again what has acted of late."""
    if state.delay[plant] == delay and abs(state.lag[plant] - lag) <= ROUNDING * lag:
        return False
    state.lag[plant], state.delay[plant], output = lag, delay, state.output[plant]
    for steps_ago in range(state.commands.shape[1], delay, -1):
        follow(state, plant, output, steps_ago, state.dt)
        if steps_ago - delay <= min(history.run[plant], SEGMENT + 1):
            copy_vector(output, history.acting[plant, slot_at(history, plant, steps_ago - delay)])
    return True


class Known(NamedTuple):
    """All that `predict` knows of a plant. Its errors are taken to stay as they are."""

    dynamics: Dynamics
    residual: Residual  # for Δg
    strength: Vector  # the inputs' (input) [u]
    push: Vector  # the rest of the residual (state) [x/s]


@kernel
def _euler(known: Known, at: Vector, u: Vector, dt: float, start: Vector, end: Vector) -> None:
    dynamics, residual = known.dynamics, known.residual
    evaluate_dynamics(dynamics, at)
    for i in range(start.size):
        error = input_error(dynamics, i, u, residual.relative[i], residual.cross[i], known.strength)
        rate = dynamics.drift[i] + input_effect(dynamics, i, u) + error + known.push[i]
        end[i] = start[i] + dt * rate


@kernel
def predict(state: ActuatorState, known: Known, plant: int, x: Vector) -> float:
    """Move `x` to the middle of the step in which the next command acts; return how far [s]."""
    output, delay, dt = state.coming_output, state.delay[plant], state.dt
    copy_vector(state.output[plant], output)
    for steps_ago in range(delay, 0, -1):
        follow(state, plant, output, steps_ago, dt)
        _euler(known, x, output, dt / 2, x, state.halfway)
        _euler(known, state.halfway, output, dt, x, x)
    if state.lag[plant]:
        _euler(known, x, output, state.lag[plant], x, x)
    _euler(known, x, state.command[plant], dt / 2, x, x)
    return (delay + 0.5) * dt + state.lag[plant]
