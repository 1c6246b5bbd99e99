"""CrazyflieSim-v0: the emulator's drone without the radio."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import numpy as np

from safegym_cbf import checks
from safegym_cbf.barriers.barrier import Barrier
from safegym_cbf.barriers.shapes import Fence
from safegym_cbf.crazyflie.platform import GRAVITY, MASS, Accelerator, Setpoint
from safegym_cbf.crazyflie.refinement import Refinement
from safegym_cbf.crazyflie.virtual.airframe import Airframe
from safegym_cbf.crazyflie.virtual.kalman import Kalman
from safegym_cbf.crazyflie.virtual.quadrotor import (
    MOCAP_NOISE,
    POSITIONING_NOISE,
    Quadrotor,
    quantise,
)
from safegym_cbf.envs.drone_task import DroneEnv, on_an_estimate
from safegym_cbf.envs.interface import DT
from safegym_cbf.errors import InvalidInputError, import_extra

Positioning = Literal["ideal", "onboard", "mocap", "mocap-poses"]
_SETTLING_STEPS = 100  # of the estimator, before an episode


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
    - `positioning`: "ideal" gives the truth with a little noise. The others run an estimator that
      errs as the firmware's does, on "onboard" positions, on those of "mocap", or on
      "mocap-poses". The observation is then refined as in `CrazyflieRealEnv`.
    - `drag`: sideways [N s/m]. Default: rotorpy's, about 0.0083. A real one has about 0.0135.
    - `heading`: where it really faces, while its estimator starts by believing +x [rad].
    - `rough`: the positions are as rough as on recorded real flights.
    """

    def __init__(
        self,
        fan: bool = True,
        mass: float = MASS,
        obstacles: Sequence[Barrier] | None = None,
        fence: Fence | None = None,
        reference: Callable[[float], Any] | None = None,
        render_mode: str | None = None,
        positioning: Positioning = "ideal",
        drag: float | None = None,
        heading: float = 0.0,
        rough: bool = False,
    ) -> None:
        import_extra("rotorpy", "sim")
        settings = {} if positioning == "ideal" else on_an_estimate(positioning != "onboard")
        super().__init__(mass, obstacles, fence, reference, render_mode, **settings)
        if positioning not in get_args(Positioning):
            raise InvalidInputError(
                f"positioning must be one of {get_args(Positioning)}, not {positioning!r}."
            )
        self._has_fan, self._positioning = fan, positioning
        self._drag = drag if drag is None else checks.positive("drag", drag, or_zero=True)
        self._heading = float(checks.finite("heading", heading, ()))
        self._is_rough = bool(rough)
        if (self._heading or rough) and positioning == "ideal":
            raise InvalidInputError(
                "An ideal estimate is right; pass positioning='onboard' with heading= or rough=."
            )

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        super().reset(seed=seed)
        body = Airframe(self._mass, self._task.begin(0, self.np_random), self._drag, self._heading)
        kalman = None if self._positioning == "ideal" else Kalman(body.rotation)
        self._drone = Quadrotor(body, self._has_fan, self.np_random, kalman, self._is_rough)
        self._drone.controller.mass = self._mass
        self._steps, self.time, self.last_action = 0, 0.0, np.zeros(3)
        self.true_state, self._estimate = self._drone.state, quantise(self._drone.estimate)
        if kalman is not None:
            for _ in range(_SETTLING_STEPS):
                kalman.predict(GRAVITY * body.rotation[:, 2], DT)
                self._fix = self._measure()
                self._correct(kalman)
            self._estimate = quantise(kalman.state)
            self._refinement = Refinement(float(kalman.variance[0]))
        self._accelerator = Accelerator()
        self._in_transit = self._accelerator.setpoint(self._estimate, self.last_action)
        observation, _, info = self._report(self._observed())
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Send `action`. It arrives 10 ms later, and the state reported is 5 ms old."""
        self.last_action = checks.finite("The action", action, (3,)).clip(
            -self._limits, self._limits
        )
        sent = quantise(np.array(self._accelerator.setpoint(self._estimate, self.last_action)[:3]))
        arrived, self._in_transit = self._in_transit, Setpoint(sent[0], sent[1], sent[2])
        drone = self._drone
        drone.track(arrived)
        self._estimate = quantise(drone.estimate)
        if drone.kalman is not None:
            self._estimate[:3] = drone.estimate[:3]  # which is logged as floats
            self._fix = self._measure()
            if self._positioning == "onboard":
                self._correct(drone.kalman)
        drone.track(arrived)
        if drone.kalman is not None and self._positioning != "onboard":  # over the radio, later
            self._correct(drone.kalman)
        self._steps += 1
        self.time, self.true_state = self._steps * DT, drone.state
        observation, reward, info = self._report(self._observed())
        return observation, reward, bool(self.true_state[2] <= 0), False, info

    def _measure(self) -> np.ndarray:
        is_onboard = self._positioning == "onboard"
        return self._drone.measure_position(POSITIONING_NOISE if is_onboard else MOCAP_NOISE)

    def _correct(self, kalman: Kalman) -> None:
        kalman.locate(self._fix)
        if self._positioning == "mocap-poses":
            kalman.orient(self._drone.airframe.rotation, self._drone.airframe.rotation)

    def _observed(self) -> np.ndarray:
        if self._positioning == "ideal":
            return self._estimate
        measured = None if self._positioning == "onboard" else self._fix
        return self._refinement.update(self.time, self._estimate, measured)
