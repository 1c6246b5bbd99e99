"""Saved models: safetensors files, so loading one runs no code. docs/formats.md has the layout."""

from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import PathLike, replacing
from safegym_cbf.learning.network import FORGETTING, Network
from safegym_cbf.model.dynamics import Model

FORMAT, VERSION = "safegym-cbf-model", 1


@dataclass(frozen=True, eq=False)
class SavedModel:
    """The networks, oldest first, and whatever else a running filter had learned."""

    members: tuple[Network, ...]
    state: dict[str, np.ndarray] = field(default_factory=dict)


def save_model(path: PathLike, system: Model, model: SavedModel) -> None:
    """Write the file atomically."""
    tensors = {f"state.{name}": array for name, array in model.state.items()}
    for index, member in enumerate(model.members):
        tensors |= {f"network.{index}.{name}": array for name, array in vars(member).items()}
    metadata = {
        "format": FORMAT,
        "version": str(VERSION),
        "system": system.name,
        "equations": system.equations,
        "networks": str(len(model.members)),
    }
    contiguous = {name: np.ascontiguousarray(array) for name, array in tensors.items()}
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(contiguous, metadata))


def load_model(path: PathLike, system: Model) -> SavedModel:
    """Read a model, refusing one that is damaged or was learned for another system."""
    if not Path(path).is_file():
        raise InvalidInputError(f"There is no model file {path}. `safegym-cbf fit` writes one.")
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError, TypeError) as error:
        raise InvalidInputError(
            f"{path} is truncated or is not a safetensors file ({error}). Copy or fit it again."
        ) from error
    if metadata.get("format") != FORMAT:
        raise InvalidInputError(f"{path} is not a safegym-cbf model. `safegym-cbf fit` writes one.")
    if metadata.get("version") != str(VERSION):
        raise InvalidInputError(
            f"{path} has format version {metadata.get('version')}, but this release reads "
            f"{VERSION}. Upgrade safegym-cbf."
        )
    if metadata.get("equations") != system.equations:
        raise InvalidInputError(
            f"{path} was learned for {metadata.get('system')}, whose equations differ from those "
            f"of {system}. A residual corrects one nominal model only: fit one for this system."
        )
    try:
        members = tuple(
            Network(*(tensors[f"network.{index}.{part.name}"] for part in fields(Network)))
            for index in range(int(metadata["networks"]))
        )
        is_sound = len(members) <= len(FORGETTING) and all(
            member(np.zeros(system.n_states)).shape == (system.n_states,) for member in members
        )
    except (KeyError, ValueError):
        is_sound = False
    if not (is_sound and all(np.isfinite(tensor).all() for tensor in tensors.values())):
        raise InvalidInputError(f"{path} has missing or non-finite weights. Copy or fit it again.")
    state = {name[6:]: tensor for name, tensor in tensors.items() if name.startswith("state.")}
    return SavedModel(members, state)
