"""Coming down without positions. Drift grows with the square of the time, so it is done fast."""

import math

import numpy as np

from safegym_cbf.crazyflie.platform import GRAVITY, ROUND_TRIP, Setpoint
from safegym_cbf.crazyflie.telemetry import Sample

_SPEED = 1.3  # m/s downwards; a fall from 9 cm ends as fast
_ACCELERATION = 3.0  # m/s², a little under what `within_reach` lets the controller ask for
_SPARE_TIME = 0.25  # s
# Of the hover thrust: first to gain speed, and then low enough to be sure of going on down.
_BURST_THRUST, _SINK_THRUST = 0.5, 0.88
_BURST_SPEED = 0.9  # m/s
_DOUBTED_HEIGHTS = (0.7, 2.0)  # m; the least and the most that a doubted estimate is taken for
_DOUBTED_CLIMB = 1.5  # m/s, the most


def drop_setpoint(sample: Sample, yaw: float) -> Setpoint:
    """Brake the speed that the drone believes it has, and descend. It steers to no position."""
    where = sample.state[:3] + ROUND_TRIP * sample.state[3:]
    return Setpoint(where, np.array([0.0, 0.0, -_SPEED]), np.zeros(3), yaw)


def time_to_drop(height: float, climb: float) -> float:
    """Until the motors may stop [s], from a height [m] and an upward speed [m/s]."""
    climb = max(climb, -_SPEED)
    rest = height - (_SPEED**2 - climb**2) / (2 * _ACCELERATION)
    return (_SPEED + climb) / _ACCELERATION + max(rest, 0.0) / _SPEED + _SPARE_TIME


class Sink:
    """A level descent on bare thrust, which needs no estimate at all.

    Attributes:
        ends_at: when it is surely down. This allows for a greater height, and half the pace.
    """

    def __init__(self, now: float, height: float, climb: float) -> None:
        climb = min(max(climb, -_BURST_SPEED), _DOUBTED_CLIMB)
        self._burst_until = now + (_BURST_SPEED + climb) / ((1 - _BURST_THRUST) * GRAVITY)
        drop = min(max(height, _DOUBTED_HEIGHTS[0]), _DOUBTED_HEIGHTS[1])
        speed, pace = _BURST_SPEED / 2, (1 - _SINK_THRUST) * GRAVITY / 2
        self.ends_at = self._burst_until + (math.sqrt(speed**2 + 2 * pace * drop) - speed) / pace

    def thrust(self, now: float) -> float:
        """As a share of what hovering took."""
        return _BURST_THRUST if now < self._burst_until else _SINK_THRUST
