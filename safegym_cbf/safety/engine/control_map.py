"""From the user's action to a simulator's inputs: the argument `ctrl=`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.estimation.authority import UNBOUNDED
from safegym_cbf.model.simulator import Simulator
from safegym_cbf.portable import Portable

_PROBES = 3  # poses and actions at which the function is tried when the filter is built
_ROUNDING = 1e-5  # of the terms, which may have been added up as float32


class ControlMap:
    """inputs = offset(positions) + matrix(positions) · action, found by calling the function.

    Attributes:
        bounds: the action's (2, action).
        is_identity: whether no function was given.
        is_fixed: whether neither the offset nor the matrix was seen to depend on the positions.
        largest_slope: of any input by any entry of the action.
    """

    def __init__(
        self, function: Callable[..., Any] | None, system: Simulator, bounds: np.ndarray
    ) -> None:
        self.bounds, self.is_identity, self._system = bounds, function is None, system
        self._offsets, self._matrices = (
            np.zeros((1, system.n_inputs)),
            np.eye(system.n_inputs)[None],
        )
        self.is_fixed, self.largest_slope = True, 1.0
        if function is None:
            return
        if not callable(function):
            raise InvalidInputError(f"ctrl must be a function of (action, qpos), not {function!r}.")
        self._function, self._count = Portable(function), int(system.kinematic_rows().sum())
        low, high = bounds.astype(float)
        is_open = high - low >= UNBOUNDED
        self._middle = np.where(is_open, np.clip(0.0, low, high), [low, high]).mean(axis=0)
        self._steps = np.where(is_open | (low == high), 1.0, (high - low) / 4)
        rng, self._has_fixed_matrix, found = np.random.default_rng(0), False, []
        for _ in range(_PROBES):
            x = system.home() + rng.uniform(-0.1, 0.1, system.n_states)
            found.append(
                self.at(x[None], self._middle + self._steps * rng.uniform(-2, 2, (1, len(low))))
            )
        offsets, matrices = (np.concatenate(each) for each in zip(*found, strict=True))
        self.largest_slope = float(np.abs(matrices).max())
        self._has_fixed_matrix = np.ptp(matrices, axis=0).max() <= _ROUNDING * self.largest_slope
        self.is_fixed = self._has_fixed_matrix and not np.ptp(offsets, axis=0).any()

    def _call(self, action: np.ndarray, positions: np.ndarray) -> np.ndarray:
        try:
            inputs = self._function(action.copy(), positions.copy())
        except (TypeError, ValueError, IndexError) as error:
            raise InvalidInputError(
                f"ctrl(action, qpos) failed on {action.size} and {positions.size} numbers: {error}"
            ) from error
        return checks.finite("What ctrl(action, qpos) returns", inputs, (self._system.n_inputs,))

    def _matrix_at(self, positions: np.ndarray, centre: np.ndarray) -> np.ndarray:
        moved = [self._call(self._middle + step, positions) for step in np.diag(self._steps)]
        return np.transpose(moved - centre) / self._steps

    def at(self, x: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and matrices at rows of states. One may serve for all rows.

        They are checked against the function at `actions`, and kept for `inputs`.
        """
        if self.is_identity:
            return self._offsets, self._matrices
        poses, actions = x[:, : self._count], actions.clip(*self.bounds)
        centres = np.array([self._call(self._middle, pose) for pose in poses])
        if not self._has_fixed_matrix:
            self._matrices = np.array(list(map(self._matrix_at, poses, centres)), order="C")
        self._states, self._offsets = x.copy(), centres - self._matrices @ self._middle
        given, affine = np.array(list(map(self._call, actions, poses))), self.inputs(x, actions)
        size = (
            np.abs(centres)
            + (np.abs(self._matrices) @ (np.abs(actions) + self._steps)[..., None])[..., 0]
        )
        if (wrong := np.argwhere(np.abs(given - affine) > _ROUNDING * size)).size:
            k, j = wrong[0]
            raise InvalidInputError(
                f"ctrl= must be affine in the action, but for {actions[k]} its entry {j} is "
                f"{given[k, j]:g}, and not {affine[k, j]:g}. Leave out any clipping; the filter "
                "knows the model's ctrlrange. Put other steps in a wrapper outside the filter."
            )
        return self._offsets, self._matrices

    def inputs(self, x: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """For steps from `x`. A function with a state of its own is taken as it was before them."""
        if self.is_identity:
            return actions
        rows = (x[:, None] == self._states).all(axis=2)
        if not rows.any(axis=1).all():
            return np.array(list(map(self._call, actions, x[:, : self._count])))
        own = (
            np.arange(len(x))
            if rows.shape == (len(x),) * 2 and rows.diagonal().all()
            else rows.argmax(axis=1)
        )
        matrices = self._matrices if len(self._matrices) == 1 else self._matrices[own]
        return self._offsets[own] + (matrices @ actions[..., None])[..., 0]

    def scaling(self) -> tuple[np.ndarray, np.ndarray]:
        """The offset and the factor of each input, for a robot that is not placed by servos."""
        matrix = self._matrices[0]
        factors = np.diag(matrix)
        if not (self.is_fixed and factors.all() and np.array_equal(matrix, np.diag(factors))):
            raise InvalidInputError(
                f"No servos place all that the barriers read of {self._system}, so ctrl= may only "
                "scale and shift each entry of the action. Make a controller that reads qpos a "
                "<position> actuator of the model, or put it outside the filter."
            )
        return self._offsets[0], factors

    def input_bounds(self) -> np.ndarray:
        """Of the inputs; infinite if they depend on the positions (2, input)."""
        if self.is_identity:
            return self.bounds
        with np.errstate(invalid="ignore"):
            terms = np.where(self._matrices[0] != 0, self._matrices[0] * self.bounds[:, None], 0.0)
        bounds = self._offsets[0] + np.sort(terms, axis=0).sum(axis=2)
        return bounds if self.is_fixed else np.outer([-np.inf, np.inf], np.ones(bounds.shape[1]))
