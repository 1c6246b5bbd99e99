"""A top view of an environment."""

import time
from collections import deque
from typing import Any

import numpy as np

from safegym_cbf.envs.arena import Arena
from safegym_cbf.envs.interface import METADATA
from safegym_cbf.errors import InvalidInputError

_PIXELS = 384
_FREE, _FORBIDDEN = (250, 250, 250), (175, 180, 188)
_TRAIL, _REFERENCE, _ROBOT, _UNSAFE = (140, 185, 225), (230, 160, 0), (0, 90, 170), (210, 30, 30)
_REDRAW_PERIOD = 1 / 20


class TopView:
    """Draws the robot, its trail and its reference over the obstacles at the robot's height."""

    def __init__(self, arena: Arena, mode: str | None) -> None:
        if mode not in (None, *METADATA["render_modes"]):
            raise InvalidInputError(
                f"render_mode must be None, 'rgb_array' or 'human', not {mode!r}."
            )
        self._arena, self._mode = arena, mode
        self._trail: deque[np.ndarray] = deque(maxlen=600)
        self._window: Any = None
        self._shown_at = self._due = 0.0

    def follow(self, t: float, state: np.ndarray, reference: np.ndarray) -> None:
        """Note where things are after a reset or a step. In human mode, show it in real time."""
        if self._mode is None:
            return
        if t == 0:
            self._trail.clear()
            self._due = time.monotonic()
        self._scene = t, state.copy(), reference[:2].copy()
        self._trail.append(state[:2].copy())
        if self._mode == "human":
            time.sleep(min(max(self._due + t - time.monotonic(), 0), _REDRAW_PERIOD))
            if time.monotonic() - self._shown_at >= _REDRAW_PERIOD:
                self._show()

    def render(self) -> np.ndarray | None:
        """The picture in "rgb_array" mode; otherwise None."""
        return self._draw() if self._mode == "rgb_array" else None

    def _draw(self) -> np.ndarray:
        t, state, reference = self._scene
        forbidden, (low, high) = self._arena.forbidden_map(t, state[2], _PIXELS)
        image = np.array([_FREE, _FORBIDDEN], np.uint8)[forbidden.astype(int)]
        robot = _UNSAFE if self._arena.measure(t, state[None])[1][0] else _ROBOT
        for points, radius, color in (
            (self._trail, 1, _TRAIL),
            ([reference], 4, _REFERENCE),
            ([state[:2]], 6, robot),
        ):
            disc = (
                np.argwhere(
                    np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]) <= radius
                )
                - radius
            )
            centers = np.rint((np.array(points) - low) / (high - low) * (_PIXELS - 1))
            pixels = (centers[:, None] + disc).reshape(-1, 2)
            columns, rows = pixels[((pixels >= 0) & (pixels < _PIXELS)).all(axis=1)].astype(int).T
            image[rows, columns] = color
        return image[::-1].copy()

    def _show(self) -> None:
        from matplotlib import pyplot  # opens a display

        if self._window is None:
            figure = pyplot.figure(figsize=(5, 5))
            self._window = figure.add_axes((0, 0, 1, 1), frameon=False).imshow(self._draw())
            if figure.canvas.required_interactive_framework:
                figure.show()
        self._window.set_data(self._draw())
        self._window.figure.canvas.draw_idle()
        self._window.figure.canvas.flush_events()
        self._shown_at = time.monotonic()

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window.figure)
            self._window = None
