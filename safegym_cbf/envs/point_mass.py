"""The simulated environments: CircleObstacle and ReachAvoid."""

from typing import Any

import gymnasium as gym
import numpy as np

from safegym_cbf import checks
from safegym_cbf.envs import interface
from safegym_cbf.envs.rendering import TopView
from safegym_cbf.envs.simulation import Simulation


class PointMassEnv(gym.Env):
    """A point mass with ẍ = u + d(t, x), integrated by RK4 at 100 Hz.

    ## Action space
    Acceleration in the world frame, gravity excluded, within ±15 m/s² on each axis.

    ## Observation space
    Measured position and velocity, then the reference's position, velocity and acceleration.

    ## Rewards
    In (0, 1], and highest on the reference, so ending an episode early never pays.

    ## Starting state
    At rest: within 0.1 m of (4, 0, 1) for "circle", on a random side of the wall for "reach".

    ## Episode end
    Only by the time limit. A violation sets `info["cost"]` and the episode goes on.

    ## Arguments
    - `task`: "circle" or "reach".
    - `residual`: a function d(t, x) that returns 3 accelerations, or 6 numbers that add to ẋ.
    - `obstacles`: a list of barriers. `fence`: a `Fence`.
    - `reference`: a function of the time that returns a position, or position, velocity and
      acceleration. `start`: the start position.
    - `noise`: the sensor's standard deviation on velocity [m/s], with a tenth of that number on
      position [m]; or six standard deviations.
    - `lag`, `delay`: of the actuator [s].
    """

    metadata = interface.METADATA

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self._simulation = Simulation(1, **settings)
        self.arena = self._simulation.arena
        self.action_space = self._simulation.action_space
        self.observation_space = interface.observation_space()
        self.safety_defaults = interface.safety_defaults(self.arena)
        self.render_mode, self._view = render_mode, TopView(self.arena, render_mode)

    @property
    def time(self) -> float:
        """Seconds since the reset."""
        return self._simulation.time.item()

    @property
    def last_action(self) -> np.ndarray:
        """The latest command, as clipped."""
        return self._simulation.last_action[0]

    @property
    def true_state(self) -> np.ndarray:
        """Position and velocity without noise, for scoring."""
        return self._simulation.state[0].copy()

    @property
    def true_residual(self) -> np.ndarray:
        """d(t, x), for scoring."""
        return self._simulation.residual()[0]

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        super().reset(seed=seed)
        self._simulation.reset(0, self.np_random)
        observation, _, info = self._report()
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Hold `action` for 10 ms."""
        self._simulation.step(checks.finite("The action", action, (3,))[None])
        observation, reward, info = self._report()
        return observation, reward, False, False, info

    def _report(self) -> tuple[np.ndarray, float, dict[str, Any]]:
        observations, rewards, rows = self._simulation.report()
        info = interface.first_row(rows)
        self._view.follow(info["t"], self._simulation.state[0], observations[0, 6:])
        return observations[0], rewards.item(), info

    def render(self) -> Any:
        """A top view."""
        return self._view.render()

    def close(self) -> None:
        """Close the window, if there is one."""
        self._view.close()
