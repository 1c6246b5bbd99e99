"""A user's own filtered environment, as `train` and `run` take it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.logs.rows import filter_in
from safegym_cbf.user_code import is_file_spec, load_name

EnvSource = str | Callable[..., gym.Env]


class OwnEnv(NamedTuple):
    """A function that makes the environment, and the name that a run is known by."""

    function: Callable[..., Any]
    name: str
    is_filtered: bool = True  # a baseline is not, and has to say so

    @property
    def stem(self) -> str:
        """The name, fit for a file."""
        return "".join(letter if letter.isalnum() else "_" for letter in self.name).strip("_")

    def make(self, **arguments: Any) -> gym.Env:
        """A new one, with Gymnasium's five values, a cost, and a flat observation."""
        env = self.function(**arguments)
        if not isinstance(env, gym.Env) or (filter_in(env) is not None) != self.is_filtered:
            wanted = "a SafetyFilter in it" if self.is_filtered else "no filter, as was asked"
            raise InvalidInputError(
                f"{self.name} must return an environment with {wanted}, not {env!r}."
            )
        env = _Scored(env)
        is_flat = (
            isinstance(env.observation_space, gym.spaces.Box)
            and len(env.observation_space.shape) == 1
        )
        return env if is_flat else gym.wrappers.FlattenObservation(env)


def own_env(source: EnvSource, is_filtered: bool = True) -> OwnEnv | None:
    """For a function or FILE.py:NAME; None for an id."""
    if isinstance(source, str) and not is_file_spec(source):
        return None
    function = load_name(source) if isinstance(source, str) else source
    if not callable(function):
        raise InvalidInputError(
            f"Give a function that makes the filtered environment, not {function!r}. "
            "For example: lambda: SafetyFilter(gym.make(...), barriers=[...])."
        )
    plain = getattr(function, "func", function)  # of a partial
    name = Path(source).name if isinstance(source, str) else getattr(plain, "__name__", "env")
    return OwnEnv(function, name, is_filtered)


class _Scored(gym.Wrapper):
    """The cost is the environment's own. If it has none, it is 1 where a barrier is broken."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._filter = filter_in(env)

    def step(self, action: Any) -> Any:
        result: Any = self.env.step(action)
        observation, reward, *costs, terminated, truncated, info = result
        if "cost" not in info and (costs or self._filter):
            info = info | {"cost": costs[0] if costs else float(self._is_broken())}
        return observation, reward, terminated, truncated, info

    def _is_broken(self) -> bool:
        x, t = self._filter.filter_state, self._filter.filter_time
        return not np.isfinite(x).all() or min(self._filter.certifier.clearances(x, t).values()) < 0
