"""Training checkpoints: one zip file, from which loading runs no code. See docs/formats.md."""

import json
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from safegym_cbf.agents.checkpoint_limits import fault_in_manifest, fault_in_policy
from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.files import PathLike, replacing

FORMAT, VERSION = "safegym-cbf-checkpoint", 1
FILE_NAME = "checkpoint.zip"
# We store members as they are. Packed again by a user, they shrink far less than this.
_MOST_PACKING, _ANY_SIZE = 100, 2**26  # a ratio, and the bytes that are unpacked whatever it is


def damaged(path: PathLike, fault: str) -> InvalidInputError:
    """The error for a checkpoint whose content cannot be right."""
    return InvalidInputError(
        f"{path} is damaged: {fault}. Copy it again, or train anew in another folder."
    )


def _read_members(file: Path) -> tuple[dict[str, Any], Any]:
    """The manifest, and the other members if it is of our version."""
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > max(_ANY_SIZE, _MOST_PACKING * file.stat().st_size):
            raise ValueError(f"it would unpack to {size:,} bytes")
        manifest = json.loads(archive.read("manifest.json"))
        if manifest["format"] != FORMAT:
            raise ValueError(f"its format is not {FORMAT}")
        if manifest["version"] != VERSION:
            return manifest, None
        policy = safetensors.numpy.load(archive.read("policy.safetensors"))
        return manifest, (policy, archive.read("filter.safetensors"), archive.read("training.pt"))


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A training run, frozen.

    Attributes:
        manifest: the settings, the counts and the learning curve.
        policy: the actor's layers, the normalisation of observations and the action's bounds.
        filter: a model file's content; empty if there was no filter.
        training: what only resuming needs, as `torch.save` wrote it.
        source: the file that it was read from.
    """

    manifest: dict[str, Any]
    policy: dict[str, np.ndarray]
    filter: bytes
    training: bytes
    source: str = ""

    def save(self, path: PathLike) -> None:
        """Write the file atomically."""
        arrays = {name: np.ascontiguousarray(array) for name, array in self.policy.items()}
        with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            archive.writestr(
                "manifest.json", json.dumps(self.manifest | {"format": FORMAT, "version": VERSION})
            )
            archive.writestr("policy.safetensors", safetensors.numpy.save(arrays))
            archive.writestr("filter.safetensors", self.filter)
            archive.writestr("training.pt", self.training)

    @classmethod
    def load(cls, path: PathLike) -> "Checkpoint":
        """Read a checkpoint, given as its file or as the folder of its run."""
        file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
        try:
            manifest, members = _read_members(file)
        except Exception as error:  # each decoder has errors of its own, which vary by version
            raise InvalidInputError(
                f"{file} is missing, truncated or not a checkpoint from `safegym-cbf train` "
                f"({error}). Copy it again, or train anew in another folder. To run a plain "
                "Stable-Baselines3 file, load it and pass it to safegym_cbf.evaluation.run."
            ) from error
        if members is None:
            raise InvalidInputError(
                f"{file} has format version {manifest['version']}, but this release reads "
                f"{VERSION}. Upgrade safegym-cbf."
            )
        policy, model, training = members
        if fault := fault_in_manifest(manifest) or fault_in_policy(policy):
            raise damaged(file, fault)
        return cls(manifest, policy, model, training, str(file))

    @contextmanager
    def filter_file(self) -> Iterator[Path | None]:
        """Lend the filter's state as a file for `model=`. Errors in it name the checkpoint."""
        with tempfile.TemporaryDirectory() as folder:
            path = self.extract_filter(folder)
            try:
                yield path
            except InvalidInputError as error:
                if path is None or str(path) not in str(error):
                    raise
                message = str(error).replace(str(path), f"{path.name} in {self.source}")
                raise InvalidInputError(message) from error

    def warn_of_unused_filter(self, here: str) -> None:
        """Say that the policy runs with a filter that starts afresh, if one was saved."""
        if self.filter:
            settings = self.manifest["settings"]
            warnings.warn(
                f"The filter in {self.source} goes unused: it is from {settings['env']} with the "
                f"method {settings['method']}, and this run is of {here}.",
                SafetyWarning,
                stacklevel=3,
            )

    def extract_filter(self, folder: PathLike) -> Path | None:
        """Write the filter's learned state into `folder`, as a file for `model=`."""
        if not self.filter:
            return None
        path = Path(folder) / "filter.safetensors"
        with replacing(path) as scratch:
            scratch.write_bytes(self.filter)
        return path
