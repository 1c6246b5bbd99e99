"""The wrapper that writes a log."""

import os
import warnings
import weakref
from pathlib import Path
from typing import Any

import gymnasium as gym

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import PathLike
from safegym_cbf.logs.claim import claim, claim_beside
from safegym_cbf.logs.rows import Rows, filter_in


class RecordLog(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Writes each step of a filtered environment, or of one of ours, to a CSV file.

    Put it right outside the filter.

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
        if not (hasattr(env.unwrapped, "arena") or filter_in(env)):
            raise InvalidInputError(
                "RecordLog needs one of safegym_cbf's environments, or a SafetyFilter underneath."
            )
        self.path, self._overwrites = Path(path).absolute(), overwrite
        self._rows = Rows(env.unwrapped, filter_in(env))
        # At exit this runs after handlers that came later, so a drone has landed, with its reason.
        self._finish = weakref.finalize(self, self._rows.finish)
        if overwrite and (file := claim(self.path, None)):
            self._rows.start(file)

    def _open(self) -> None:
        file = claim(self.path, None if self._overwrites else len(self._rows.header.encode()))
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
        self._rows.write(None)
        observation, info = self.env.reset(seed=seed, options=options)
        self._rows.episode += 1
        self._rows.hold(info)
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Step, and log the state before it with the action that the plant got."""
        if self._rows.file is None:  # the environment was reset before it was wrapped
            self._open()
        result: Any = self.env.step(action)
        *_, terminated, truncated, info = result
        self._rows.write(info)
        if terminated or truncated:
            self._rows.write(None)
        return result

    def close(self) -> None:
        """Close the environment first, which lands a drone, then the file."""
        try:
            self.env.close()
        finally:
            self._finish()
