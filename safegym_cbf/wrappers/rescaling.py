"""Reading a scene from an observation that a wrapper under the filter has rescaled."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import vector as vector_wrappers

from safegym_cbf.errors import SafetyWarning
from safegym_cbf.portable import Reader
from safegym_cbf.wrappers.inspection import UNIT_CHANGING, Plant, layers

_NORMALISERS = (gym.wrappers.NormalizeObservation, vector_wrappers.NormalizeObservation)
_OBSERVATION_CHANGING = (gym.ObservationWrapper, gym.vector.VectorObservationWrapper)


def _normalisers(env: Any, member: int) -> list[Any]:
    """Those that one member's observation went through last, outermost first."""
    found, below = [], list(layers(env))
    if isinstance(env.unwrapped, SyncVectorEnv):
        below += layers(env.unwrapped.envs[member])
    for layer in below:
        if type(layer) in _NORMALISERS:
            found.append(layer)
        elif isinstance(layer, _OBSERVATION_CHANGING) or "Observation" in type(layer).__name__:
            break
    return found


def _differ(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return any(_differ(value, second.get(key)) for key, value in first.items())
    return repr(np.array(first, object).tolist()) != repr(np.array(second, object).tolist())


class Unscaled:
    """A scene's `read`, given the observation as it was before `NormalizeObservation`.

    A `read` that uses the wrapper's statistics undoes that by itself, and is left alone, unless it
    adds noise. What cannot be undone is warned of, once `read` depends on the observation.
    """

    def __init__(self, reader: Reader, env: Any, rescaling: list[str]) -> None:
        self._reader, self._env, self._rescaling = reader, env, rescaling
        self._is_settled = self._undoes = False

    def read(self, member: int, observation: Any, info: Any) -> Any:
        """The obstacles of one member."""
        normalisers = _normalisers(self._env, member)
        if not self._is_settled:
            self._settle(normalisers, observation, info)
        for layer in () if self._undoes else normalisers:
            observation = (
                observation * np.sqrt(layer.obs_rms.var + layer.epsilon) + layer.obs_rms.mean
            )
        return self._reader.read(observation, info)

    def _depends(self, observation: Any, info: Any, table: Any) -> bool:
        try:
            return _differ(table, self._reader.read(observation, info))
        except Exception:  # on a changed argument, so it does depend on it
            return True

    def _settle(self, normalisers: list[Any], observation: Any, info: Any) -> None:
        table = self._reader.read(observation, info)
        is_repeatable = not self._depends(observation, info, table)  # a noisy one proves nothing
        for running in (layer.obs_rms for layer in normalisers if is_repeatable):
            mean, running.mean = running.mean, running.mean + 1
            try:
                self._undoes |= self._depends(observation, info, table)
            finally:
                running.mean = mean
        is_array = isinstance(observation, np.ndarray)
        self._is_settled = (
            self._undoes or not is_array or self._depends(observation + 1, info, table)
        )
        if self._is_settled and not self._undoes and len(normalisers) < len(self._rescaling):
            name = self._rescaling[len(normalisers)]
            warnings.warn(
                f"{name} is underneath the filter, so a Scene reads rescaled positions from the "
                f"observation. Put it outside: {name}(SafetyFilter(env), ...).",
                SafetyWarning,
                stacklevel=2,
            )


def unscaled(readers: list[Reader], env: Any, plant: Plant) -> list[Unscaled]:
    """One for each reader, if any wrapper rescales; otherwise none."""
    names = [
        kind.__name__
        for kind in plant.wrapper_classes[: plant.layers_of_one or None]
        if UNIT_CHANGING & {base.__name__ for base in kind.__mro__}
    ]
    return [Unscaled(reader, env, names) for reader in readers] if names else []
