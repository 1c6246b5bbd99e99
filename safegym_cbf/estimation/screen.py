"""Keeping wild measurements out of everything that learns, and measuring the sensor's noise."""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.model.constraints import ModelState, evaluate_dynamics, input_reach

WILD_SIGMAS = 6.0
# One bad sample spoils the step into it and the step out of it. A third in a row is real.
_MOST_REJECTED = 2
_NOISE_MEMORY = 100
_PHANTOM_MEMORY = 30
_FIRST_SAMPLES = 16
_GEOMETRIC_BIAS = 3.56  # mean over geometric mean of a squared normal


class ScreenState(NamedTuple):
    """For each plant: the last residual accepted, and how far residuals usually jump."""

    last: Matrix
    last_response: Matrix
    last_end: Matrix  # where the last step ended; NaN after a reset
    phantom: (
        Matrix  # mean square of the jumps that the actuator's model makes and the plant does not
    )
    jump: Vector
    jump_variance: Matrix
    noise: Matrix  # white noise's second difference has six times its variance
    samples: Indices
    rejected: Indices
    limit: Vector
    probe: Vector


def allocate_screen(plants: int, n_states: int) -> ScreenState:
    """A screen that has seen nothing."""
    return ScreenState(
        last=np.zeros((plants, n_states)),
        last_end=np.full((plants, n_states), np.nan),
        last_response=np.zeros((plants, n_states)),
        phantom=np.zeros((plants, n_states)),
        jump=np.zeros(n_states),
        jump_variance=np.zeros((plants, n_states)),
        noise=np.zeros((plants, n_states)),
        samples=np.zeros(plants, np.int64),
        rejected=np.zeros(plants, np.int64),
        limit=np.zeros(n_states),
        probe=np.zeros(n_states),
    )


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
def follows_on(screen: ScreenState, plant: int, x: Vector, x_next: Vector, dt: float) -> bool:
    """Whether a step starts about where the last one ended, so that none was left out."""
    end, result = screen.last_end[plant], True
    for i in range(x.size):
        usual = WILD_SIGMAS * math.sqrt(screen.jump_variance[plant, i])
        result &= not abs(x[i] - end[i]) > usual + 0.5 * dt * abs(screen.last_response[plant, i])
        end[i] = x_next[i]
    return result


@kernel
def accept(
    screen: ScreenState,
    model: ModelState,
    plant: int,
    x: Vector,
    residual: Vector,
    response: Vector,
    authority: Vector,
    dt: float,
) -> bool:
    """Whether a step is believable: explained by the usual noise, or by a physical push.

    `response` is ẋ − f, and `residual` is that less the actuator's modelled share. Noise shows in
    both, so the smaller jump counts, and a wrong actuator model is not mistaken for noise.
    """
    last, variance = screen.last[plant], screen.jump_variance[plant]
    before, wild, has_limit = screen.last_response[plant], False, False
    for i in range(x.size):
        screen.jump[i] = min(abs(residual[i] - last[i]), abs(response[i] - before[i])) * dt
        excess = screen.jump[i] - WILD_SIGMAS * math.sqrt(variance[i])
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
    samples = screen.samples[plant]
    screen.samples[plant] += 1
    for i in range(x.size):
        square = screen.jump[i] ** 2 + 1e-24
        phantom = (residual[i] - last[i]) ** 2 - (response[i] - before[i]) ** 2
        screen.phantom[plant, i] += (phantom - screen.phantom[plant, i]) / _PHANTOM_MEMORY
        last[i], before[i] = residual[i], response[i]
        if samples > _FIRST_SAMPLES or (wild and samples):
            # Clipped, because a gust is not noise.
            square = square if wild else min(square, 16.0 * variance[i])
            variance[i] += (square - variance[i]) / min(samples, _NOISE_MEMORY)
        elif samples:  # with nothing to clip by yet, a geometric mean resists outliers
            share = 1.0 / samples
            variance[i] = variance[i] ** (1.0 - share) * (_GEOMETRIC_BIAS * square) ** share
        screen.noise[plant, i] = math.sqrt(variance[i] / 6.0)
    return True
