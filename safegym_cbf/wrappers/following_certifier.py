"""A certifier that follows the scenery of each plant's simulator."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from safegym_cbf.barriers.barrier import Barrier
from safegym_cbf.errors import SafetyWarning
from safegym_cbf.files import PathLike
from safegym_cbf.mujoco.following import FollowedModel
from safegym_cbf.mujoco.scenery import MovingScenery, Scenery
from safegym_cbf.safety.certifier import Certifier
from safegym_cbf.safety.model_files.format import SavedModel
from safegym_cbf.safety.shared.certificate import Certificate
from safegym_cbf.safety.shared.learned_error import LearnedError


class FollowingCertifier(Certifier):
    """A new geometry is written into the simulation. For other switches or parts, the constraints
    are derived again. A plant that then needs other constraints than the rest is set apart, with
    a certifier of its own.
    """

    system: FollowedModel

    def __init__(
        self, system: FollowedModel, barriers: Sequence[Barrier], action_space: Box, dt: float,
        **options: Any,
    ) -> None:  # fmt: skip
        super().__init__(system, barriers, action_space, dt, **options)
        self._options = options | {"model": SavedModel(())}  # a successor is given what was learned
        self._sceneries: dict[int, MovingScenery] = {}
        self._sources: dict[int, Any] = {}
        self._apart: dict[int, FollowingCertifier] = {}

    def follow(self, news: Mapping[int, tuple[Scenery, Any]]) -> None:
        """Take some plants' sceneries, each with its MjModel unless that is the last one."""
        for plant, (scenery, source) in news.items():
            self._sceneries.setdefault(plant, MovingScenery(scenery)).scenery = scenery
            self._sources[plant] = self._sources[plant] if source is None else source
        unsuited = self._unsuited([plant for plant in news if plant not in self._apart])
        if len(unsuited) == len(self._plants) - len(self._apart):
            successor = self._successor(unsuited[0], self._plants)
            Certifier.close(self)
            vars(self).update({k: v for k, v in vars(successor).items() if k not in _OWN})
            unsuited = self._unsuited(unsuited[1:])
        for plant in unsuited:
            self._apart[plant] = self._successor(plant, np.array([plant]))
        for plant in news.keys() & self._apart.keys():
            self._apart[plant].follow({0: (news[plant][0], self._sources[plant])})
        shared = {k: own for k, own in self._sceneries.items() if k not in self._apart}
        self._engine.sceneries = shared
        if min(shared, default=None) in news:
            shared[min(shared)].scenery.write_geometry(self.system.model)

    def _unsuited(self, plants: list[int]) -> list[int]:
        return [plant for plant in plants if not self.system.suits(self._sceneries[plant].scenery)]

    def _successor(self, plant: int, plants: np.ndarray) -> "FollowingCertifier":
        """One for a plant's scenery, with the parameters of `plants` and all that was learned."""
        system = self.system.with_scenery(self._sceneries[plant].scenery, self._sources[plant])
        other = FollowingCertifier(
            system, self.barriers, self.action_space, self.dt, **self._options
        )
        loaded, learned = self._memory.loaded, self._memory.snapshot()
        if not other._constraints.system.has_equations(self._constraints.system.equations):
            if loaded.source:
                message = f"{loaded.source} goes unused: the environment now has another robot."
                warnings.warn(message, SafetyWarning, stacklevel=2)
            loaded = learned = SavedModel(())
        other._memory.adopt(learned)
        other.forget(len(plants))
        other._memory.adopt(loaded)
        other._surroundings.take_over(self._surroundings, plants)
        other._has_warned = self._has_warned
        return other

    def note_step(self) -> None:
        """Say that the sceneries are now one step on, so that their motion is anticipated."""
        for scenery in self._sceneries.values():
            scenery.note_step()
        for own in self._apart.values():
            own.note_step()

    def certify(self, x: Any, u_desired: Any, t: Any = None, *, mask: Any = None) -> Certificate:
        """As in `Certifier`."""
        if not self._apart or np.shape(x)[:-1] != self._plants.shape:
            return super().certify(x, u_desired, t, mask=mask)
        is_shared, is_asked = self._masks(mask)
        certificate = super().certify(x, u_desired, t, mask=is_shared)
        for k, own in self._apart.items():
            row = (_row(x, k), _row(u_desired, k), _row(t, k))
            certificate.replace_row(k, own.certify(*row, mask=is_asked[[k]]))
        return certificate

    def _masks(self, mask: Any) -> tuple[np.ndarray, np.ndarray]:
        """Of the plants that are asked for and not apart, and of all that are asked for."""
        is_asked = np.ones(len(self._plants), bool) if mask is None else np.asarray(mask, bool)
        return is_asked & ~np.isin(self._plants, list(self._apart)), is_asked

    def observe(self, x: Any, u: Any, x_next: Any, dt: Any = None, *, mask: Any = None) -> None:
        """As in `Certifier`."""
        if not self._apart:
            return super().observe(x, u, x_next, dt, mask=mask)
        is_shared, has_stepped = self._masks(mask)
        super().observe(x, u, x_next, dt, mask=is_shared)
        for k, own in self._apart.items():
            own.observe(*(_row(each, k) for each in (x, u, x_next, dt)), mask=has_stepped[[k]])
        return None

    def reset(self, mask: Any = None) -> None:
        """As in `Certifier`."""
        super().reset(mask)
        for plant in self._sceneries.keys() & set(np.flatnonzero(self._masks(mask)[1]).tolist()):
            self._sceneries[plant].restart()
            if plant in self._apart:
                self._apart[plant].reset()

    def forget(self, plants: int | None = None) -> None:
        """As in `Certifier`."""
        super().forget(plants)
        self._apart = {k: own for k, own in self._apart.items() if k in self._plants}
        for own in self._apart.values():
            own.forget()
        self.reset()

    def set_parameters(self, barrier: Barrier | str | int, /, **values: Any) -> None:
        """As in `Certifier`."""
        super().set_parameters(barrier, **values)
        for own in self._apart.values():
            own.set_parameters(barrier, **values)

    def _holder(self, plant: int) -> tuple[Certifier, int]:
        return (self._apart[plant], 0) if plant in self._apart else (self, plant)

    def set_scene(self, x: Any, obstacles: Any, plant: int = 0) -> None:
        """As in `Certifier`."""
        if plant in self._apart:
            self._apart[plant].set_scene(x, obstacles)
        else:
            super().set_scene(x, obstacles, plant)

    def expect_jump(self, plant: int = 0) -> None:
        """As in `Certifier`."""
        Certifier.expect_jump(*self._holder(plant))

    def set_barriers(self, plant: int, barriers: Sequence[Barrier]) -> None:
        """As in `Certifier`."""
        Certifier.set_barriers(*self._holder(plant), barriers)

    def clearances(self, x: Any, t: float | None = None, plant: int = 0) -> dict[str, float]:
        """As in `Certifier`."""
        holder, place = self._holder(plant)
        return Certifier.clearances(holder, x, t, place)

    def learned(self, x: Any, plant: int = 0) -> LearnedError:
        """As in `Certifier`."""
        holder, place = self._holder(plant)
        return Certifier.learned(holder, x, place)

    def load(self, path: PathLike) -> None:
        """As in `Certifier`."""
        super().load(path)
        for own in self._apart.values():
            own.load(path)

    def close(self) -> None:
        """As in `Certifier`."""
        super().close()
        for own in self._apart.values():
            own.close()


_OWN = ("_sceneries", "_sources", "_apart")  # which outlast a new derivation


def _row(values: Any, k: int) -> Any:
    """One row of a batch, as a batch; a single number serves for all."""
    return values if np.size(values) == 1 else np.asarray(values)[k : k + 1]
