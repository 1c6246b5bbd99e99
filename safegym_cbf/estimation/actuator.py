"""The actuator's model, and predicting the state past it.

The input a that reaches the plant follows the command u with a gain, a delay of δ steps and a
first-order lag τ [s]:   aₖ = aₖ₋₁ + dt / (τ + dt) · (gain · uₖ₋δ − aₖ₋₁).

For a linear model, x + τ ẋ responds to gain · u with no lag, and x is its low-passed copy. So
the state is rolled through the commands still in transit, and then moved ahead by τ ẋ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safegym_cbf import checks
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Cube, Indices, Matrix, Vector
from safegym_cbf.model.constraints import ModelState, evaluate_dynamics, input_effect

GAIN, LAG, DELAY = 0, 1, 2


@dataclass(frozen=True)
class Actuator:
    """How commands reach the plant. Whatever is left as None is identified online.

    Attributes:
        gain: the share of a command that arrives.
        lag: the time constant of a first-order lag [s].
        delay: the time until a command starts to act [s].
    """

    gain: float | None = None
    lag: float | None = None
    delay: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                checks.positive(name, value, or_zero=name != "gain")


class ActuatorState(NamedTuple):
    """For each plant: (gain, τ, δ), the input that acts now, and rings of the latest steps."""

    enabled: int
    estimate: Matrix
    output: Matrix
    steps: Indices  # since the episode began
    clean_steps: Indices  # since the last wild measurement
    commands: Cube
    drive: Cube  # g u
    response: Cube  # ẋ − f
    moving_output: Vector
    midpoint: Vector


def allocate_actuator(
    enabled: bool, plants: int, n_states: int, n_inputs: int, history: int, first: np.ndarray
) -> ActuatorState:
    """Actuators at rest, with the estimate `first`."""
    return ActuatorState(
        enabled=int(enabled),
        estimate=np.tile(first, (plants, 1)),
        output=np.zeros((plants, n_inputs)),
        steps=np.zeros(plants, np.int64),
        clean_steps=np.zeros(plants, np.int64),
        commands=np.zeros((plants, history, n_inputs)),
        drive=np.zeros((plants, history, n_states)),
        response=np.zeros((plants, history, n_states)),
        moving_output=np.zeros(n_inputs),
        midpoint=np.zeros(n_states),
    )


def restart_actuator(state: ActuatorState, plants: np.ndarray) -> None:
    """Begin an episode with nothing in transit, keeping what was identified."""
    for array in (state.output, state.steps, state.clean_steps, state.commands, state.drive):
        array[plants] = 0


@kernel
def slot_of(state: ActuatorState, plant: int, steps_ago: int) -> int:
    """Where the rings keep the step that was `steps_ago` steps before the coming one."""
    return (state.steps[plant] - steps_ago) % state.commands.shape[1]


@kernel
def slowness_of(state: ActuatorState, plant: int, dt: float) -> float:
    """The lag plus the delay [s]."""
    return state.estimate[plant, LAG] + state.estimate[plant, DELAY] * dt


@kernel
def follow(state: ActuatorState, plant: int, output: Vector, steps_ago: int, dt: float) -> None:
    """Move `output` by one step towards an earlier command."""
    command = state.commands[plant, slot_of(state, plant, steps_ago)]
    share = dt / (state.estimate[plant, LAG] + dt)
    for j in range(output.size):
        output[j] += share * (state.estimate[plant, GAIN] * command[j] - output[j])


@kernel
def record_command(state: ActuatorState, plant: int, u: Vector, dt: float) -> None:
    """Note a command, and update the input that acted during its step."""
    slot = state.commands[plant, slot_of(state, plant, 0)]
    for j in range(u.size):
        slot[j] = u[j]
    follow(state, plant, state.output[plant], int(state.estimate[plant, DELAY]), dt)
    state.steps[plant] += 1


@kernel
def _euler(
    model: ModelState, at: Vector, u: Vector, d: Vector, dt: float, start: Vector, end: Vector
) -> None:
    evaluate_dynamics(model, at)
    for i in range(start.size):
        end[i] = start[i] + dt * (model.dynamics[i] + input_effect(model, i, u) + d[i])


@kernel
def predict(
    state: ActuatorState, model: ModelState, plant: int, x: Vector, d: Vector, dt: float
) -> float:
    """Move `x` to the middle of the step in which the next command acts; return how far [s]."""
    output, delay = state.moving_output, int(state.estimate[plant, DELAY])
    for j in range(output.size):
        output[j] = state.output[plant, j]
    for steps_ago in range(delay, 0, -1):
        follow(state, plant, output, steps_ago, dt)
        _euler(model, x, output, d, dt / 2, x, state.midpoint)
        _euler(model, state.midpoint, output, d, dt, x, x)
    _euler(model, x, output, d, state.estimate[plant, LAG], x, x)
    previous = state.commands[plant, slot_of(state, plant, 1)]
    for j in range(output.size):
        output[j] = state.estimate[plant, GAIN] * previous[j]
    _euler(model, x, output, d, dt / 2, x, x)
    return (delay + 0.5) * dt + state.estimate[plant, LAG]
