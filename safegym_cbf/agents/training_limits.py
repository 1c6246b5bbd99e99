"""What the state for resuming may hold, judged by a new model with the same settings."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import numpy as np
import torch

from safegym_cbf.agents.checkpoint_limits import WEIGHT, without_overflow
from safegym_cbf.safety.model_files.arrays import (
    ANY,
    COUNT,
    NOT_NEGATIVE,
    POSITIVE,
    Span,
    find_fault,
)

_EXPONENT = 88.0  # the largest whose power of e is a float32
_FLAG = Span(0, 1, is_whole=True)
_SPANS = {
    "log_std": Span(-_EXPONENT, _EXPONENT),
    "entropy": Span(WEIGHT.low, _EXPONENT),
    "step": COUNT,
    "exp_avg": ANY,
    "exp_avg_sq": NOT_NEGATIVE,
    "mean": ANY,
    "var": NOT_NEGATIVE,
    "count": POSITIVE,
    "observations": ANY,
    "next_observations": ANY,
    "actions": Span(-1.0, 1.0),
    "rewards": ANY,
    "dones": _FLAG,
    "timeouts": _FLAG,
}


def _entry(state: Any, *keys: Any, kind: type = dict) -> Any:
    for key in keys:
        state = state.get(key) if isinstance(state, dict) else None
    if not isinstance(state, kind):
        raise ValueError(f"{'/'.join(map(str, keys))} is missing, or is no {kind.__name__}")
    return state


def _check_tensor(state: Any, *keys: Any, shape: Sequence[int]) -> None:
    label, tensor = "/".join(map(str, keys)), _entry(state, *keys, kind=torch.Tensor)
    try:
        array = tensor.detach().numpy()
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"{label} is no plain array of numbers") from error
    if keys[-1] == "var":  # the mean comes before it, and has been checked
        array = without_overflow(array, _entry(state, *keys[:-1])["mean"].detach().numpy())
    if fault := find_fault(label, array, tuple(shape), _SPANS.get(keys[-1], WEIGHT)):
        raise ValueError(fault)


def _check_optimiser(state: Any, name: str, optimiser: Any) -> None:
    weights = dict(enumerate(each for group in optimiser.param_groups for each in group["params"]))
    for index in _entry(state, "parameters", name, "state"):
        if index not in weights:
            raise ValueError(f"{name} has moments for weights that the model lacks")
        shape = weights[index].shape
        for key, wanted in (("step", ()), ("exp_avg", shape), ("exp_avg_sq", shape)):
            _check_tensor(state, "parameters", name, "state", index, key, shape=wanted)


def _check_replay(state: Any, replay: Any, names: Sequence[str]) -> None:
    position = _entry(state, "replay_position", kind=int)
    if not 0 <= position < replay.buffer_size:
        raise ValueError(f"replay_position is not from 0 to {replay.buffer_size - 1}")
    first = _entry(state, "replay", names[0], kind=torch.Tensor)
    rows = replay.buffer_size if first.shape[:1] == (replay.buffer_size,) else position
    for name in names:
        _check_tensor(state, "replay", name, shape=(rows, *getattr(replay, name).shape[1:]))


def check_training(state: Any, model: Any, replay_arrays: Sequence[str]) -> None:
    """Raise a ValueError, with half a sentence, unless `model` can go on from `state`."""
    for name, fresh in model.get_parameters().items():
        if "param_groups" in fresh:
            _check_optimiser(state, name, attrgetter(name)(model))
            continue
        if _entry(state, "parameters", name).keys() != fresh.keys():
            raise ValueError(f"{name} has other layers than the model")
        for key, weights in fresh.items():
            _check_tensor(state, "parameters", name, key, shape=weights.shape)
    normalizer = model.get_vec_normalize_env()
    for name, running in (("observations", normalizer.obs_rms), ("returns", normalizer.ret_rms)):
        for key, value in vars(running).items():
            _check_tensor(state, "statistics", name, key, shape=np.shape(value))
    if replay := getattr(model, "replay_buffer", None):
        _check_tensor(state, "entropy", shape=model.log_ent_coef.shape)
        _check_replay(state, replay, replay_arrays)
