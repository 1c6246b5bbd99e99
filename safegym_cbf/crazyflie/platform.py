"""Facts about the Crazyflie 2.1, from Bitcraze's firmware (2026.08) and cflib (0.1.34)."""

import enum
from typing import NamedTuple

import numpy as np

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError

GRAVITY = 9.81
MASS = 0.038  # kg, the paper's drone
START = (1.0, -1.0)  # where simulated drones start: clear of the sphere and of the fan [m]
MOTOR_THRUST = 0.12  # N, at full command
FULL_COMMAND = 65535
# The onboard controller's feedback.
POSITION_GAINS = np.array([0.4, 0.4, 1.25])  # N/m
VELOCITY_GAINS = np.array([0.2, 0.2, 0.4])  # N s/m
# From a measurement on board to the command that answers it, in the emulator [s].
ROUND_TRIP = 0.015
# The attitude loop's time constant is its rate gain over twice its angle gain [s].
ATTITUDE_LAG = 0.14
_SMOOTHING = 0.4  # of the way in each step: a time constant of 20 ms
_LARGEST_CHANGE = np.array([0.2, 0.2, np.inf])  # m/s² in a step


class Status(enum.IntFlag):
    """The bits of `supervisor.info`."""

    CAN_BE_ARMED = 1 << 0
    ARMED = 1 << 1
    AUTO_ARM = 1 << 2
    CAN_FLY = 1 << 3
    FLYING = 1 << 4
    TUMBLED = 1 << 5
    LOCKED = 1 << 6
    CRASHED = 1 << 7


class Setpoint(NamedTuple):
    """A full-state setpoint: world frame, SI units, gravity excluded."""

    position: np.ndarray
    velocity: np.ndarray
    acceleration: np.ndarray
    yaw: float = 0.0


class Accelerator:
    """Turns each action into a setpoint that asks for that acceleration and nothing else.

    The onboard controller adds feedback on position and velocity. Placing both where the drone
    will be when the setpoint arrives leaves that feedback near zero. Actions are smoothed first:
    sideways chatter saturates the attitude loop, which then takes its thrust from the lift.
    """

    def __init__(self) -> None:
        self._smoothed = np.zeros(3)

    def setpoint(self, state: np.ndarray, action: np.ndarray, yaw: float = 0.0) -> Setpoint:
        """The setpoint for one 10 ms step."""
        change = np.clip(_SMOOTHING * (action - self._smoothed), -_LARGEST_CHANGE, _LARGEST_CHANGE)
        smoothed = self._smoothed = self._smoothed + change
        position, velocity = state[:3] + ROUND_TRIP * state[3:], state[3:] + ROUND_TRIP * smoothed
        return Setpoint(position, velocity, smoothed, yaw)


def hover_command(mass: float) -> float:
    """The motor command that stock motors need to carry `mass`."""
    return FULL_COMMAND * mass * GRAVITY / (4 * MOTOR_THRUST)


def acceleration_limits(mass: float) -> np.ndarray:
    """Bounds [m/s²] that can be had on all axes at once, with thrust left to steer by."""
    most = 4 * MOTOR_THRUST / checks.positive("mass", mass)
    if not GRAVITY + 1.5 <= most <= 3 * GRAVITY:
        raise InvalidInputError(
            f"mass is in kilograms, and stock motors can fly 0.017 to 0.042 kg; got {mass}."
        )
    vertical = min(0.53 * (most - GRAVITY), 3.0)
    sideways = np.sqrt(((0.97 * most) ** 2 - (GRAVITY + vertical) ** 2) / 2)
    return np.array([min(sideways, 2.5)] * 2 + [vertical]).round(1)
