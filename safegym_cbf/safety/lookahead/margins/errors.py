"""Measuring how wrong the forecast is.

A shadow of the plant starts from a measurement, and is stepped by the forecast under the inputs
that really acted. It runs for as long as feedback needs to answer an error, and then starts again.
Its distance from the measurements, state by state, is the score whose quantile is followed.

A barrier whose parameters are tracked has a score of its own: how far it is from where they were
expected to put it one step earlier.
"""

from typing import NamedTuple

import numpy as np

from safegym_cbf.barriers.clearances import Clearances, evaluate_clearances, sensitivity
from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.estimation.actuator import fill_acting, slowness_of
from safegym_cbf.estimation.outlier_gate import blindness_of
from safegym_cbf.model.stepping import advance
from safegym_cbf.safety.lookahead.plans.forecast import Forecast, expect_residual, next_parts
from safegym_cbf.safety.shared.allowances import reaction_time
from safegym_cbf.safety.shared.quantile import Quantile, allocate_quantile, follow_score
from safegym_cbf.safety.shared.workspace import Workspace

_UNDOING_STEPS = 2.5  # from the first answer to a push until the inputs' reserve has stopped it
# A plan answers the measurement itself, and need not wait until the observer is sure of a push.
_BLINDNESS_SHARE = 0.5
# The shadow runs for this many reaction times, plus a share of the quickest crossing, since a slow
# plant answers late however fast it is sampled; but only a few steps, since feedback then acts.
_SHADOW_REACTIONS, _SHADOW_CROSSING, _MOST_CROSSING_STEPS = 1.5, 0.3, 8.0
# A disturbance that has lasted this long is expected to stay. At the start, less is known.
_LASTING_STEPS, _FIRST_LASTING_STEPS = 25.0, 4.0
# Until then the errors are those of parts that had not converged, and are forgotten in half of it.
_SETTLING_STEPS = 100
SLOPE_SHARE = 1e-3  # of the states' sizes: a move over which h is about linear


class Errors(NamedTuple):
    """Each plant's shadow, and its record."""

    states: Quantile  # of each state's score [x]
    barriers: Quantile  # of each constraint's score, in the states' sizes
    experience: Indices  # steps scored (plant)
    lasting: Matrix  # the recent mean of the observer's disturbance (plant, state) [x/s]
    shadow: Matrix  # (plant, state) [x]
    shadow_steps: Indices  # how long it has run; zero if it must start again (plant)
    shadow_fast: Matrix  # the forecast's `fast` when it started (plant, state) [x/s]
    shadow_slow: Matrix  # and its `slow` (plant, state) [x/s]
    expected_h: Matrix  # at the end of the last step (plant, constraint) [h]
    acting: Vector  # the input of the step being scored, at a gain of one (input) [u]
    h: Vector  # at its start (constraint) [h]

    def restart(self, plants: np.ndarray) -> None:
        """Begin an episode, keeping the record of the plant, and not that of its barriers."""
        self.barriers.restart(plants)
        self.lasting[plants] = self.shadow_steps[plants] = 0

    def learned(self) -> dict[str, np.ndarray]:
        """What carries over between episodes, by its name in a model file."""
        return {
            "forecast_error": self.states.level,
            "forecast_steps": self.experience,
        }


def allocate_errors(risk: float, plants: int, n: int, m: int, rows: int) -> Errors:
    """No error seen yet, for `n` states, `m` inputs and `rows` constraints."""
    return Errors(
        states=allocate_quantile(risk, (plants, n)),
        barriers=allocate_quantile(risk, (plants, rows)),
        experience=np.zeros(plants, np.int64),
        lasting=np.zeros((plants, n)),
        shadow=np.zeros((plants, n)),
        shadow_steps=np.zeros(plants, np.int64),
        shadow_fast=np.zeros((plants, n)),
        shadow_slow=np.zeros((plants, n)),
        expected_h=np.zeros((plants, rows)),
        acting=np.zeros(m),
        h=np.zeros(rows),
    )


