"""A Gymnasium vector environment, as Stable-Baselines3 wants it for training."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import VecEnv


def from_unit(bounds: Box, actions: np.ndarray) -> np.ndarray:
    """Actions in [-1, 1], stretched to `bounds`."""
    return (bounds.high + bounds.low) / 2 + (bounds.high - bounds.low) / 2 * actions


class HeldVecEnv(VecEnv):
    """Takes actions in [-1, 1] and holds each for `hold` steps; `info` is as `HoldAction`'s.

    The environment's autoreset must be disabled, so that no hold spans two episodes.
    """

    def __init__(self, env: VectorEnv, hold: int) -> None:
        self.env, self._hold = env, hold
        self.filters: list[Any] = [env] if hasattr(env, "certifier") else []
        bounds: Any = env.single_action_space
        self.bounds = bounds
        super().__init__(env.num_envs, env.single_observation_space, Box(-1, 1, bounds.shape))

    def reset(self) -> np.ndarray:
        """Reset every environment."""
        observations, _ = self.env.reset(seed=self._seeds[0])
        self._reset_seeds()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Note the actions."""
        self._actions = from_unit(self.bounds, actions)

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        """Step until the hold or any episode ends."""
        rewards, cost, violations, intervened, infeasible, margin = np.zeros((6, self.num_envs))
        for steps in range(1, self._hold + 1):  # noqa: B007
            observations, reward, terminated, truncated, info = self.env.step(self._actions)
            rewards += reward
            costs = np.reshape(info.get("cost", np.zeros(self.num_envs)), (self.num_envs, -1))
            cost += costs.sum(axis=1)
            violations += (costs > 0).any(axis=1)
            if safety := info.get("safety"):
                intervened += safety["intervened"]
                infeasible += safety["status"] == "infeasible"
                margin = safety["margin"]
            if (done := terminated | truncated).any():
                break
        infos: list[dict[str, Any]] = [
            {
                "cost": cost[row],
                "held_violations": violations[row],
                "safety": {"margin": margin[row]},
                "held": {
                    "steps": steps,
                    "intervened": intervened[row],
                    "infeasible": infeasible[row],
                },
            }
            for row in range(self.num_envs)
        ]
        for row in np.flatnonzero(done):
            infos[row]["terminal_observation"] = observations[row].copy()
            infos[row]["TimeLimit.truncated"] = not terminated[row]
        if done.any():
            observations, _ = self.env.reset(options={"reset_mask": done.copy()})
        return observations, rewards, done, infos

    def close(self) -> None:
        """Close the environments."""
        self.env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """The vector environment's attribute, once for each index."""
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set the vector environment's attribute."""
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        """Call the vector environment's method once."""
        return [getattr(self.env, method_name)(*args, **kwargs)] * len(
            list(self._get_indices(indices))
        )

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        """There are no wrappers around single environments."""
        return [False for _ in self._get_indices(indices)]
