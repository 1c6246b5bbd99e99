"""The paper's flight, as both Crazyflie environments set it up."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from safegym_cbf.envs.arena import Arena
from safegym_cbf.envs.tracking import Tracking
from safegym_cbf.model.barriers import Barrier
from safegym_cbf.model.shapes import Fence, Sphere

CENTER = np.array([0.0, 0.0, 0.7])
START = np.array([1.4, 0.0, 0.7])


def drone_arena(obstacles: Sequence[Barrier] | None = None, fence: Fence | None = None) -> Arena:
    """By default, a 1 m sphere about the circle's centre, in a room with a floor and a ceiling."""
    default_fence = Fence([-2.0, -2.0, 0.25], [2.0, 2.0, 1.6])
    return Arena([Sphere(CENTER, 1.0)] if obstacles is None else obstacles, fence or default_fence)


def drone_tracking(reference: Callable[[float], Any] | None, start: Any = START) -> Tracking:
    """By default, a circle of 0.8 m at a height of 0.7 m."""
    return Tracking(CENTER, 0.8, start, reference)
