"""Training checkpoints: one zip file, from which loading runs no code. See docs/formats.md."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import PathLike, replacing

FORMAT, VERSION = "safegym-cbf-checkpoint", 1
FILE_NAME = "checkpoint.zip"


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A training run, frozen.

    Attributes:
        manifest: the settings, the counts and the learning curve.
        policy: the actor's layers, the normalisation of observations and the action's bounds.
        filter: a model file's content; empty if there was no filter.
        training: what only resuming needs, as `torch.save` wrote it.
    """

    manifest: dict[str, Any]
    policy: dict[str, np.ndarray]
    filter: bytes
    training: bytes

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
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read("manifest.json"))
                version = manifest["version"] if manifest["format"] == FORMAT else None
                if version == VERSION:
                    policy = safetensors.numpy.load(archive.read("policy.safetensors"))
                    return cls(
                        manifest,
                        policy,
                        archive.read("filter.safetensors"),
                        archive.read("training.pt"),
                    )
        except (
            OSError,
            KeyError,
            TypeError,
            ValueError,
            zipfile.BadZipFile,
            safetensors.SafetensorError,
        ) as error:
            raise InvalidInputError(
                f"{file} is missing, "
                f"truncated or not a checkpoint from `safegym-cbf train` ({error})."
            ) from error
        raise InvalidInputError(
            f"{file} has format version {version}, but this release reads {VERSION}. "
            "Upgrade safegym-cbf."
        )

    def extract_filter(self, folder: PathLike) -> Path | None:
        """Write the filter's learned state into `folder`, as a file for `model=`."""
        if not self.filter:
            return None
        path = Path(folder) / "filter.safetensors"
        with replacing(path) as scratch:
            scratch.write_bytes(self.filter)
        return path
