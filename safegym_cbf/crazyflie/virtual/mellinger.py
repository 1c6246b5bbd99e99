"""The controller of Mellinger and Kumar (2011), with the gains that the firmware ships."""

import math
from collections.abc import Mapping

import numpy as np

from safegym_cbf.crazyflie.platform import (
    FULL_COMMAND,
    GRAVITY,
    MELLINGER_GAINS,
    Setpoint,
    feedback_gains,
)

DEFAULT_PARAMETERS = MELLINGER_GAINS | {"ctrlMel.mass": 0.029}

_INTEGRAL, _INTEGRAL_RANGE = 0.05, np.array([2.0, 2.0, 0.4])
# These act in units of the motor command.
_YAW_GAIN, _YAW_RATE_GAIN = 60000.0, 12000.0
_ANGULAR_ACCELERATION = np.array([200.0, 200.0, 0.0])
_LARGEST_MOMENT = 32000.0
_MOTOR_SHARE = np.array([0.5, 0.5, 1.0])


class Mellinger:
    """Turns setpoints into four motor commands in [0, 1]."""

    def __init__(self, mixing: np.ndarray) -> None:
        self.configure(DEFAULT_PARAMETERS)
        self._mixing = mixing * _MOTOR_SHARE
        self._integral, self._last_rates = np.zeros(3), np.zeros(3)

    def configure(self, parameters: Mapping[str, float]) -> None:
        """Take the mass and the gains, by the firmware's names."""
        self.mass, self.mass_thrust = parameters["ctrlMel.mass"], parameters["ctrlMel.massThrust"]
        self._position_gains, self._velocity_gains = feedback_gains(parameters)
        self._angle_gains = np.array([parameters["ctrlMel.kR_xy"]] * 2 + [_YAW_GAIN])
        self._rate_gains = np.array([parameters["ctrlMel.kw_xy"]] * 2 + [_YAW_RATE_GAIN])

    def stop(self) -> np.ndarray:
        """Motors off, and the integral cleared."""
        self._integral = np.zeros(3)
        return np.zeros(4)

    def force(self, setpoint: Setpoint, estimate: np.ndarray, dt: float) -> np.ndarray:
        """The force [N] to apply, in the world frame."""
        error = setpoint.position - estimate[:3]
        self._integral = np.minimum(
            np.maximum(self._integral + dt * error, -_INTEGRAL_RANGE), _INTEGRAL_RANGE
        )
        feedback = (
            self._position_gains * error
            + self._velocity_gains * (setpoint.velocity - estimate[3:])
            + _INTEGRAL * self._integral
        )
        force = self.mass * setpoint.acceleration + feedback
        force[2] += self.mass * GRAVITY
        return force

    def steer(
        self, force: np.ndarray, yaw: float, rotation: np.ndarray, rates: np.ndarray, dt: float
    ) -> np.ndarray:
        """The motor commands that point the thrust along `force`."""
        thrust = self.mass_thrust * float(force @ rotation[:, 2])
        if thrust <= 0:
            return self.stop()
        x, y, z = (force / math.sqrt(force @ force)).tolist()
        cos, sin = math.cos(yaw), math.sin(yaw)
        length = math.hypot(z, x * sin - y * cos) or 1.0
        a, b, c = -z * sin / length, z * cos / length, (x * sin - y * cos) / length
        mismatch = (
            np.array([[b * z - c * y, c * x - a * z, a * y - b * x], [a, b, c], [x, y, z]])
            @ rotation
        )
        # The firmware leaves out the paper's factor of one half.
        error = (mismatch - mismatch.T)[(2, 0, 1), (1, 2, 0)]
        moment = (
            -self._angle_gains * error
            - self._rate_gains * rates
            - _ANGULAR_ACCELERATION * (rates - self._last_rates) / dt
        )
        self._last_rates = rates
        motors = thrust + self._mixing @ np.minimum(
            np.maximum(moment, -_LARGEST_MOMENT), _LARGEST_MOMENT
        )
        # At saturation, thrust gives way so that the moments survive.
        return np.maximum(motors - max(max(motors.tolist()) - FULL_COMMAND, 0), 0) / FULL_COMMAND
