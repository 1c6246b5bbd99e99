"""The model that plans are rolled out on: the nominal one, and all that was learned of one plant.

    ẋ = f(x) + Δf(x) + (g(x) + Δg(x)) a + slow + (fast − slow) e^(−t / fade).

`fast` is the observer's disturbance and `slow` its recent mean: only what has lasted is expected
to last. The input a follows the command through the actuator's lag. A rate limit counts as a
further lag, of half the time that it takes from zero to the bound.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.estimation.actuator import ramp_time, slot_of
from safegym_cbf.learning.network import NetworkState, evaluate_network
from safegym_cbf.model.residual import NETWORK, load_coefficients
from safegym_cbf.model.stepping import Stepper, advance, linearise
from safegym_cbf.safety.lookahead.survey.scales import Scales, parts_of
from safegym_cbf.safety.shared.workspace import Workspace

_FADE_STEPS = 8.0  # about as long as the observer takes to work off its integral term


class Forecast(NamedTuple):
    """One plant's model, as loaded last."""

    dt: float  # the control period [s]
    stepper: Stepper
    scales: Scales
    network: NetworkState
    fast: Vector  # (state) [x/s]
    slow: Vector  # (state) [x/s]
    lingering: Vector  # the share of a − u that outlasts one step (1)
    start: Vector  # z when the next command begins to act (state + input)
    time: Vector  # of the measurement (1) [s]
    lead: Vector  # from then until `start` (1) [s]
    push: Vector  # the residual over a step in transit (state) [x/s]
    mean_input: Vector  # a over the stage taken last (input) [u]
    by_mean_input: Matrix  # ∂(that stage's end)/∂a (state, input) [x/u]


def allocate_forecast(ws: Workspace, stepper: Stepper, scales: Scales) -> Forecast:
    """A forecast that shares the workspace's network."""
    n, m = ws.dynamics.input_matrix.shape
    return Forecast(
        dt=ws.dt,
        stepper=stepper,
        scales=scales,
        network=ws.network,
        fast=np.zeros(n),
        slow=np.zeros(n),
        lingering=np.zeros(1),
        start=np.zeros(n + m),
        time=np.zeros(1),
        lead=np.zeros(1),
        push=np.zeros(n),
        mean_input=np.zeros(m),
        by_mean_input=np.zeros((n, m)),
    )


@routine
def expect_residual(forecast: Forecast, z: Vector, steps_on: float, push: Vector) -> None:
    """Fill `push` with what `advance` does not add itself, at `z` and `steps_on` steps from now."""
    fading = math.exp(-steps_on / _FADE_STEPS)
    evaluate_network(forecast.network, z, False)
    for i in range(push.size):
        push[i] = forecast.slow[i] + fading * (forecast.fast[i] - forecast.slow[i])
        push[i] += forecast.stepper.residual.flat[i, NETWORK] * forecast.network.jet[i]


@kernel
def _lag_shares(forecast: Forecast, steps: int) -> tuple[float, float]:
    """The shares of a − u that are left over a stage on average, and at its end."""
    lingering = forecast.lingering[0]
    if lingering == 0.0:
        return 0.0, 0.0
    left = lingering ** float(steps)
    return lingering * (1.0 - left) / (steps * (1.0 - lingering)), left


@kernel
def next_parts(forecast: Forecast) -> int:
    """The parts of the very next step, which a simulator takes exactly."""
    return 0 if forecast.stepper.dynamics.simulator.context else parts_of(forecast.scales, 1)


@routine
def move(
    forecast: Forecast, z: Vector, u: Vector, push: Vector, steps: int, is_next: bool, end: Vector
) -> None:
    """Fill `end` with z after the command `u` was held for `steps` steps, or the very next one."""
    n, (mean, left) = push.size, _lag_shares(forecast, steps)
    for j in range(u.size):
        gap = z[n + j] - u[j]
        forecast.mean_input[j], end[n + j] = u[j] + mean * gap, u[j] + left * gap
    parts = next_parts(forecast) if is_next else parts_of(forecast.scales, steps)
    advance(forecast.stepper, z[:n], forecast.mean_input, push, steps * forecast.dt, parts, end[:n])


@routine
def linearise_move(
    forecast: Forecast,
    z: Vector,
    u: Vector,
    push: Vector,
    steps: int,
    end: Vector,
    by_state: Matrix,
    by_input: Matrix,
) -> None:
    """Fill ∂end/∂z and ∂end/∂u of a `move`, with the push held as it is."""
    n, (mean, left) = push.size, _lag_shares(forecast, steps)
    for j in range(u.size):
        forecast.mean_input[j] = u[j] + mean * (z[n + j] - u[j])
    duration, parts = steps * forecast.dt, parts_of(forecast.scales, steps)
    acting, jacobians = forecast.mean_input, forecast.by_mean_input
    linearise(forecast.stepper, z[:n], acting, push, duration, parts, end[:n], by_state, jacobians)
    for j in range(u.size):
        for i in range(n):
            by_state[i, n + j], by_input[i, j] = (
                mean * jacobians[i, j],
                (1.0 - mean) * jacobians[i, j],
            )
        by_state[n + j, n + j], by_input[n + j, j] = left, 1.0 - left


@kernel
def size_in_use(forecast: Forecast) -> int:
    """How many entries of z matter: without a lag, the acting input is no state."""
    return forecast.start.size if forecast.lingering[0] > 0.0 else forecast.push.size


@routine
def load_plant(forecast: Forecast, ws: Workspace, plant: int) -> None:
    """Take over what is known of one plant."""
    actuator, observer = ws.actuator, ws.errors.observer
    # Half of a swing from one bound to the other, which is what braking takes.
    lag = actuator.lag[plant] + ramp_time(actuator, ws.authority.strength)
    forecast.lingering[0] = lag / (lag + ws.dt)
    load_coefficients(ws.errors.residual, ws.errors.coefficients.mean[plant])
    for i in range(forecast.fast.size):
        forecast.fast[i] = observer.level[plant, i] + ws.estimate.value[i]
        forecast.slow[i] = observer.lasting[plant, i] + ws.estimate.value[i]


@routine
def load_state(forecast: Forecast, ws: Workspace, plant: int, x: Vector, t: float) -> None:
    """Start from the measurement `x`, rolled through the commands that are still in transit."""
    actuator, start, delay = ws.actuator, forecast.start, ws.actuator.delay[plant]
    copy_vector(x, start)
    copy_vector(actuator.output[plant], start[x.size :])
    for steps_ago in range(delay, 0, -1):
        expect_residual(forecast, start, float(delay - steps_ago), forecast.push)
        command = actuator.commands[plant, slot_of(actuator, plant, steps_ago)]
        move(forecast, start, command, forecast.push, 1, True, start)
    forecast.time[0], forecast.lead[0] = t, delay * ws.dt
