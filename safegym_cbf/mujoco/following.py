"""An environment's own model, whose scenery is kept as the simulator has it."""

import copy
from typing import Any

import mujoco
import numpy as np

from safegym_cbf.mujoco import anatomy
from safegym_cbf.mujoco.fingerprint import Fingerprint
from safegym_cbf.mujoco.model import MujocoModel
from safegym_cbf.mujoco.quantities import fixed_distances
from safegym_cbf.mujoco.scenery import Scenery, scenery_of


class FollowedModel(MujocoModel):
    """Its masses and gears are those that it was copied with."""

    is_followed = True

    def __init__(self, model: mujoco.MjModel) -> None:
        super().__init__(model)
        self._fingerprint, self._derived_for = Fingerprint(self.model), scenery_of(self.model)
        self._fixed_by_chance: set[tuple[int, int]] = set()

    def fingerprint(self) -> Fingerprint:
        """Of the model as it was copied."""
        return self._fingerprint

    def fixed_distances(self, pairs: list[tuple[int, int]]) -> list[float]:
        """Notes those that a joint could change in another scenery, such as on a tilted floor."""
        distances = super().fixed_distances(pairs)
        self._fixed_by_chance |= {
            pair
            for pair, distance in zip(pairs, distances, strict=True)
            if not np.isnan(distance) and anatomy.joints_between(self.model, *pair).any()
        }
        return distances

    def suits(self, scenery: Scenery) -> bool:
        """Whether the constraints that were derived on this model are those of `scenery` too."""
        if not scenery.has_switches_of(self._derived_for):
            return False
        pairs = sorted(self._fixed_by_chance)
        if not pairs or not self._has_moved(np.unique(pairs), scenery):
            return True
        scenery.write_geometry(moved := copy.copy(self.model))
        return not np.isnan(fixed_distances(moved, pairs)).any()

    def _has_moved(self, geoms: np.ndarray, scenery: Scenery) -> bool:
        bodies = [
            b for own in self.model.geom_bodyid[geoms] for b in anatomy.lineage(self.model, own)
        ]
        rows: dict[str, Any] = {"geom": geoms, "body": bodies, "jnt": slice(None)}
        return any(
            (array[own] != self._derived_for.geometry[name][own]).any()
            for name, array in scenery.geometry.items()
            if (own := rows.get(name.partition("_")[0])) is not None
        )

    def with_scenery(self, scenery: Scenery, source: mujoco.MjModel) -> "FollowedModel":
        """The same robot in another scenery; or, if that has other parts, the one in `source`."""
        has_same_parts = scenery.parts == self._derived_for.parts
        other = FollowedModel(self.model if has_same_parts else source)
        scenery.write(other.model)
        other._derived_for = scenery
        if has_same_parts:
            other._fingerprint = self._fingerprint
        return other
