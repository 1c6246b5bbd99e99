"""The replay memory: short segments of the plants' paths, thinned so that what is rare stays.

A segment is described by where it was, what pushed there, and which units it lit up. When the
memory is full, the older of the two most alike goes. So a place that is met on every lap keeps its
latest visits, and one that was met once keeps that visit for good.
"""

from typing import NamedTuple

import numpy as np

from safegym_cbf.estimation.history import SEGMENT, SLOTS, History
from safegym_cbf.model.residual import Units, wrapped

_OVERFLOW = 1e100
SHORTEST = 4  # steps; fewer are mostly noise


class Segments(NamedTuple):
    """One a row, oldest first. A short one repeats its last step."""

    length: np.ndarray  # (segment) [steps]
    time: np.ndarray  # of its end, on the memory's clock (segment) [steps]
    episode: np.ndarray  # the same for the segments of one plant's episode (segment)
    dt: np.ndarray  # the mean length of its steps (segment) [s]
    noise: np.ndarray  # the sensor's standard deviation (segment, state) [x]
    midpoint: np.ndarray  # wrapped (segment, step, state) [x]
    residual: np.ndarray  # ẋ − f − g a (segment, step, state) [x/s]
    drift: np.ndarray  # f (segment, step, state) [x/s]
    input_matrix: np.ndarray  # g (segment, step, state, input) [x/s per u]
    acting: np.ndarray  # a, or a servo's force (segment, step, input) [u]
    awaited: np.ndarray  # u − a, by the actuator as it was identified (segment, step, input) [u]

    @classmethod
    def none(cls, n: int, m: int) -> "Segments":
        """No segments, for `n` states and `m` inputs."""
        shapes = (), (n,), *[(SEGMENT, n)] * 3, (SEGMENT, n, m), *[(SEGMENT, m)] * 2
        return cls(*np.zeros((3, 0), np.int64), *(np.zeros((0, *shape)) for shape in shapes))

    @classmethod
    def join(cls, parts: "list[Segments]") -> "Segments":
        """The segments of all parts."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, which: np.ndarray | slice) -> "Segments":
        """Some of the segments."""
        return Segments(*(field[which] for field in self))

    def finite(self) -> "Segments":
        """Without those in which a number has overflowed, or the model was undefined."""
        sizes = sum(np.abs(field).sum(axis=tuple(range(1, field.ndim))) for field in self)
        return self.select(np.less(sizes, _OVERFLOW))

    @property
    def is_step(self) -> np.ndarray:
        """False where a short segment repeats its last step (segment, step)."""
        return np.arange(SEGMENT) < self.length[:, None]


def cut(
    history: History, plants: np.ndarray, length: np.ndarray, end: np.ndarray, time: int,
    episodes: np.ndarray, noise: np.ndarray, periods: np.ndarray,
) -> Segments:  # fmt: skip
    """For each of `plants`, the `length` steps before the step `end` of its episode."""
    steps = np.minimum(np.arange(SEGMENT), length[:, None] - 1)
    at = plants[:, None], (steps + (end - length)[:, None]) % SLOTS
    input_matrix, acting = history.input_matrix[at], history.acting[at]
    return Segments(
        length=length,
        time=np.full(len(plants), time),
        episode=episodes,
        dt=history.dt[at].mean(axis=1),
        noise=noise,
        midpoint=wrapped(history.midpoint[at], periods),
        residual=history.response[at] - (input_matrix @ acting[..., None])[..., 0],
        drift=history.drift[at],
        input_matrix=input_matrix,
        acting=acting + history.slip[at],
        awaited=history.command[at] - acting,
    )


def _standardised(features: np.ndarray, floor: np.ndarray | float = 0.0) -> np.ndarray:
    centred = features - features.mean(axis=0)
    return centred / np.maximum(np.sqrt((centred**2).mean(axis=0) + floor**2), 1e-150)


def _descriptions(segments: Segments, units: Units) -> np.ndarray:
    """Each feature counts in its spread over the memory, so a rare value lies far from the rest."""
    quarters = segments.residual.reshape(len(segments.dt), 4, SEGMENT // 4, -1).mean(axis=2)
    noise = np.median(segments.noise, axis=0)
    blur = noise / np.median(segments.dt)  # a row with nothing but noise tells no segments apart
    parts = (
        _standardised(segments.midpoint.mean(axis=1), noise),
        _standardised(quarters.mean(axis=1), blur),
        _standardised(np.ptp(quarters, axis=1), blur),
        _standardised(units.activations(segments.midpoint[:, ::4]).mean(axis=1)),
    )
    return np.nan_to_num(np.hstack(parts), posinf=0.0, neginf=0.0)


@np.errstate(all="ignore")
def thinned(segments: Segments, units: Units, capacity: int) -> Segments:
    """At most `capacity` of the segments."""
    segments = segments.finite()
    count = len(segments.dt)
    if count <= capacity:
        return segments
    points = _descriptions(segments, units)
    squares = (points**2).sum(axis=1)
    distances = squares + squares[:, None] - 2 * points @ points.T
    distances[np.tril_indices(count)] = np.inf  # from each to those that are newer
    is_kept = np.ones(count, bool)
    for _ in range(count - capacity):
        older = distances.argmin() // count
        is_kept[older], distances[older], distances[:, older] = False, np.inf, np.inf
    return segments.select(is_kept)
