"""Saved models: safetensors files, so loading one runs no code. docs/formats.md has the layout."""

from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import PathLike, replacing
from safegym_cbf.learning.greedy_round import Fitted
from safegym_cbf.learning.network import FORGETTING, Network
from safegym_cbf.learning.segments import Segments
from safegym_cbf.model.dynamics import Model
from safegym_cbf.safety.model_files.arrays import Span, find_fault
from safegym_cbf.safety.model_files.units import fault_in_units, read_units, tensors_of

FORMAT, VERSION = "safegym-cbf-model", 2
_WIDEST = 100_000  # hidden units; fitting that many takes a matrix of 80 GB
_LARGEST_WEIGHT = 1e150  # so that a product of two is still a number


@dataclass(frozen=True, eq=False)
class SavedModel:
    """The networks, oldest first, and whatever else a running filter had learned."""

    members: tuple[Network, ...]
    state: dict[str, np.ndarray] = field(default_factory=dict)
    source: str = ""  # the file that it was read from
    fitted: Fitted | None = None
    segments: Segments | None = None
    version: int = VERSION  # of `state`


def damaged(path: PathLike, fault: str) -> InvalidInputError:
    """The error for a model file whose content cannot be right."""
    return InvalidInputError(f"{path} is damaged: {fault}. Copy or fit it again.")


def save_model(path: PathLike, system: Model, model: SavedModel) -> None:
    """Write the file atomically."""
    tensors = {f"state.{name}": array for name, array in model.state.items()}
    tensors |= tensors_of(model.fitted, model.segments)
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
    """Read a model, refusing one that is damaged or was learned for another system.

    The state is checked where it is taken over, in `safety/model_files/calibration.py`.
    """
    if not Path(path).is_file():
        raise InvalidInputError(f"There is no model file {path}. `safegym-cbf fit` writes one.")
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError, TypeError, ValueError, AttributeError) as error:
        raise InvalidInputError(
            f"{path} is truncated or is not a safetensors file ({error}). Copy or fit it again."
        ) from error
    if metadata.get("format") != FORMAT:
        raise InvalidInputError(f"{path} is not a safegym-cbf model. `safegym-cbf fit` writes one.")
    if metadata.get("version") not in [str(known + 1) for known in range(VERSION)]:
        raise InvalidInputError(
            f"{path} has format version {metadata.get('version')}, but this release reads "
            f"up to {VERSION}. Upgrade safegym-cbf."
        )
    if not system.has_equations(metadata.get("equations", "")):
        raise InvalidInputError(
            f"{path} was learned for {metadata.get('system')}, whose equations differ from those "
            f"of {system}. A residual corrects one nominal model only: fit one for this system."
        )
    stated = metadata.get("networks")
    if stated not in [str(count) for count in range(len(FORGETTING) + 1)]:
        raise damaged(path, f"it claims {stated} networks, and a model has up to {len(FORGETTING)}")
    members = tuple(
        _take_network(path, tensors, f"network.{index}", system.n_states)
        for index in range(int(stated))
    )
    if spare := [name for name in tensors if name.startswith("network.")]:
        raise damaged(path, f"it claims {stated} network(s), but also holds {spare[0]}")
    state = {name[6:]: tensor for name, tensor in tensors.items() if name.startswith("state.")}
    if fault := fault_in_units(tensors, system.n_states, system.n_inputs):
        raise damaged(path, fault)
    learned = read_units(tensors, system.n_states, system.n_inputs)
    return SavedModel(members, state, str(path), *learned, int(metadata["version"]))


def _take_network(path: PathLike, tensors: dict[str, np.ndarray], prefix: str, n: int) -> Network:
    """Remove one network's weights from `tensors`, and check them."""
    width = np.size(tensors.get(f"{prefix}.hidden_bias", ()))
    if width > _WIDEST:
        raise damaged(path, f"{prefix} has {width:,} hidden units, and the most is {_WIDEST:,}")
    names = [f"{prefix}.{part.name}" for part in fields(Network)]
    if missing := [name for name in names if name not in tensors]:
        raise damaged(path, f"the weights {missing[0]} are missing")
    for name, shape in zip(names, ((width, n), (width,), (n, width), (n,)), strict=True):
        if fault := find_fault(name, tensors[name], shape, Span(-_LARGEST_WEIGHT, _LARGEST_WEIGHT)):
            raise damaged(path, fault)
    return Network(*(tensors.pop(name).astype(float) for name in names))
