"""A flying Crazyflie: airframe, state estimate and onboard controller, in the paper's wind."""

import math
from collections import deque

import numpy as np

from safegym_cbf.crazyflie.platform import GRAVITY, Setpoint
from safegym_cbf.crazyflie.virtual.airframe import Airframe
from safegym_cbf.crazyflie.virtual.kalman import Kalman
from safegym_cbf.crazyflie.virtual.mellinger import Mellinger

TICK = 0.005  # s; the firmware's attitude loop runs at 500 Hz, ours at 200

# A velocity error of 0.013 m/s is the median of a real flight in NanoBench (Ullah and Baca).
_NOISE = np.repeat([0.001, 0.008], 3)
_NOISE_TIME, _EDDY_TIME = 0.05, 0.15
POSITIONING_NOISE, MOCAP_NOISE = 0.001, 0.0003  # m
# Rough positions are late by a time that is drawn anew every so often, from a gamma distribution.
# Its shape, its mean and that interval [s] were fitted to real flights in NanoBench.
_LATENESS_SHAPE, _MEAN_LATENESS, _LATENESS_LASTS = 0.45, 0.04, 0.1
_LONGEST_LATENESS = 1.0  # s
_FAN_SPEED, _FAN_WIDTH, _FAN_X, _FAN_HEIGHT, _TURBULENCE = 5.0, 0.55, 1.16, 0.7, 0.15
_KEEP = np.exp(-TICK / np.repeat([_NOISE_TIME, _EDDY_TIME], [6, 3]))
_WEIGHT = np.array([0.0, 0.0, GRAVITY])
_RENEW = np.sqrt(1 - _KEEP**2)


def fan_wind(position: np.ndarray, eddies: np.ndarray) -> np.ndarray:
    """The paper's tower fan: a jet along −x, at half speed at its edges, slowing with distance."""
    x, y, z = position.tolist()
    across = (2 * y / _FAN_WIDTH) ** 4 + (2 * (z - _FAN_HEIGHT)) ** 4
    speed = _FAN_SPEED * 0.5**across / (1 + 0.2 * abs(_FAN_X - x))
    wind = speed * _TURBULENCE * eddies
    wind[0] -= speed
    return wind


def quantise(values: np.ndarray) -> np.ndarray:
    """As the radio carries them: whole thousandths, truncated, in 16 bits."""
    return np.trunc(np.minimum(np.maximum(values, -32.767), 32.767) * 1000) / 1000


class Quadrotor:
    """Attributes:
    kalman: the onboard estimator. Without one, the estimate is the truth with a little noise.
    estimate, attitude: position and velocity, and the rotation, as the drone believes them.
    bias: an error added to the estimate, for faults.
    """

    def __init__(
        self,
        airframe: Airframe,
        fan: bool,
        rng: np.random.Generator,
        kalman: Kalman | None = None,
        rough: bool = False,
    ) -> None:
        self.airframe, self.kalman = airframe, kalman
        self.controller = Mellinger(self.airframe.mixing)
        self._has_fan, self._rng, self._is_rough, self._lateness = fan, rng, rough, 0.0
        self._random, self.bias = rng.standard_normal(9), np.zeros(6)
        self.motors = np.zeros(4)
        self._path = deque([airframe.position.copy()], maxlen=round(_LONGEST_LATENESS / TICK))
        self._sense()

    @property
    def state(self) -> np.ndarray:
        """The true position and velocity."""
        return np.concatenate([self.airframe.position, self.airframe.velocity])

    @property
    def yaw(self) -> float:
        """The believed heading [rad]."""
        return math.atan2(self.attitude[1, 0], self.attitude[0, 0])

    def track(self, setpoint: Setpoint) -> None:
        """Fly one tick towards a full-state setpoint."""
        self.push(self.controller.force(setpoint, self.estimate, TICK), setpoint.yaw)

    def push(self, force: np.ndarray | None, yaw: float = 0.0) -> None:
        """Fly one tick with the force asked of the attitude loop; None stops the motors."""
        body, controller = self.airframe, self.controller
        self.motors = (
            controller.stop()
            if force is None
            else controller.steer(force, yaw, self.attitude, body.rates, TICK)
        )
        self._random = _KEEP * self._random + _RENEW * self._rng.standard_normal(9)
        if self._is_rough and self._rng.random() < TICK / _LATENESS_LASTS:
            self._lateness = self._rng.gamma(_LATENESS_SHAPE, _MEAN_LATENESS / _LATENESS_SHAPE)
        before = body.velocity
        body.step(
            self.motors,
            fan_wind(body.position, self._random[6:]) if self._has_fan else np.zeros(3),
            TICK,
        )
        self._path.appendleft(body.position.copy())
        if self.kalman is not None:
            felt, up = (body.velocity - before) / TICK + _WEIGHT, body.rotation[:, 2]
            self.kalman.predict(felt if body.position[2] <= 0 else up * (felt @ up), TICK)
        self._sense()

    @property
    def seen_position(self) -> np.ndarray:
        """As a positioning system with no noise would give it."""
        if not self._is_rough:
            return self.airframe.position
        return self._path[min(round(self._lateness / TICK), len(self._path) - 1)]

    def measure_position(self, noise: float) -> np.ndarray:
        """The same with that much noise [m]."""
        return self.seen_position + noise * self._rng.standard_normal(3)

    def _sense(self) -> None:
        if self.kalman is None:
            self.estimate = self.state + _NOISE * self._random[:6] + self.bias
            self.attitude = self.airframe.rotation
        else:
            self.estimate = self.kalman.state + self.bias
            self.attitude = self.kalman.misalignment @ self.airframe.rotation
