"""Spots where a drone can hover, and descend to the floor, well clear of every obstacle."""

import numpy as np

from safegym_cbf.envs.arena import Arena
from safegym_cbf.errors import InvalidInputError

_CLEARANCE = 0.25  # m; more than the fan pushes a hovering drone
_START_CLEARANCE = 0.1
_GRID, _HEIGHTS = 61, 17


class Refuges:
    """A grid of such spots. Obstacles that move are taken where they are at time zero."""

    def __init__(self, arena: Arena) -> None:
        self._arena = arena
        self.low, self.high = (arena.fence.parameters[side] for side in ("low", "high"))
        if arena.fence.axes != (0, 1, 2) or np.abs([self.low, self.high]).max() > 30:
            raise InvalidInputError(
                "A real flight needs a fence on x, y and z, within 30 m of the origin."
            )
        inset = np.minimum(_CLEARANCE, (self.high - self.low) / 2)
        self._heights = self.low[2] + inset[2], self.high[2] - inset[2]
        lines = np.linspace((self.low + inset)[:2], (self.high - inset)[:2], _GRID).T
        grid = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
        self._spots = grid[self._clearance(grid) > _CLEARANCE]
        if not len(self._spots):
            raise InvalidInputError(
                f"No spot in the fence is {_CLEARANCE} m clear of the obstacles; widen the fence."
            )

    def _clearance(self, spots: np.ndarray) -> np.ndarray:
        """The least distance to an obstacle of the column above each spot."""
        if len(self._arena.barriers) == 1:
            return np.full(len(spots), np.inf)
        states = np.zeros((len(spots), _HEIGHTS, 6))
        states[..., :2], states[..., 2] = spots[:, None], np.linspace(0, self.high[2], _HEIGHTS)
        return self._arena.distance(0.0, states.reshape(-1, 6)).reshape(len(spots), -1).min(axis=1)

    def nearest(self, position: np.ndarray) -> np.ndarray:
        """The refuge nearest to a position, at about its height."""
        spot = self._spots[((self._spots - position[:2]) ** 2).sum(axis=1).argmin()]
        return np.r_[spot, np.clip(position[2], *self._heights)]

    def take_off_problem(self, position: np.ndarray) -> str:
        """Why a drone cannot climb from `position`; empty if it can."""
        if not ((self.low < position) & (position < self.high))[:2].all():
            return "outside the fence"
        if self._clearance(position[None, :2])[0] < _START_CLEARANCE:
            return "inside, under or too near an obstacle, such as the keep-out sphere"
        return "not on the floor" if abs(position[2]) > 0.2 else ""
