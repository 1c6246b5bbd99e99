"""The paper's flight, as both Crazyflie environments set it up."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safegym_cbf.barriers.barrier import Barrier
from safegym_cbf.barriers.shapes import Fence, Sphere
from safegym_cbf.crazyflie.platform import (
    ATTITUDE_LAG,
    DEAD_TIME,
    LARGEST_JERK,
    START,
    acceleration_limits,
)
from safegym_cbf.envs import interface
from safegym_cbf.envs.arena import Arena
from safegym_cbf.envs.rendering import TopView
from safegym_cbf.envs.tracking import Tracking

CENTER = np.array([0.0, 0.0, 0.7])


def on_an_estimate(has_mocap: bool) -> dict[str, Any]:
    """Settings for a filter that sees the onboard estimate, in which a push shows late.

    For its first laps, it is ready for more than the drone can hold [m/s²]. After that,
    it stays ready for what the learner may have missed, which is more without motion capture. The
    stiffer gains [1/s] keep the stand-off small. Onboard positions are noisy enough for the learner
    to take the jet for weak motors, so it is told the gain, which the take-off has checked.
    """
    common = {"first_disturbance": 3.0, "gains": 3.0, "delay": DEAD_TIME}
    if has_mocap:
        return common | {"max_disturbance": 0.8}
    return common | {"max_disturbance": 1.1, "actuator_gain": 1.0}


def drone_arena(obstacles: Sequence[Barrier] | None = None, fence: Fence | None = None) -> Arena:
    """By default, a 1 m sphere about the circle's centre, in a room with a floor and a ceiling."""
    default_fence = Fence([-2.0, -2.0, 0.25], [2.0, 2.0, 1.6])
    return Arena([Sphere(CENTER, 1.0)] if obstacles is None else obstacles, fence or default_fence)


class DroneEnv(gym.Env):
    """Spaces, task and scoring; a subclass supplies the drone."""

    metadata = interface.METADATA

    def __init__(
        self,
        mass: float,
        obstacles: Sequence[Barrier] | None,
        fence: Fence | None,
        reference: Callable[[float], Any] | None,
        render_mode: str | None,
        **filter_settings: Any,
    ) -> None:
        self._mass, self._limits = mass, acceleration_limits(mass).astype(np.float32)
        self.arena = drone_arena(obstacles, fence)
        self._task = Tracking(CENTER, 0.8, (*START, CENTER[2]), reference)
        self.action_space = gym.spaces.Box(-self._limits, self._limits)
        self.observation_space = interface.observation_space()
        # The paper's flights had 64 units, and a training round took 1.33 s.
        filter_settings |= {"width": 64, "interval": 1.33, "lag": ATTITUDE_LAG}
        filter_settings |= {"max_rate": LARGEST_JERK}
        # Plans swing the command about, which costs lift, and they stand twice as far off.
        filter_settings |= {"lookahead": False}
        self.safety_defaults = interface.safety_defaults(self.arena, **filter_settings)
        self.render_mode, self._view = render_mode, TopView(self.arena, render_mode)
        self.time, self.last_action, self.true_state = 0.0, np.zeros(3), np.zeros(6)

    def _report(self, measured: np.ndarray) -> tuple[np.ndarray, float, dict[str, Any]]:
        t, true = np.array([self.time]), self.true_state[None]
        reference = self._task.reference(t)
        observations, info = interface.describe(self.arena, t, true, measured[None], reference)
        self._view.follow(self.time, self.true_state, reference[0])
        return (
            observations[0],
            self._task.score(true[:, :3], reference)[0].item(),
            interface.first_row(info),
        )

    def render(self) -> Any:
        """A top view."""
        return self._view.render()

    def close(self) -> None:
        """Close the window, if there is one."""
        self._view.close()
