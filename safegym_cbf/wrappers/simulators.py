"""Taking the model and the true state from an environment that MuJoCo simulates."""

import sys
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv


def mujoco_model_of(env: Any) -> Any:
    """The environment's `MjModel`, if it has one with its data. This never imports MuJoCo."""
    mujoco, core = sys.modules.get("mujoco"), env.unwrapped
    kinds = {name: getattr(mujoco, name, ()) for name in ("MjModel", "MjData")}
    has_data = isinstance(getattr(core, "data", None), kinds["MjData"])
    return (
        core.model
        if has_data and isinstance(getattr(core, "model", None), kinds["MjModel"])
        else None
    )


def _state_in(data: Any) -> np.ndarray:
    return np.concatenate((data.qpos, data.qvel, data.act))


def true_state(env: Any) -> np.ndarray:
    """A copy of (qpos, qvel, act)."""
    return _state_in(env.unwrapped.data)


class TrueStates:
    """Reads those of a vector environment's members."""

    def __init__(self, env: Any) -> None:
        self._core, self._is_offered = env.unwrapped, False
        if isinstance(self._core, AsyncVectorEnv) and all(
            self._core.call("has_wrapper_attr", "state_vector")
        ):
            # Gymnasium's own method is far quicker than sending all of a member's data.
            self._is_offered = np.array_equal(self._core.call("state_vector"), self())

    def __call__(self) -> np.ndarray:
        """A row for each member."""
        if isinstance(self._core, SyncVectorEnv):
            return np.array([true_state(member) for member in self._core.envs])
        if self._is_offered:
            return np.array(self._core.call("state_vector"))
        return np.array([_state_in(data) for data in self._core.get_attr("data")])
