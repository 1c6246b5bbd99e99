"""The Crazyflie's body and motors, by rotorpy's model."""

import math
from typing import Any

import numpy as np

from safegym_cbf.crazyflie.platform import GRAVITY, MOTOR_THRUST
from safegym_cbf.errors import import_extra


def rotation_matrix(quaternion: np.ndarray) -> np.ndarray:
    """Body to world, for a unit quaternion (x, y, z, w)."""
    x, y, z, w = quaternion.tolist()
    return 2 * np.array(
        [
            [0.5 - y * y - z * z, x * y - z * w, x * z + y * w],
            [x * y + z * w, 0.5 - x * x - z * z, y * z - x * w],
            [x * z - y * w, y * z + x * w, 0.5 - x * x - y * y],
        ]
    )


class Airframe:
    """Forces and moments come from rotorpy. Its own `step` is not used: that draws from NumPy's
    global generator, and is too slow for the attitude loop.

    Args:
        drag: sideways, at hover [N s/m]. Default: rotorpy's, which is about 0.0083.
        heading: from +x towards +y [rad].

    Attributes:
        impact: the fastest touchdown so far [m/s].
    """

    def __init__(
        self, mass: float, position: np.ndarray, drag: float | None = None, heading: float = 0.0
    ) -> None:
        stock = import_extra("rotorpy.vehicles.crazyflie_params", "sim").quad_params
        hover = math.sqrt(mass * GRAVITY / 4 / stock["k_eta"])
        self.parameters = stock | {"mass": mass}
        if drag is not None:  # each rotor's drag is k_d × its speed × the airspeed
            self.parameters["k_d"] = drag / (4 * hover)
        self._model: Any = import_extra("rotorpy.vehicles.multirotor", "sim").Multirotor(
            self.parameters
        )
        self.position, self.velocity = np.array(position, float), np.zeros(3)
        self.quaternion = np.array([0.0, 0.0, math.sin(heading / 2), math.cos(heading / 2)])
        self.rotation, self.rates = rotation_matrix(self.quaternion), np.zeros(3)
        self.rotor_speeds = np.full(4, hover if position[2] > 0 else 0.0)
        self.specific_force, self.impact = GRAVITY, 0.0
        # Which way each motor's thrust turns the body about x, y and z.
        self.mixing = np.sign(self._model.f_to_TM[1:]).T

    def step(self, commands: np.ndarray, wind: np.ndarray, dt: float) -> None:
        """Advance by `dt`, with each motor commanded to a share of full thrust."""
        model = self._model
        target = np.sqrt(commands * (MOTOR_THRUST / model.k_eta))
        halfway = math.exp(-dt / 2 / model.tau_m)
        speeds = target + halfway * (self.rotor_speeds - target)
        self.rotor_speeds = target + halfway * (speeds - target)
        force, moment = model.compute_body_wrench(
            self.rates, speeds, (self.velocity - wind) @ self.rotation
        )
        p, q, r = self.rates.tolist()
        gyroscopic = (model.Izz - model.Ixx) * r * np.array([q, -p, 0.0])
        rates = self.rates + dt * (model.inv_inertia @ (moment - gyroscopic))
        velocity = self.velocity + dt * (self.rotation @ force + model.weight) / model.mass
        self.position = self.position + dt / 2 * (self.velocity + velocity)
        self._turn((self.rates + rates) / 2, dt)
        self.velocity, self.rates, self.specific_force = velocity, rates, force[2] / model.mass
        if self.position[2] <= 0:
            self._rest()

    def _turn(self, rates: np.ndarray, dt: float) -> None:
        (p, q, r), (x, y, z, w) = rates.tolist(), self.quaternion.tolist()
        change = [
            w * p + y * r - z * q,
            w * q + z * p - x * r,
            w * r + x * q - y * p,
            -x * p - y * q - z * r,
        ]
        turned = self.quaternion + dt / 2 * np.array(change)
        self.quaternion = turned / math.sqrt(turned @ turned)
        self.rotation = rotation_matrix(self.quaternion)

    def _rest(self) -> None:
        """The floor stops the drone, and lays it flat on its feet or on its back."""
        self.impact = max(self.impact, -self.velocity[2])
        self.position[2], self.velocity, self.rates = 0.0, np.zeros(3), np.zeros(3)
        is_upright = self.rotation[2, 2] > 0
        kept = self.quaternion * ([0, 0, 1, 1] if is_upright else [1, 1, 0, 0])
        self.quaternion = kept / np.linalg.norm(kept)
        self.rotation = rotation_matrix(self.quaternion)
        self.specific_force = GRAVITY if is_upright else -GRAVITY
