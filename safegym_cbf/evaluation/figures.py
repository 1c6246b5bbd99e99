"""What all our figures share. Pyplot is not used, so no global state is touched."""

from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from safegym_cbf.envs.arena import Arena
from safegym_cbf.envs.drone_task import drone_arena
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import PathLike, replacing
from safegym_cbf.logs.text import one_line

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


def literal(text: str) -> str:
    """A user's text, as Matplotlib will show it unchanged."""
    # A leading underscore would hide it from legends.
    return "\u200b" + one_line(text).replace("$", r"\$")


def arena_of(env_id: str) -> Arena | None:
    """The default obstacles of one of our ids. Any other id, from any file, is never loaded."""
    spec = gym.registry.get(env_id)
    if spec is None or not str(spec.entry_point).startswith("safegym_cbf."):
        return None
    plant: Any = None if env_id.startswith("Crazyflie") else gym.make(env_id).unwrapped
    return plant.arena if plant else drone_arena()


def draw_top_view(axes: Axes, arena: Arena | None, height: float, paths: np.ndarray) -> None:
    """Shade what is forbidden at one height, and frame the view on `paths`, rows of (x, y)."""
    if arena is not None:
        forbidden, corners = arena.forbidden_map(0.0, height, 900)
        axes.contourf(
            forbidden, levels=[0.5, 2], colors=["#d9dce1"], extent=corners.T.ravel(), zorder=0
        )
    low, high = np.nanmin(paths, axis=0), np.nanmax(paths, axis=0)
    limits = (low + high)[:, None] / 2 + 0.56 * max(*(high - low), 1e-3) * np.array([-1, 1])
    axes.set(xlim=limits[0], ylim=limits[1], aspect="equal", xlabel="x [m]", ylabel="y [m]")


def save(figure: Figure, path: PathLike) -> None:
    """Write the figure atomically, in the format that the name says."""
    with replacing(path) as scratch:
        if scratch.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise InvalidInputError(
                f"Cannot write a figure as {path}; end the name in .png, .pdf or .svg."
            )
        figure.savefig(scratch, dpi=110)
