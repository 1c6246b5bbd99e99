"""What all our environments share: the layout of observations and of `info`."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from safegym_cbf.envs.arena import SYSTEM, Arena

DT = 0.01
METADATA: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": round(1 / DT)}
_LARGEST = float(np.finfo(np.float32).max) / 4


def observation_space() -> Box:
    """Position, velocity, and the reference's position, velocity and acceleration, in SI units."""
    return Box(-_LARGEST, _LARGEST, (15,), np.float32)


def safety_defaults(arena: Arena, **settings: Any) -> dict[str, Any]:
    """What a `SafetyFilter` takes from the environment unless it is told otherwise."""
    return {"system": SYSTEM, "barriers": arena.barriers, "dt": DT, **settings}


def describe(
    arena: Arena, t: np.ndarray, true: np.ndarray, measured: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Observations and `info`, as rows. Only `h` and `cost` come from the true state."""
    h, cost = arena.measure(t, true)
    info = {"h": h, "cost": cost, "state": measured.copy(), "t": t.copy()}
    return np.concatenate([measured, reference], axis=1, dtype=np.float32), info


def first_row(info: dict[str, np.ndarray]) -> dict[str, Any]:
    """A single environment's `info`, from rows."""
    return {key: value[0] if value.ndim > 1 else value.item(0) for key, value in info.items()}
