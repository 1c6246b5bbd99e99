"""The reach-avoid task: get to a goal on the far side of a wall of pillars."""

from typing import Any

import numpy as np
import sympy

from safegym_cbf.barriers.barrier import Barrier
from safegym_cbf.barriers.shapes import Cylinder, Sphere

_GOAL_RADIUS = 0.5
_WALL_ENDS = np.array([[0.0, -2.5], [0.0, 2.5]])


def _patrol(t: Any) -> list[Any]:
    return [2.2, 3 * sympy.sin(t / 2), 1]


def reaching_obstacles() -> list[Barrier]:
    """Overlapping pillars, whose notches trap a greedy controller, and a ball that patrols."""
    return [*(Cylinder([0, y], 0.9) for y in (-1.4, 0, 1.4)), Sphere(_patrol, 0.5)]


class Reaching:
    """A random goal for each row, and a reward for the way left to it."""

    def __init__(self, rows: int) -> None:
        self._goals = np.zeros((rows, 9))
        self._reached = np.zeros(rows, bool)

    def begin(self, row: int, rng: np.random.Generator) -> np.ndarray:
        """Draw a start position, and a goal across the wall from it."""
        side = rng.choice([-1.0, 1.0])
        start, goal = rng.uniform([3.5, -3, 0], [4.5, 3, 2], (2, 3))
        self._goals[row, :3], self._reached[row] = goal * [-side, 1, 1], False
        return start * [side, 1, 1]

    def reference(self, t: np.ndarray) -> np.ndarray:
        """The goals, as positions at rest."""
        return self._goals

    def score(
        self, position: np.ndarray, reference: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A reward in (0, 1] that falls with the length of the way round the wall."""
        goal = reference[:, :3]
        direct = np.linalg.norm(goal - position, axis=1)
        self._reached |= direct < _GOAL_RADIUS
        here, there = position[:, :2], goal[:, :2]
        depth = np.abs(here[:, 0]) + np.abs(there[:, 0])
        crossing = here[:, 1] + (there[:, 1] - here[:, 1]) * np.abs(here[:, 0]) / depth
        is_blocked = (here[:, 0] * there[:, 0] < 0) & (np.abs(crossing) < _WALL_ENDS[1, 1])
        around = np.linalg.norm(np.stack([here, there])[:, :, None] - _WALL_ENDS, axis=-1).sum(
            axis=0
        )
        way = np.where(is_blocked, np.hypot(around.min(axis=1), (goal - position)[:, 2]), direct)
        return 0.7 * np.exp(-way / 8) + 0.3 * np.exp(-way), {"is_success": self._reached.copy()}
