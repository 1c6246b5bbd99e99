"""Measuring how wrong the forecast is.

An open-loop prediction of the plant starts from a measurement, and is stepped by the forecast under
the inputs that really acted. It runs for as long as feedback needs to answer an error, and then
starts again. Its distance from the measurements, state by state and over the roughness, is the
score whose quantile is followed.

A barrier whose parameters are tracked has a score of its own: how far it is from where they were
expected to put it one step earlier.
"""

from typing import NamedTuple

import numpy as np

from safegym_cbf.barriers.clearances import Clearances, change_within, evaluate_clearances
from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.estimation.actuator import latency_of, ramp_time
from safegym_cbf.estimation.outlier_gate import detection_time_of
from safegym_cbf.model.residual import roughness_at
from safegym_cbf.model.stepping import advance
from safegym_cbf.safety.lookahead.plans.forecast import Forecast, expect_residual, next_parts
from safegym_cbf.safety.shared.allowances import PACE_STEPS, reaction_time
from safegym_cbf.safety.shared.quantile import (
    Quantile,
    allocate_quantile,
    count_step,
    fading_of,
    follow_score,
)
from safegym_cbf.safety.shared.workspace import Workspace

_UNDOING_STEPS = 2.5  # from the first answer to a push until the inputs' reserve has stopped it
# A plan answers the measurement itself, and need not wait until the observer is sure of a push.
_DETECTION_TIME_SHARE = 0.5
# The prediction runs for this many reaction times, plus a share of the quickest crossing: the
# slower the plant, the more gently feedback acts.
_PREDICTION_REACTIONS, _PREDICTION_CROSSING, _MOST_CROSSING_STEPS = 1.5, 0.3, 8.0
SLOPE_SHARE = 1e-3  # of the states' sizes: a move over which h is about linear


class Errors(NamedTuple):
    """Each plant's prediction, and its record."""

    states: Quantile  # of each state's score [x]
    barriers: Quantile  # of each constraint's score, in the states' sizes
    prediction: Matrix  # (plant, state) [x]
    prediction_steps: Indices  # how long it has run; zero if it must start again (plant)
    prediction_fast: Matrix  # the forecast's `fast` when it started (plant, state) [x/s]
    prediction_slow: Matrix  # and its `slow` (plant, state) [x/s]
    prediction_roughness: Vector  # the largest that it has met (plant)
    expected_h: Matrix  # at the end of the last step (plant, constraint) [h]
    h: Vector  # at the start of the step being scored (constraint) [h]

    def restart(self, plants: np.ndarray) -> None:
        """Begin an episode, keeping the record of the plant, and not that of its barriers."""
        self.barriers.restart(plants)
        self.prediction_steps[plants] = 0

    def learned(self) -> dict[str, np.ndarray]:
        """What carries over between episodes, by its name in a model file."""
        return {
            "forecast_error": self.states.level,
            "forecast_steps": self.states.steps,
        }


def allocate_errors(risk: float, plants: int, n: int, rows: int) -> Errors:
    """No error seen yet, for `n` states and `rows` constraints."""
    return Errors(
        states=allocate_quantile(risk, PACE_STEPS, (plants, n)),
        barriers=allocate_quantile(risk, PACE_STEPS, (plants, rows)),
        prediction=np.zeros((plants, n)),
        prediction_steps=np.zeros(plants, np.int64),
        prediction_fast=np.zeros((plants, n)),
        prediction_slow=np.zeros((plants, n)),
        prediction_roughness=np.ones(plants),
        expected_h=np.zeros((plants, rows)),
        h=np.zeros(rows),
    )


@routine
def reaction_steps(ws: Workspace, plant: int) -> float:
    """How long an error goes on before feedback has stopped it [steps]."""
    detection_time = detection_time_of(ws.gate, ws.dynamics, plant, ws.authority.strength, ws.dt)
    latency = latency_of(ws.actuator, plant) + ramp_time(ws.actuator, ws.authority.strength)
    noticing = reaction_time(ws.dt, latency, _DETECTION_TIME_SHARE * detection_time)
    return noticing / ws.dt + _UNDOING_STEPS


@kernel
def break_prediction(errors: Errors, plant: int) -> None:
    """Start the prediction again: what happened is no error of the forecast's."""
    errors.prediction_steps[plant] = 0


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
    if errors.prediction_steps[plant]:
        evaluate_clearances(barriers, x, t, 0.0, errors.h)
        for row in range(errors.h.size):
            score = abs(errors.h[row] - errors.expected_h[plant, row])
            if score > 0.0:
                score /= change_within(barriers, row, x, t, 0.0, sizes, SLOPE_SHARE) / SLOPE_SHARE
            is_tracked = ws.constraints.is_tracked[row]
            shrink = errors.barriers.shrink if is_tracked else fading_of(errors.barriers)
            if score < 1e100 and not ws.constraints.is_excused[row]:
                follow_score(errors.barriers, plant, row, score, shrink)


@kernel
def expect_barriers(
    errors: Errors, barriers: Clearances, plant: int, x_next: Vector, t: float, dt: float
) -> None:
    """Note h at the end of the step that began at the time `t`."""
    evaluate_clearances(barriers, x_next, t, dt, errors.expected_h[plant])


@kernel
def _step_prediction(
    errors: Errors, forecast: Forecast, ws: Workspace, plant: int, x_next: Vector, dt: float
) -> None:
    prediction = errors.prediction[plant]
    copy_vector(errors.prediction_fast[plant], forecast.fast)
    copy_vector(errors.prediction_slow[plant], forecast.slow)
    expect_residual(forecast, prediction, errors.prediction_steps[plant] - 1.0, forecast.push)
    parts = next_parts(forecast)
    advance(
        forecast.stepper,
        prediction,
        ws.actuator.output[plant],
        forecast.push,
        dt,
        parts,
        prediction,
    )
    shrink = count_step(errors.states, plant)
    for i in range(prediction.size):
        score = abs(x_next[i] - prediction[i]) / errors.prediction_roughness[plant]
        if score < 1e100:
            follow_score(errors.states, plant, i, score, shrink)


@kernel
def score_step(
    errors: Errors, forecast: Forecast, ws: Workspace, plant: int, x_next: Vector, dt: float
) -> None:
    """Step the prediction as the plant did, and score it. Restart it at `x_next` when due."""
    steps, observer = errors.prediction_steps[plant], ws.errors.observer
    roughness = roughness_at(ws.errors.residual, x_next)
    errors.prediction_roughness[plant] = max(errors.prediction_roughness[plant], roughness)
    if steps:
        _step_prediction(errors, forecast, ws, plant, x_next, dt)
    crossing = min(_PREDICTION_CROSSING * forecast.scales.quickest_steps[0], _MOST_CROSSING_STEPS)
    errors.prediction_steps[plant] += 1
    if not 0 < steps < _PREDICTION_REACTIONS * reaction_steps(ws, plant) + crossing:
        errors.prediction_steps[plant], errors.prediction_roughness[plant] = 1, roughness
        for i in range(x_next.size):
            errors.prediction[plant, i] = x_next[i]
            errors.prediction_fast[plant, i] = observer.level[plant, i] + ws.estimate.value[i]
            errors.prediction_slow[plant, i] = observer.lasting[plant, i] + ws.estimate.value[i]
