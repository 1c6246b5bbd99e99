"""Writing logs. docs/formats.md describes the format."""

import os
import warnings
import weakref
from pathlib import Path
from typing import Any, TextIO

import gymnasium as gym
import numpy as np

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import PathLike
from safegym_cbf.logs.claim import claim, claim_beside, release
from safegym_cbf.logs.text import as_text, csv_line

LOG_VERSION = 1


def numbered(prefix: str, count: int) -> list[str]:
    """The names of a vector's columns: x0, x1, …"""
    return [f"{prefix}{index}" for index in range(count)]


_HEADER = csv_line(
    [
        *("t", *numbered("x", 6), *numbered("u", 3), "episode", "h", "status", "margin"),
        *(*numbered("dhat", 6), *numbered("d", 6), "event", "env", "log_version"),
    ]
)


class RecordLog(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Writes each step of one of our environments to a CSV file. Put it outside the filter.

    Every row is handed to the system at once, so the log is whole however the program ends.
    If `path` is not to be had at the first reset, the log goes to NAME-2.csv, NAME-3.csv, …

    Args:
        overwrite: replace a finished log at `path`. One that is being written is never replaced.
            A copy made by `gym.make(env.spec)` has False.

    Attributes:
        path: where the log is, from the first reset on.
    """

    def __init__(self, env: gym.Env, path: PathLike, overwrite: bool = True) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, path=os.fspath(path), overwrite=False)
        gym.Wrapper.__init__(self, env)
        if not hasattr(env.unwrapped, "arena"):
            raise InvalidInputError(
                "RecordLog needs one of safegym_cbf's environments; see docs/formats.md."
            )
        self.path, self._overwrites = Path(path).absolute(), overwrite
        self._rows = _Rows(env.unwrapped)
        # At exit this runs after handlers that came later, so a drone has landed, with its reason.
        self._finish = weakref.finalize(self, self._rows.finish)
        if overwrite and (file := claim(self.path, None)):
            self._rows.start(file)

    def _open(self) -> None:
        file = claim(self.path, None if self._overwrites else len(_HEADER))
        self._rows.start(file := file or claim_beside(self.path))
        wanted, self.path = self.path, Path(file.name)
        if self._overwrites and self.path != wanted:
            message = f"Another RecordLog is writing {wanted}, so this one writes {self.path}."
            warnings.warn(message, stacklevel=3)

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Close the last episode with its final state, and start the next."""
        if self._rows.file is None:
            self._open()
        self._rows.write(None, {})
        observation, info = self.env.reset(seed=seed, options=options)
        self._rows.episode += 1
        self._rows.hold(info)
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Step, and log the state before it with the action that the plant got."""
        if self._rows.file is None:  # the environment was reset before it was wrapped
            self._open()
        result = self.env.step(action)
        info, rows = result[-1], self._rows
        applied = None if info.get("overridden") else rows.plant.last_action
        rows.write(applied, info.get("safety", {}))
        rows.hold(info)
        if result[2] or result[3]:
            rows.write(None, {})
        return result

    def close(self) -> None:
        """Close the environment first, which lands a drone, then the file."""
        try:
            self.env.close()
        finally:
            self._finish()


class _Rows:
    """A log's file, and the row that waits for its action. It outlives a dropped `RecordLog`."""

    def __init__(self, plant: Any) -> None:
        self.plant, self.episode = plant, -1
        self.file: TextIO | None = None
        self._first_row = [as_text(plant.spec.id) if plant.spec else "", LOG_VERSION]
        self._pending: tuple[dict[str, Any], list[Any]] | None = None
        self._process = os.getpid()

    def start(self, file: TextIO) -> None:
        self.file, self._process = file, os.getpid()
        file.write(_HEADER)

    def hold(self, info: dict[str, Any]) -> None:
        residual = getattr(self.plant, "true_residual", None)
        self._pending = info, [""] * 6 if residual is None else _rounded(residual)

    def write(self, action: np.ndarray | None, safety: dict[str, Any]) -> None:
        if self._pending is None or self.file is None:
            return
        (info, residual), self._pending = self._pending, None
        row = [
            round(info["t"], 9),
            *info["state"].tolist(),
            *([""] * 3 if action is None else action.tolist()),
        ]
        row += [self.episode, *_rounded([info["h"]]), as_text(str(safety.get("status", "")))]
        row += (
            _rounded([safety["margin"], *safety["residual"]]) if "residual" in safety else [""] * 7
        )
        event = as_text(info.get("guard") or "")
        self.file.write(csv_line([*row, *residual, event, *self._first_row]))
        self._first_row = ["", ""]

    def finish(self) -> None:
        if self.file is None or self._process != os.getpid():  # a fork leaves it to its parent
            return
        if self._pending and (reason := getattr(self.plant, "guard", "")):
            self._pending = self._pending[0] | {"guard": reason}, self._pending[1]
        try:
            self.write(None, {})
        finally:
            release(self.file)


def _rounded(values: Any) -> list[str]:
    return [f"{value:.6g}" for value in values]