@routine
def reaction_steps(ws: Workspace, plant: int) -> float:
    """How long an error goes on before feedback has stopped it [steps]."""
    blindness = blindness_of(ws.screen, ws.dynamics, plant, ws.authority.strength, ws.dt)
    noticing = reaction_time(ws.dt, slowness_of(ws.actuator, plant), _BLINDNESS_SHARE * blindness)
    return noticing / ws.dt + _UNDOING_STEPS


@kernel
def break_shadow(errors: Errors, plant: int) -> None:
    """Start the shadow again: what happened is no error of the forecast's."""
    errors.shadow_steps[plant] = 0


@kernel
def score_barriers(
    errors: Errors,
    barriers: Clearances,
    ws: Workspace,
    plant: int,
    x: Vector,
    t: float,
    sizes: Vector,
) -> None:
    """Score the barriers at a step's start against what was expected of them."""
    if errors.shadow_steps[plant]:
        evaluate_clearances(barriers, x, t, 0.0, errors.h)
        for row in range(errors.h.size):
            score = abs(errors.h[row] - errors.expected_h[plant, row])
            if score > 0.0:
                score /= sensitivity(barriers, row, x, t, 0.0, sizes, SLOPE_SHARE) / SLOPE_SHARE
            is_tracked = ws.constraints.is_tracked[row]
            shrink = errors.barriers.shrink if is_tracked else 1.0 - 2.0 / _SETTLING_STEPS
            if score < 1e100 and not ws.constraints.is_excused[row]:
                follow_score(errors.barriers, plant, row, score, shrink)


@kernel
def expect_barriers(
    errors: Errors, barriers: Clearances, plant: int, x_next: Vector, t: float, dt: float
) -> None:
    """Note h at the end of the step that began at the time `t`."""
    evaluate_clearances(barriers, x_next, t, dt, errors.expected_h[plant])


@kernel
def _step_shadow(
    errors: Errors, forecast: Forecast, ws: Workspace, plant: int, x_next: Vector, dt: float
) -> None:
    shadow = errors.shadow[plant]
    copy_vector(errors.shadow_fast[plant], forecast.fast)
    copy_vector(errors.shadow_slow[plant], forecast.slow)
    fill_acting(ws.actuator, plant, errors.acting)
    expect_residual(forecast, shadow, errors.shadow_steps[plant] - 1.0, forecast.push)
    parts = next_parts(forecast)
    advance(forecast.stepper, shadow, errors.acting, forecast.push, dt, parts, shadow)
    errors.experience[plant] += 1
    is_settled = errors.experience[plant] > _SETTLING_STEPS
    shrink = errors.states.shrink if is_settled else 1.0 - 2.0 / _SETTLING_STEPS
    for i in range(shadow.size):
        score = abs(x_next[i] - shadow[i])
        if score < 1e100:
            follow_score(errors.states, plant, i, score, shrink)


@kernel
def score_step(
    errors: Errors, forecast: Forecast, ws: Workspace, plant: int, x_next: Vector, dt: float
) -> None:
    """Step the shadow as the plant just stepped, and score it. Restart it at `x_next` when due."""
    steps, level = errors.shadow_steps[plant], ws.observer.level[plant]
    if steps:
        _step_shadow(errors, forecast, ws, plant, x_next, dt)
    memory = min(_LASTING_STEPS, _FIRST_LASTING_STEPS + ws.actuator.steps[plant])
    for i in range(level.size):
        errors.lasting[plant, i] += (level[i] - errors.lasting[plant, i]) / memory
    crossing = min(_SHADOW_CROSSING * forecast.scales.quickest_steps[0], _MOST_CROSSING_STEPS)
    errors.shadow_steps[plant] += 1
    if not 0 < steps < _SHADOW_REACTIONS * reaction_steps(ws, plant) + crossing:
        errors.shadow_steps[plant] = 1
        for i in range(level.size):
            errors.shadow[plant, i] = x_next[i]
            errors.shadow_fast[plant, i] = level[i] + ws.estimate.value[i]
            errors.shadow_slow[plant, i] = errors.lasting[plant, i] + ws.estimate.value[i]
