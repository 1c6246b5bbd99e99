"""The errors θ of each servo's model, and the delay of the commands.

For each candidate delay, an extended Kalman filter on θ takes the error e of a one-step prediction
of each position and speed, with its Jacobian J:

    S = J P Jᵀ + σ² + (0.2 · the step's change)²,   Δθ = P Jᵀ e / S,   P ← P − P Jᵀ J P / S.

σ is the sensor's noise, which is what the other terms leave of e. The delay in use is the one whose
filter has the greatest likelihood. Where no speed is measured, it is the predicted one plus e / dt.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Cube, Indices, Matrix, Tesseract, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.estimation.outlier_gate import FIRST_BURST, WILD_SIGMAS
from safegym_cbf.model.servo_steps import step_together
from safegym_cbf.model.servos import (
    ERRORS,
    LOAD,
    OFFSET,
    POSITION,
    TARGET,
    ServoModel,
    firmness,
    load_errors,
    loaded_law,
    resting_position,
)

# The standard deviations of θ. A model file's damping is the least likely to be right.
PRIORS = np.array([0.4, 0.7, 0.4, 0.03, 0.01, 0.2, 0.03])
_FURTHER_DELAYS = (0, 1, 2, 3, 4, 5, 6, 8, 11)  # steps beyond the model's own
# In nats: for a longer delay; and against any, so that a changed one is followed.
_CLEAR_EVIDENCE, MOST_EVIDENCE = 2.0, 100.0
_REFUTED = 7.0  # nats: odds of a thousand to one
# Of the logarithm of a servo's response: at first; the most that a step renews; and the least time
# that takes [s], since a shorter step shows no damping.
FIRST_DOUBT, DOUBT_PACE, DOUBT_TIME = 0.7, 0.5, 0.04
_SHOVE = 1.0  # rad/s or m/s that a push may give a joint; beyond that, a reading is wild


class ServoErrors(NamedTuple):
    """Each plant's filters. A *motion* is as in `model/servos.py`."""

    prior: Vector  # the variance of θ; zero if it is not learned (error)
    delays: Indices  # (candidate) [steps]
    mean: Tesseract  # θ (plant, candidate, servo, error)
    covariance: Tesseract  # P (plant, candidate, servo, error · error)
    noise: Tesseract  # σ² of the position and of the speed (plant, candidate, servo, 2)
    doubt: Cube  # the deviation of a step's change of speed, as a share (plant, candidate, servo)
    steps: Indices  # in this episode (plant)
    loss: Matrix  # the negative log-likelihood (plant, candidate) [nats]
    samples: Indices  # steps believed (plant)
    rejected: Indices  # wild steps in a row (plant)
    asked: Indices  # states that were certified since the last step (plant)
    commands: Cube  # the latest, newest first (plant, age, servo)
    last: Cube  # the motion after the last step; NaN after a reset (plant, row, servo)
    lead: Cube  # of each filter's unmeasured target over that one (plant, candidate, servo)
    slopes: Cube  # as in `take_pose` (plant, servo + 1, servo)
    expected: Matrix  # the network's load at the last state (plant, servo) [N or N m]
    is_stale: Indices  # whether the network has changed since (plant)
    predicted: Cube  # the motion that each filter expected of it (candidate, row, servo)
    jacobian: Matrix  # of one servo's position and speed (2, error)
    gains: Vector  # P Jᵀ (error)
    bias: Vector  # room for `step_together` (servo)

    def restart(self, plants: np.ndarray) -> None:
        """Begin an episode, which may have another load."""
        self.lead[plants], self.slopes[plants] = 0, np.nan
        self.last[plants], self.rejected[plants], self.steps[plants] = np.nan, 0, 0
        self.covariance[plants, ..., -1] = np.maximum(
            self.covariance[plants, ..., -1], self.prior[LOAD]
        )

    def learned(self) -> dict[str, np.ndarray]:
        """What carries over between episodes, by its name in a model file."""
        return {
            "servo_errors": self.mean,
            "servo_covariance": self.covariance.reshape(*self.mean.shape, ERRORS),
            "servo_noise": self.noise,
            "servo_doubt": self.doubt,
            "servo_delays": self.loss,
            "servo_samples": self.samples,
        }


