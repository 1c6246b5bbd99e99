"""A trained policy in plain NumPy: it needs neither torch nor Stable-Baselines3 to fly."""

import warnings
from typing import Any

import numpy as np

from safegym_cbf import checks
from safegym_cbf.agents.checkpoint import Checkpoint
from safegym_cbf.agents.normalisers import has_observation_statistics, restore_statistics
from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.files import PathLike

OBSERVATION_CLIP = 10.0


class TrainedPolicy:
    """The deterministic actor of a checkpoint. It takes raw observations and returns raw actions.

    Attributes:
        hold: the number of steps for which training held each action.
    """

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._arrays = arrays = checkpoint.policy
        depth = sum(name.startswith("weight.") for name in arrays)
        self._layers = [(arrays[f"weight.{k}"], arrays[f"bias.{k}"]) for k in range(depth)]
        self._is_sac = checkpoint.manifest["settings"]["algo"] == "sac"
        self.hold: int = checkpoint.manifest["settings"]["hold"]
        self._lacks_statistics = has_observation_statistics(arrays)

    def prepare(self, env: Any) -> None:
        """Give the `NormalizeObservation` wrappers in `env` the statistics of training."""
        restore_statistics(env, self._arrays, is_training=False)
        self._lacks_statistics = False

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """The action for an observation or a batch, called as a Stable-Baselines3 model is."""
        if self._lacks_statistics:
            self._lacks_statistics = False
            warnings.warn(
                "This policy was trained behind NormalizeObservation, and a new environment has "
                "other statistics. Call policy.prepare(env) first.",
                SafetyWarning,
                stacklevel=2,
            )
        arrays, values = self._arrays, checks.finite("The observation", observation)
        if values.shape[-1:] != arrays["mean"].shape:
            raise InvalidInputError(
                f"The policy needs observations of shape {arrays['mean'].shape}, "
                f"not {values.shape}."
            )
        values = ((values - arrays["mean"]) / arrays["spread"]).clip(
            -OBSERVATION_CLIP, OBSERVATION_CLIP
        )
        for weight, bias in self._layers[:-1]:
            values = values @ weight.T + bias
            values = np.maximum(values, 0) if self._is_sac else np.tanh(values)
        values = values @ self._layers[-1][0].T + self._layers[-1][1]
        unit = np.tanh(values) if self._is_sac else values.clip(-1, 1)
        return (arrays["low"] + (unit + 1) / 2 * (arrays["high"] - arrays["low"])).astype(
            np.float32
        ), None


def load_policy(path: PathLike) -> TrainedPolicy:
    """The policy in a checkpoint from `train`, given as its file or its folder."""
    return TrainedPolicy(Checkpoint.load(path))
