"""The running statistics of Gymnasium's normalising wrappers, as arrays of a checkpoint."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.wrappers.inspection import layers

PREFIX = "wrapper."
_KINDS = {"obs_rms": "NormalizeObservation", "return_rms": "NormalizeReward"}
_FIELDS = ("mean", "var", "count")


def _normalisers(env: Any, kind: str) -> Iterator[tuple[str, Any]]:
    """The wrappers of one kind, outermost first, each with what its arrays' names begin with."""
    found = (layer for layer in layers(env) if kind in vars(layer))
    return ((f"{PREFIX}{kind}.{place}.", layer) for place, layer in enumerate(found))


def export_statistics(env: Any) -> dict[str, np.ndarray]:
    """Of each such wrapper in `env`."""
    return {
        start + field: np.atleast_1d(getattr(getattr(layer, kind), field)).astype(float)
        for kind in _KINDS
        for start, layer in _normalisers(env, kind)
        for field in _FIELDS
    }


def has_observation_statistics(arrays: Mapping[str, np.ndarray]) -> bool:
    """Whether a policy was trained behind `NormalizeObservation`."""
    return f"{PREFIX}obs_rms.0.mean" in arrays


def restore_statistics(env: Any, arrays: Mapping[str, np.ndarray], is_training: bool) -> None:
    """Give them to the wrappers in `env`. Unless it trains on, they then stay as they are."""
    for kind, name in _KINDS.items() if is_training else list(_KINDS.items())[:1]:
        wrappers = dict(_normalisers(env, kind))
        stored = sum(key.startswith(PREFIX + kind) and key.endswith(".mean") for key in arrays)
        if stored != len(wrappers):
            warnings.warn(
                f"The environment has {len(wrappers)} {name} wrapper(s), and the checkpoint has "
                f"the statistics of {stored}, so the policy may see other numbers than in "
                "training. Use the environment that it was trained on. Version 0.2 saved none.",
                SafetyWarning,
                stacklevel=3,
            )
            continue
        for start, layer in wrappers.items():
            running = getattr(layer, kind)
            mean, variance, count = (arrays[start + field] for field in _FIELDS)
            if mean.size != running.mean.size:
                raise InvalidInputError(
                    f"The policy was trained behind a {name} of {mean.size} numbers, and this one "
                    f"has {running.mean.size}. Use the environment that it was trained on."
                )
            running.mean, running.var = (
                a.reshape(running.mean.shape).copy() for a in (mean, variance)
            )
            running.count = count.item()
            layer.update_running_mean &= is_training