def allocate_servo_errors(
    plants: int, servos: int, delay: int, knows_delay: bool, learns: bool
) -> ServoErrors:
    """Nothing learned yet. `delay` is the least [steps]."""
    delays = delay + np.array(_FURTHER_DELAYS[: 1 if knows_delay else None], np.int64)
    shape, prior = (plants, len(delays), servos), learns * PRIORS**2
    return ServoErrors(
        prior=prior,
        delays=delays,
        mean=np.zeros((*shape, ERRORS)),
        covariance=np.tile(np.diag(prior).ravel(), (*shape, 1)),
        noise=np.zeros((*shape, 2)),
        doubt=np.full(shape, FIRST_DOUBT * learns),
        steps=np.zeros(plants, np.int64),
        loss=np.zeros(shape[:2]),
        samples=np.zeros(plants, np.int64),
        rejected=np.zeros(plants, np.int64),
        asked=np.zeros(plants, np.int64),
        commands=np.zeros((plants, delays[-1] + 2, servos)),
        last=np.full((plants, 4, servos), np.nan),
        lead=np.zeros(shape),
        slopes=np.full((plants, servos + 1, servos), np.nan),
        expected=np.zeros((plants, servos)),
        is_stale=np.zeros(plants, np.int64),
        predicted=np.zeros((len(delays), 4, servos)),
        jacobian=np.zeros((2, ERRORS)),
        gains=np.zeros(ERRORS),
        bias=np.zeros(servos),
    )


@kernel
def likeliest(errors: ServoErrors, plant: int) -> int:
    """The candidate in use. Too long a delay would ring, so it must clearly beat a shorter one."""
    loss, best = errors.loss[plant], 0
    for candidate in range(loss.size):
        best = candidate if loss[candidate] < loss[best] - _CLEAR_EVIDENCE else best
    return best


@kernel
def unseen_delay(errors: ServoErrors, plant: int) -> int:
    """By how much the longest delay that is not refuted exceeds the one in use [steps]."""
    loss, best = errors.loss[plant], likeliest(errors, plant)
    longest = best
    for candidate in range(best, loss.size):
        longest = candidate if loss[candidate] < loss[best] + _REFUTED else longest
    return errors.delays[longest] - errors.delays[best]


@kernel
def target_deviation(errors: ServoErrors, model: ServoModel, plant: int, j: int) -> float:
    """The standard deviation of the target that holds one servo still, by its load and offset."""
    covariance = errors.covariance[plant, likeliest(errors, plant), j]
    sag = firmness(model, j) / loaded_law(model, j).drive
    variance = covariance[OFFSET * (ERRORS + 1)] + 2.0 * sag * covariance[OFFSET * ERRORS + LOAD]
    return math.sqrt(max(variance + sag**2 * covariance[LOAD * (ERRORS + 1)], 0.0))


@kernel
def hand_over_loads(errors: ServoErrors, model: ServoModel, plant: int) -> None:
    """Give up what a new network expects of each load, so that no prediction jumps."""
    for j in range(model.learned.size):
        change = (model.learned[j] - errors.expected[plant, j]) / firmness(model, j)
        for candidate in range(errors.delays.size * errors.is_stale[plant]):
            errors.mean[plant, candidate, j, LOAD] -= change
        errors.expected[plant, j] = model.learned[j]
    errors.is_stale[plant] = 0


@routine
def predict(
    errors: ServoErrors, model: ServoModel, plant: int, candidate: int, start: Matrix, dt: float
) -> None:
    """Fill one of `predicted`, under that filter's θ. The step's command is in `commands`."""
    load_errors(model, errors.mean[plant, candidate], dt)
    for row in range(len(start)):
        copy_vector(start[row], errors.predicted[candidate, row])
    for j in range(start.shape[1]):
        errors.predicted[candidate, TARGET, j] += errors.lead[plant, candidate, j]
    commands = errors.commands[plant, errors.delays[candidate]]
    step_together(model, errors.predicted[candidate], commands, 1, errors.bias)


@kernel
def is_wild(errors: ServoErrors, model: ServoModel, plant: int, start: Matrix, end: Matrix) -> bool:
    """Whether noise, a push and any servo's response together cannot explain a step's end.

    A few such steps in a row are believed all the same. The likeliest filter has just predicted it.
    """
    best, result = likeliest(errors, plant), False
    for j in range(start.shape[1]):
        q, predicted = start[POSITION, j], errors.predicted[best, :, j]
        lead = abs(resting_position(model, j, q, predicted[TARGET]) - q)
        possible = lead + 2.0 * abs(predicted[POSITION] - q) + _SHOVE * model.dt
        for order, span in enumerate((1.0, model.dt)):
            noise = WILD_SIGMAS * math.sqrt(errors.noise[plant, best, j, order])
            result |= not span * (abs(end[order, j] - predicted[order]) - noise) <= possible
    errors.rejected[plant] = errors.rejected[plant] + 1 if result else 0
    if errors.rejected[plant] > FIRST_BURST:
        errors.rejected[plant] = 0
    return errors.rejected[plant] > 0
