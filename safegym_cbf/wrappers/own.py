"""A user's own filtered environment, as `train` and `run` take it."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import gymnasium as gym
import numpy as np

from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.logs.rows import filter_in
from safegym_cbf.user_code import beside, is_file_spec, load_name
from safegym_cbf.wrappers.hold_action import step_counts

EnvSource = str | Callable[..., gym.Env]
_Wrapper = TypeVar("_Wrapper", bound=gym.Wrapper)


class OwnEnv(NamedTuple):
    """A function that makes the environment, and the name that a run is known by."""

    function: Callable[..., Any]
    name: str
    is_filtered: bool = True  # a baseline is not, and has to say so
    spec: str = ""  # FILE.py:NAME, if it is from there

    @property
    def stem(self) -> str:
        """The name, fit for a file."""
        return "".join(letter if letter.isalnum() else "_" for letter in self.name).strip("_")

    def in_use(self) -> AbstractContextManager[None]:
        """For all the time in which its environments are made or run."""
        return beside(self.spec) if self.spec else nullcontext()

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
    return OwnEnv(function, name, is_filtered, source if isinstance(source, str) else "")


def wrap_filter(env: Any, wrap: Callable[[gym.Env], _Wrapper]) -> _Wrapper:
    """Put a wrapper right outside the filter in `env`, where it sees every step of the plant."""
    guard = filter_in(env)
    while env.env is not guard:
        env = env.env
    env.env = wrap(guard)
    return env.env


class _Tally(gym.Wrapper):
    """Counts a filter's unsafe steps, unless `info` has a cost. `HoldAction` would hide some."""

    def __init__(self, guard: Any) -> None:
        super().__init__(guard)
        self._filter, self.unsafe_steps = guard, 0

    def step(self, action: Any) -> Any:
        result: Any = self.env.step(action)
        *costs, _, _, info = result[2:]
        if "cost" not in info:
            self.unsafe_steps += (
                step_counts({"cost": costs[0]})["violations"] if costs else self._is_broken()
            )
        return result

    def _is_broken(self) -> bool:
        guard = self._filter
        x, t = guard.filter_state, guard.filter_time
        return not np.isfinite(x).all() or min(guard.certifier.clearances(x, t).values()) < 0


class _Scored(gym.Wrapper):
    """The cost is the environment's own. If it has none, it is 1 where a barrier is broken."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._tally = wrap_filter(self, _Tally) if filter_in(env) else None
        self._is_counted = self._tally is not None

    def step(self, action: Any) -> Any:
        result: Any = self.env.step(action)
        observation, reward, *costs, terminated, truncated, info = result
        count = 0
        if not (self._is_counted or costs or "cost" in info):
            warnings.warn(
                "With no filter, a step counts as unsafe only if info['cost'] is above zero, and "
                "this environment has set none. Without it, 0 unsafe steps means nothing.",
                SafetyWarning,
                stacklevel=2,
            )
        self._is_counted = True
        if self._tally:
            count, self._tally.unsafe_steps = self._tally.unsafe_steps, 0
        if "cost" not in info:
            info = info | {"cost": costs[0] if costs else float(count), "held_violations": count}
        return observation, reward, terminated, truncated, info
