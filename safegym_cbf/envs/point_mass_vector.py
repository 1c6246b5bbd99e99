"""The simulated environments, natively batched."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from safegym_cbf import checks
from safegym_cbf.envs import interface
from safegym_cbf.envs.rendering import TopView
from safegym_cbf.envs.simulation import Simulation
from safegym_cbf.errors import InvalidInputError


def _masked(info: dict[str, np.ndarray], mask: np.ndarray) -> dict[str, Any]:
    return info | {f"_{key}": mask.copy() for key in info}


class PointMassVectorEnv(VectorEnv):
    """`num_envs` copies of `PointMassEnv`, with the same numbers as a `SyncVectorEnv`."""

    metadata: dict[str, Any] = interface.METADATA | {"render_modes": ["rgb_array"]}

    def __init__(
        self,
        num_envs: int,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self.num_envs = checks.count("num_envs", num_envs)
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self._mode}
        self._limit = np.inf if max_episode_steps in (None, -1) else max_episode_steps
        self._simulation = Simulation(num_envs, **settings)
        self.single_action_space = self._simulation.action_space
        self.single_observation_space = interface.observation_space()
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.safety_defaults = interface.safety_defaults(self._simulation.arena)
        self.render_mode = render_mode
        self._views = [
            TopView(self._simulation.arena, render_mode)
            for _ in range(num_envs if render_mode else 0)
        ]
        self._generators: list[Any] = [None] * num_envs
        self._all, self._ended = np.ones(num_envs, bool), np.zeros(num_envs, bool)

    @property
    def time(self) -> np.ndarray:
        """Seconds since each environment's reset."""
        return self._simulation.time

    @property
    def last_action(self) -> np.ndarray:
        """The latest commands, as clipped."""
        return self._simulation.last_action

    def reset(
        self, *, seed: Any = None, options: dict | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Reset all, or those in `options["reset_mask"]`. One seed s stands for s, s + 1, …"""
        seeds = (
            list(seed)
            if np.ndim(seed)
            else [seed if seed is None else int(seed) + i for i in range(self.num_envs)]
        )
        if len(seeds) != self.num_envs:
            raise InvalidInputError(f"Give one seed or {self.num_envs}, not {len(seeds)}.")
        mask = (
            checks.finite(
                "reset_mask", (options or {}).get("reset_mask", self._all), self._all.shape
            )
            != 0
        )
        for row in np.flatnonzero(mask):
            if seeds[row] is not None or self._generators[row] is None:
                self._generators[row] = seeding.np_random(seeds[row])[0]
        self._restart(mask)
        observations, _, info = self._report()
        return observations, _masked(info, mask)

    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Hold each action for 10 ms, resetting as the autoreset mode says."""
        actions, ended = (
            checks.finite("The actions", actions, (self.num_envs, 3)),
            self._ended.copy(),
        )
        if None in self._generators or (self._mode == AutoresetMode.DISABLED and ended.any()):
            raise ResetNeeded("An environment has not started or has ended: call reset first.")
        self._simulation.step(actions, ~ended)
        self._restart(ended)
        observations, rewards, info = self._report()
        rewards[ended] = 0
        truncated = self._simulation.steps >= self._limit
        self._ended, finals = truncated.copy(), {}
        if self._mode == AutoresetMode.SAME_STEP and truncated.any():
            last = np.full(self.num_envs, None, object)
            for row in np.flatnonzero(truncated):
                last[row] = observations[row]
            finals = _masked({"final_obs": last, "final_info": _masked(info, truncated)}, truncated)  # type: ignore[dict-item]
            self._restart(truncated)
            observations, _, info = self._report()
        return observations, rewards, ~self._all, truncated, _masked(info, self._all) | finals

    def _restart(self, mask: np.ndarray) -> None:
        for row in np.flatnonzero(mask).tolist():
            self._simulation.reset(row, self._generators[row])
            self._ended[row] = False

    def _report(self) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        observations, rewards, info = self._simulation.report()
        for row, view in enumerate(self._views):
            view.follow(info["t"][row], self._simulation.state[row], observations[row, 6:])
        return observations, rewards, info

    def render(self) -> Any:
        """A top view of each environment."""
        return tuple(view.render() for view in self._views) or None
