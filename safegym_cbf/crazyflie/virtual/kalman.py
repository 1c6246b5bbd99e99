"""An estimator that errs as the firmware's Kalman filter does.

It predicts from the thrust and the attitude. In flight it ignores the sideways accelerometer, so a
wind's push reaches it only through positions: late, and partly as a false tilt.
"""

import math

import numpy as np

from safegym_cbf.crazyflie.platform import GRAVITY

# The firmware's noise levels (kalman_core.c), as it adds them a thousand times a second, for
# position, velocity [m²/s³] and attitude [rad²/s].
_DIFFUSION = np.diag(1e-3 * np.array([0, 0, 0, 0.5, 0.5, 1.0, 0.1, 0.1, 0.1]) ** 2)
_AT_RESET = np.diag(np.array([100.0, 100.0, 1.0, *[0.01] * 6]) ** 2)
_POSITION_VARIANCE, _ATTITUDE_VARIANCE = 0.01**2, 0.0045**2
_POSITION, _VELOCITY, _ATTITUDE = slice(0, 3), slice(3, 6), slice(6, 9)
_UP = np.array([0.0, 0.0, 1.0])


def _cross_matrix(vector: np.ndarray) -> np.ndarray:
    x, y, z = vector.tolist()
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def _turn_by(angles: np.ndarray) -> np.ndarray:
    """The rotation about `angles`, by their length (Rodrigues)."""
    angle = math.hypot(*angles) or 1.0
    axis = _cross_matrix(angles / angle)
    return np.eye(3) + np.sin(angle) * axis + (1 - np.cos(angle)) * axis @ axis


class Kalman:
    """An extended Kalman filter on the errors of position, velocity and attitude.

    Attributes:
        state: the believed position and velocity.
        misalignment: the believed attitude is this rotation times the true one. The gyroscope is
            taken as perfect, so only a measurement changes it.
    """

    def __init__(self, rotation: np.ndarray) -> None:
        self._transition = np.eye(9)
        self.reset(rotation)

    def reset(self, rotation: np.ndarray) -> None:
        """Believe in the origin, level and facing +x, whatever the true `rotation` is."""
        self.state, self.misalignment = np.zeros(6), rotation.T.copy()
        self._covariance = _AT_RESET.copy()

    @property
    def variance(self) -> np.ndarray:
        """Of the position, on each axis [m²]."""
        return self._covariance.diagonal()[_POSITION]

    def predict(self, specific_force: np.ndarray, dt: float) -> None:
        """Advance by the part of the accelerometer's reading that is used, in the true frame."""
        force = self.misalignment @ specific_force
        change = dt * (force - GRAVITY * _UP)
        self.state[_POSITION] += dt * (self.state[_VELOCITY] + change / 2)
        self.state[_VELOCITY] += change
        transition = self._transition
        np.fill_diagonal(transition[_POSITION, _VELOCITY], dt)
        transition[_VELOCITY, _ATTITUDE] = _cross_matrix(-dt * force)
        self._covariance = transition @ self._covariance @ transition.T + dt * _DIFFUSION

    def locate(self, position: np.ndarray) -> None:
        """Correct by a measured position."""
        self._correct(_POSITION, position - self.state[_POSITION], _POSITION_VARIANCE)

    def orient(self, measured: np.ndarray, true: np.ndarray) -> None:
        """Correct by a measured attitude; `true` is the real one. Both are rotation matrices."""
        gap = measured @ (self.misalignment @ true).T
        sines = (gap - gap.T)[(2, 0, 1), (1, 2, 0)] / 2
        sine, cosine = math.hypot(*sines), (gap.trace() - 1) / 2
        angles = sines * math.atan2(sine, cosine) / (sine or 1.0)
        self._correct(_ATTITUDE, angles, _ATTITUDE_VARIANCE)

    def _correct(self, part: slice, surprise: np.ndarray, variance: float) -> None:
        rows = self._covariance[part]
        gain = rows.T @ np.linalg.inv(rows[:, part] + variance * np.eye(3))
        change, covariance = gain @ surprise, self._covariance - gain @ rows
        self._covariance = (covariance + covariance.T) / 2
        self.state += change[:6]
        self.misalignment = _turn_by(change[_ATTITUDE]) @ self.misalignment
