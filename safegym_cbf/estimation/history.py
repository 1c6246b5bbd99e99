"""Each plant's latest believed steps, to filter again and to cut into segments for the memory."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Cube, Indices, Matrix, Tesseract, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.estimation.measurement import Measurement
from safegym_cbf.model.dynamics import Dynamics

SEGMENT = 32  # steps: long enough to average noise away, and short enough to be one place
SLOTS = 2 * SEGMENT  # so that a segment stays whole while the next one fills


class History(NamedTuple):
    """Rings of steps, with the fields of `Measurement`. A *run* is a stretch with no break."""

    dt: Matrix  # (plant, slot) [s]
    midpoint: Cube  # (plant, slot, state) [x]
    response: Cube  # less what a Python estimator explains (plant, slot, state) [x/s]
    resisted: Cube  # (plant, slot, state) [x/s]
    drift: Cube  # f (plant, slot, state) [x/s]
    input_matrix: Tesseract  # g (plant, slot, state, input) [x/s per u]
    command: Cube  # u (plant, slot, input) [u]
    acting: Cube  # a (plant, slot, input) [u]
    slip: Cube  # (plant, slot, input) [u]
    steps: Indices  # in this episode (plant)
    run: Indices  # steps in the present run (plant)
    closed: Indices  # the length of a segment that is yet to be collected (plant)
    closed_at: Indices  # the step after its last (plant)
    has_closed: Indices  # whether any plant has one (1)

    def close(self, plants: np.ndarray) -> None:
        """End some plants' runs, at the end of an episode."""
        ended = plants[self.run[plants] % SEGMENT > 0]
        self.closed[ended], self.closed_at[ended] = self.run[ended] % SEGMENT, self.steps[ended]
        self.run[plants], self.has_closed[0] = 0, self.closed.any()

    def restart(self, plants: np.ndarray) -> None:
        """Begin an episode."""
        self.steps[plants] = self.run[plants] = self.closed[plants] = 0


def allocate_history(plants: int, n: int, m: int) -> History:
    """No steps yet."""
    ring = plants, SLOTS
    return History(
        dt=np.zeros(ring),
        **{name: np.zeros((*ring, n)) for name in ("midpoint", "response", "resisted", "drift")},
        input_matrix=np.zeros((*ring, n, m)),
        **{name: np.zeros((*ring, m)) for name in ("command", "acting", "slip")},
        **{name: np.zeros(plants, np.int64) for name in ("steps", "run", "closed", "closed_at")},
        has_closed=np.zeros(1, np.int64),
    )


@kernel
def slot_at(history: History, plant: int, steps_ago: int) -> int:
    """Where the rings keep the step that was `steps_ago` steps before the coming one."""
    return (history.steps[plant] - steps_ago) % SLOTS


@kernel
def _close(history: History, plant: int, length: int) -> None:
    history.closed[plant], history.closed_at[plant] = length, history.steps[plant]
    history.has_closed[0] = 1


@kernel
def break_run(history: History, plant: int) -> None:
    """Keep segments from reaching across this point."""
    if history.run[plant] % SEGMENT:
        _close(history, plant, history.run[plant] % SEGMENT)
    history.run[plant] = 0


@kernel
def write_step(
    history: History,
    plant: int,
    step: Measurement,
    dynamics: Dynamics,
    command: Vector,
    acting: Vector,
    explained: Vector,
    dt: float,
) -> None:
    """Put a step in the next slot, with `dynamics` at its midpoint."""
    slot = slot_at(history, plant, 0)
    history.dt[plant, slot] = dt
    for i in range(explained.size):
        history.midpoint[plant, slot, i] = step.midpoint[i]
        history.response[plant, slot, i] = step.response[i] - explained[i]
        history.resisted[plant, slot, i] = step.resisted[i]
        copy_vector(dynamics.input_matrix[i], history.input_matrix[plant, slot, i])
    copy_vector(dynamics.drift, history.drift[plant, slot])
    copy_vector(command, history.command[plant, slot])
    copy_vector(acting, history.acting[plant, slot])
    copy_vector(step.slip, history.slip[plant, slot])


@kernel
def accept_step(history: History, plant: int) -> None:
    """Make the step that was written last a part of the run."""
    history.steps[plant] += 1
    history.run[plant] += 1
    if history.run[plant] % SEGMENT == 0:
        _close(history, plant, SEGMENT)
