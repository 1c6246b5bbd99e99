"""Copies of a user's own filtered environment, as Stable-Baselines3 wants them for training."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv

from safegym_cbf.agents.checkpoint import Checkpoint
from safegym_cbf.agents.normalisers import restore_statistics
from safegym_cbf.agents.vec_env import from_unit
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.estimation.authority import UNBOUNDED
from safegym_cbf.logs.rows import filter_in
from safegym_cbf.wrappers.own import OwnEnv


class OwnVecEnv(DummyVecEnv):
    """Takes actions in [-1, 1]. The first copy's filter and running statistics are saved."""

    def __init__(
        self, own: OwnEnv, arguments: dict[str, Any], count: int, saved: Checkpoint | None
    ) -> None:
        with ExitStack() as on_failure:
            envs = [on_failure.enter_context(own.make(**arguments)) for _ in range(count)]
            self.filters = [filter_in(env) for env in envs if own.is_filtered]
            self.bounds = _finite_bounds(envs[0].action_space, own)
            if len({id(env.unwrapped) for env in envs}) < count:
                raise InvalidInputError(f"{own.name} must make a new environment at each call.")
            if saved and saved.filter:
                with saved.filter_file() as learned:
                    for guard in self.filters:
                        guard.certifier.load(learned)
            if saved:
                for env in envs:
                    restore_statistics(env, saved.policy, is_training=True)
            on_failure.pop_all()
        unit, scale = gym.spaces.Box(-1, 1, self.bounds.shape), partial(from_unit, self.bounds)
        super().__init__([partial(gym.wrappers.TransformAction, env, scale, unit) for env in envs])


def _finite_bounds(space: Any, own: OwnEnv) -> gym.spaces.Box:
    is_box = isinstance(space, gym.spaces.Box) and len(space.shape) == 1
    if not is_box or not np.all(space.high.astype(float) - space.low < UNBOUNDED):
        raise InvalidInputError(
            f"train needs a vector of actions with finite bounds, but {own.name} has {space}. "
            "Bound them, or use Stable-Baselines3 directly."
        )
    return space
