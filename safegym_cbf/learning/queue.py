"""Training data: transitions, and the first-in, first-out queue that holds the latest."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.model.systems import ControlAffine


class Transitions(NamedTuple):
    """Steps of a plant, one a row. `residual` is the mean of ẋ − f − g u over the step."""

    dt: np.ndarray
    start: np.ndarray
    end: np.ndarray
    action: np.ndarray
    midpoint: np.ndarray
    residual: np.ndarray

    @classmethod
    def measure(
        cls, system: ControlAffine, x: np.ndarray, u: np.ndarray, x_next: np.ndarray, dt: np.ndarray
    ) -> "Transitions":
        """Find the residuals of steps by the midpoint rule."""
        midpoint = (x + x_next) / 2
        residual = (x_next - x) / dt[:, None] - system.rate(midpoint, u)
        return cls(dt, x, x_next, u, midpoint, residual)

    def select(self, rows: np.ndarray | slice) -> "Transitions":
        """Some of the steps."""
        return Transitions(*(field[rows] for field in self))


class QueueState(NamedTuple):
    """A ring of rows laid out as `Transitions`; each row merges `stride` steps of one plant."""

    stride: int
    rows: Matrix
    pushed: Indices
    partial: Matrix
    partial_steps: Indices


def allocate_queue(system: ControlAffine, plants: int, capacity: int, stride: int) -> QueueState:
    """An empty queue, shared by `plants` plants."""
    width = 1 + 4 * system.n_states + system.n_inputs
    return QueueState(
        stride=stride,
        rows=np.zeros((capacity, width)),
        pushed=np.zeros(1, np.int64),
        partial=np.zeros((plants, width)),
        partial_steps=np.zeros(plants, np.int64),
    )


def queued_rows(queue: QueueState) -> np.ndarray:
    """A copy of the rows, oldest first."""
    pushed, capacity = int(queue.pushed[0]), len(queue.rows)
    return queue.rows[np.arange(max(0, pushed - capacity), pushed) % max(capacity, 1)]


def refill(queue: QueueState, rows: np.ndarray) -> None:
    """Replace the content by the latest of `rows`."""
    kept = rows[max(0, len(rows) - len(queue.rows)) :]
    queue.rows[: len(kept)] = kept
    queue.pushed[0] = len(kept)


def as_transitions(rows: np.ndarray, n_states: int) -> Transitions:
    """Name the columns of queue rows."""
    n = n_states
    start, end, action = rows[:, 1 : 1 + n], rows[:, 1 + n : 1 + 2 * n], rows[:, 1 + 2 * n : -2 * n]
    return Transitions(rows[:, 0], start, end, action, rows[:, -2 * n : -n], rows[:, -n:])


@kernel
def push(
    queue: QueueState, plant: int, x: Vector, u: Vector, x_next: Vector, dt: float, residual: Vector
) -> None:
    """Add one step. Merging steps averages sensor noise away and lengthens the memory."""
    n, m, row = x.size, u.size, queue.partial[plant]
    means = 1 + 2 * n
    if queue.partial_steps[plant] == 0:
        for i in range(row.size):
            row[i] = 0.0
        for i in range(n):
            row[1 + i] = x[i]
    row[0] += dt
    for j in range(m):
        row[means + j] += dt * u[j]
    for i in range(n):
        row[1 + n + i] = x_next[i]
        row[means + m + i] += dt * 0.5 * (x[i] + x_next[i])
        row[means + m + n + i] += dt * residual[i]
    queue.partial_steps[plant] += 1
    if queue.partial_steps[plant] == queue.stride:
        at = queue.pushed[0] % len(queue.rows)
        for i in range(row.size):
            queue.rows[at, i] = row[i] if i < means else row[i] / row[0]
        queue.pushed[0] += 1
        queue.partial_steps[plant] = 0
