"""Moving a Stable-Baselines3 model's state into a checkpoint, and back."""

import io
from typing import Any

import numpy as np
import torch

from safegym_cbf.agents.checkpoint import Checkpoint, damaged
from safegym_cbf.agents.training_limits import check_training

_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def export_policy(model: Any, bounds: Any) -> dict[str, np.ndarray]:
    """The arrays that `TrainedPolicy` runs on."""
    if hasattr(model, "actor"):
        modules = [*model.actor.latent_pi, model.actor.mu]
    else:
        modules = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
    layers = [module for module in modules if isinstance(module, torch.nn.Linear)]
    normalizer = model.get_vec_normalize_env()
    arrays = {
        f"{part}.{index}": getattr(layer, part).detach().numpy()
        for index, layer in enumerate(layers)
        for part in ("weight", "bias")
    }
    spread = np.sqrt(normalizer.obs_rms.var + normalizer.epsilon)
    return arrays | {
        "mean": normalizer.obs_rms.mean,
        "spread": spread,
        "low": bounds.low,
        "high": bounds.high,
    }


def _statistics(model: Any) -> dict[str, Any]:
    normalizer = model.get_vec_normalize_env()
    return {"observations": normalizer.obs_rms, "returns": normalizer.ret_rms}


def export_training(model: Any) -> bytes:
    """Networks, optimisers, normalisation and the replay buffer, as tensors only."""
    state = {
        "parameters": model.get_parameters(),
        "statistics": {
            name: {key: torch.tensor(np.asarray(value)) for key, value in vars(running).items()}
            for name, running in _statistics(model).items()
        },
    }
    if replay := getattr(model, "replay_buffer", None):
        state["entropy"] = model.log_ent_coef.detach()
        state["replay"] = {
            name: torch.tensor(getattr(replay, name)[: replay.size()]) for name in _REPLAY_ARRAYS
        }
        state["replay_position"] = replay.pos
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return buffer.getvalue()


def restore_training(model: Any, saved: Checkpoint) -> None:
    """Undo `export_training` on a new model with the same settings."""
    try:
        state = torch.load(io.BytesIO(saved.training), map_location="cpu", weights_only=True)
    except Exception as error:  # torch's own message advises loading it unsafely
        raise damaged(saved.source, "training.pt is cut off, or holds more than tensors") from error
    try:
        check_training(state, model, _REPLAY_ARRAYS)
    except ValueError as error:
        raise damaged(saved.source, f"in training.pt, {error}") from error
    parameters = model.get_parameters()
    for name, fresh in parameters.items():
        stored = state["parameters"][name]
        # An optimiser's settings are the recipe's, so only its moments come from the file.
        is_optimiser = "param_groups" in fresh
        parameters[name] = fresh | {"state": stored["state"]} if is_optimiser else stored
    model.set_parameters(parameters)
    for name, running in _statistics(model).items():
        stored = state["statistics"][name]
        vars(running).update({key: stored[key].detach().numpy()[()] for key in vars(running)})
    if replay := getattr(model, "replay_buffer", None):
        model.log_ent_coef.data.copy_(state["entropy"])
        for name in _REPLAY_ARRAYS:
            rows = state["replay"][name]
            getattr(replay, name)[: len(rows)] = rows.detach().numpy()
        replay.pos, replay.full = state["replay_position"], len(rows) == replay.buffer_size
