"""Keeping wild measurements out of everything that learns, and measuring the sensor's noise."""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.jit import kernel
from safegym_cbf.model.constraints import ModelState, evaluate_dynamics, input_reach
from safegym_cbf.packing import Indices, Matrix, Vector

WILD_SIGMAS = 6.0
# One bad sample spoils the step into it and the step out of it. A third in a row is real.
_MOST_REJECTED = 2
_NOISE_MEMORY = 100
_FIRST_SAMPLES = 8


class ScreenState(NamedTuple):
    """For each plant: the last residual accepted, and how far residuals usually jump."""

    last: Matrix
    jump_variance: Matrix
    samples: Indices
    rejected: Indices
    limit: Vector
    probe: Vector


def allocate_screen(plants: int, n_states: int) -> ScreenState:
    """A screen that has seen nothing."""
    return ScreenState(
        last=np.zeros((plants, n_states)),
        jump_variance=np.zeros((plants, n_states)),
        samples=np.zeros(plants, np.int64),
        rejected=np.zeros(plants, np.int64),
        limit=np.zeros(n_states),
        probe=np.zeros(n_states),
    )


@kernel
def sensor_noise(screen: ScreenState, plant: int, row: int) -> float:
    """Standard deviation of white noise on a state: its second difference has 6× the variance."""
    return math.sqrt(screen.jump_variance[plant, row] / 6.0)


@kernel
def _fill_limit(
    screen: ScreenState, model: ModelState, x: Vector, authority: Vector, dt: float
) -> None:
    """How far a push of twice the inputs' strength moves each state in a step, directly or not."""
    evaluate_dynamics(model, x)
    for i in range(x.size):
        screen.probe[i] = x[i] + 2.0 * dt * input_reach(model, i, authority)
        screen.limit[i] = model.dynamics[i]
    evaluate_dynamics(model, screen.probe)
    for i in range(x.size):
        screen.limit[i] = screen.probe[i] - x[i] + dt * abs(model.dynamics[i] - screen.limit[i])


@kernel
def accept(
    screen: ScreenState,
    model: ModelState,
    plant: int,
    x: Vector,
    residual: Vector,
    authority: Vector,
    dt: float,
) -> bool:
    """Whether a step is believable: explained by the usual noise, or by a physical push."""
    last, variance = screen.last[plant], screen.jump_variance[plant]
    wild, has_limit = False, False
    for i in range(x.size):
        excess = abs(residual[i] - last[i]) * dt - WILD_SIGMAS * math.sqrt(variance[i])
        if not excess < 1e100:  # squares of it would overflow
            return False
        if excess > 0.0 and not has_limit:
            _fill_limit(screen, model, x, authority, dt)
            has_limit = True
        wild = wild or (excess > 0.0 and excess > screen.limit[i])
    if wild and screen.rejected[plant] < _MOST_REJECTED:
        screen.rejected[plant] += 1
        return False
    if not wild:
        screen.rejected[plant] = 0
    screen.samples[plant] += 1
    share = 1.0 / min(screen.samples[plant], _NOISE_MEMORY)
    for i in range(x.size):
        square = ((residual[i] - last[i]) * dt) ** 2
        if screen.samples[plant] > _FIRST_SAMPLES and not wild:  # a gust is not noise
            square = min(square, 16.0 * variance[i] + 1e-24)
        variance[i] += share * (square - variance[i])
        last[i] = residual[i]
    return True
