"""CrazyflieSim-v0: the emulator's drone without the radio."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safegym_cbf import checks
from safegym_cbf.crazyflie.platform import MASS, Accelerator, Setpoint
from safegym_cbf.crazyflie.virtual.quadrotor import Quadrotor, quantise
from safegym_cbf.envs.drone_task import DroneEnv
from safegym_cbf.envs.interface import DT
from safegym_cbf.errors import import_extra
from safegym_cbf.model.barriers import Barrier
from safegym_cbf.model.shapes import Fence


class CrazyflieSimEnv(DroneEnv):
    """rotorpy's Crazyflie under the firmware's controller, seeded and faster than real time.

    ## Action space
    Acceleration in the world frame, gravity excluded. At 38 g: ±2.5 m/s² sideways and ±1.5 m/s²
    vertically.

    ## Observation space
    As in `PointMassEnv`, with the estimator's noise, the radio's rounding and 15 ms round trip.

    ## Rewards
    In (0, 1], and highest on the reference.

    ## Starting state
    Hovering within 0.1 m of (1, −1, 0.7).

    ## Episode end
    By the time limit, or when the drone hits the floor.

    ## Arguments
    - `fan`: the paper's fan, on by default. `mass` [kg].
    - `obstacles`, `fence`, `reference`: as in `PointMassEnv`.
    """

    def __init__(
        self,
        fan: bool = True,
        mass: float = MASS,
        obstacles: Sequence[Barrier] | None = None,
        fence: Fence | None = None,
        reference: Callable[[float], Any] | None = None,
        render_mode: str | None = None,
    ) -> None:
        import_extra("rotorpy", "sim")
        super().__init__(mass, obstacles, fence, reference, render_mode)
        self._has_fan = fan

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        super().reset(seed=seed)
        self._drone = Quadrotor(
            self._mass, self._task.begin(0, self.np_random), self._has_fan, self.np_random
        )
        self._drone.controller.mass = self._mass
        self._steps, self.time, self.last_action = 0, 0.0, np.zeros(3)
        self.true_state, self._measured = self._drone.state, quantise(self._drone.estimate)
        self._accelerator = Accelerator()
        self._in_transit = self._accelerator.setpoint(self._measured, self.last_action)
        observation, _, info = self._report(self._measured)
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Send `action`. It arrives 10 ms later, and the state reported is 5 ms old."""
        self.last_action = checks.finite("The action", action, (3,)).clip(
            -self._limits, self._limits
        )
        sent = quantise(np.array(self._accelerator.setpoint(self._measured, self.last_action)[:3]))
        arrived, self._in_transit = self._in_transit, Setpoint(sent[0], sent[1], sent[2])
        self._drone.track(arrived)
        self._measured = quantise(self._drone.estimate)
        self._drone.track(arrived)
        self._steps += 1
        self.time, self.true_state = self._steps * DT, self._drone.state
        observation, reward, info = self._report(self._measured)
        return observation, reward, bool(self.true_state[2] <= 0), False, info
