"""Writing logs. docs/formats.md describes the format."""

import atexit
import csv
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import PathLike

LOG_VERSION = 1


def as_text(value: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value


def numbered(prefix: str, count: int) -> list[str]:
    """The names of a vector's columns: x0, x1, …"""
    return [f"{prefix}{index}" for index in range(count)]


class RecordLog(gym.Wrapper):
    """Writes each step of one of our environments to a CSV file. Put it outside the filter.

    Every row is handed to the system at once, so the log is whole however the program ends.
    """

    def __init__(self, env: gym.Env, path: PathLike) -> None:
        super().__init__(env)
        if not hasattr(env.unwrapped, "arena"):
            raise InvalidInputError(
                "RecordLog needs one of safegym_cbf's environments; see docs/formats.md."
            )
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        self._file = Path(path).open("w", encoding="utf-8", newline="", buffering=1)  # noqa: SIM115
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._writer.writerow(
            [
                "t",
                *numbered("x", 6),
                *numbered("u", 3),
                "episode",
                "h",
                "status",
                "margin",
                *numbered("dhat", 6),
                *numbered("d", 6),
                "event",
                "env",
                "log_version",
            ]
        )
        spec = env.unwrapped.spec
        self._first_row = [as_text(spec.id) if spec else "", LOG_VERSION]
        self._episode = -1
        # Handlers run last to first, so a drone has landed, and has its reason, before this one.
        atexit.register(self._finish)
        self._pending: tuple[dict[str, Any], list[Any]] | None = None

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Close the last episode with its final state, and start the next."""
        self._write(None, {})
        observation, info = self.env.reset(seed=seed, options=options)
        self._episode += 1
        self._hold(info)
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Step, and log the state before it with the action that the plant got."""
        result = self.env.step(action)
        info, plant = result[-1], self.unwrapped
        self._write(None if info.get("overridden") else plant.last_action, info.get("safety", {}))  # type: ignore[attr-defined]
        self._hold(info)
        if result[2] or result[3]:
            self._write(None, {})
        return result

    def _hold(self, info: dict[str, Any]) -> None:
        residual = getattr(self.unwrapped, "true_residual", None)
        self._pending = info, [""] * 6 if residual is None else _rounded(residual)

    def _write(self, action: np.ndarray | None, safety: dict[str, Any]) -> None:
        if self._pending is None:
            return
        (info, residual), self._pending = self._pending, None
        row = [
            round(info["t"], 9),
            *info["state"].tolist(),
            *([""] * 3 if action is None else action.tolist()),
        ]
        row += [self._episode, *_rounded([info["h"]]), safety.get("status", "")]
        row += (
            _rounded([safety["margin"], *safety["residual"]]) if "residual" in safety else [""] * 7
        )
        self._writer.writerow([*row, *residual, as_text(info.get("guard") or ""), *self._first_row])
        self._first_row = ["", ""]

    def close(self) -> None:
        """Close the environment first, which lands a drone, then the file."""
        try:
            self.env.close()
        finally:
            self._finish()

    def _finish(self) -> None:
        atexit.unregister(self._finish)
        if self._pending and (reason := getattr(self.unwrapped, "guard", "")):
            self._pending = self._pending[0] | {"guard": reason}, self._pending[1]
        self._write(None, {})
        self._file.close()


def _rounded(values: Any) -> list[str]:
    return [f"{value:.6g}" for value in values]
