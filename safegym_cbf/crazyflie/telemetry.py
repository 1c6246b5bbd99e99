"""What the drone reports, and when."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from safegym_cbf.crazyflie.clock import Bell, Clock
from safegym_cbf.crazyflie.feed import MocapFeed
from safegym_cbf.crazyflie.platform import Status, expand_quaternion
from safegym_cbf.crazyflie.refinement import Refinement

# The position in whole millimetres would be most of the refined velocity's noise.
_STATE = [
    *(f"stateEstimate.{axis}" for axis in "xyz"),
    *(f"stateEstimateZ.v{axis}" for axis in "xyz"),
]
_PER_UNIT = np.repeat([1.0, 1000.0], 3)
_VARIANCES = [f"kalman.var{axis}" for axis in "XYZ"]
# Up to nine variables fit one packet; with more, starting a block can overtake appending to it.
STATE_VARIABLES = [*_STATE, "stateEstimateZ.quat"]
HEALTH_VARIABLES = ["pm.vbat", "supervisor.info", "stabilizer.thrust", *_VARIANCES]
STATE_PERIOD, HEALTH_PERIOD = 10, 50  # ms
_FARTHEST = 32.767  # m, that a setpoint can hold
_CLOCK_WRAP = 2**24  # ms
_CLOCK_DRIFT = 1e-3  # far more than two crystals differ by
_UNREAD, _RECENT = 200, 10  # reports: 2 s of the state, and 0.5 s of the variance


class Sample(NamedTuple):
    """One state estimate. `t` is by the drone's clock; `taken` is that moment by ours [s]."""

    taken: float
    t: float
    state: np.ndarray  # the onboard position and velocity, which the controller acts on
    refined: np.ndarray  # the best that we have
    up: np.ndarray  # the direction of the thrust, as the drone believes it
    yaw: float


class Health(NamedTuple):
    """The battery [V], the supervisor, and the position's variance on each axis [m²]."""

    taken: float
    voltage: float
    status: Status
    variance: np.ndarray
    thrust: float  # the controller's command, in motor units


class Telemetry:
    """Decodes the log stream.

    Attributes:
        sample, health: the latest reports.
        unread: the samples that the guards have not seen yet.
        echoed_at: when a ping last came back, which shows that our packets get through.
        error: why the link was given up, if it was.
    """

    sample: Sample
    health: Health

    def __init__(self, clock: Clock) -> None:
        self.clock, self._news = clock, Bell()
        self.error, self.echoed_at = "", clock.now()
        self.unread: deque[Sample] = deque(maxlen=_UNREAD)
        self._variances: deque[np.ndarray] = deque(maxlen=_RECENT)
        self._stamp: int | None = None
        self._t, self._offset = 0.0, math.inf
        self._mocap: MocapFeed | None = None
        self._refinement: Refinement | None = None

    @property
    def recent_variance(self) -> np.ndarray:
        """The largest on each axis in the last half second [m²]."""
        return np.max(self._variances.copy(), axis=0)

    @property
    def has_rough_positions(self) -> bool:
        """As in `Refinement`."""
        return self._refinement is not None and self._refinement.is_rough

    def refine_with(self, mocap: MocapFeed | None) -> None:
        """From now on, improve each sample by the positions that there are."""
        self._mocap, self._refinement = mocap, Refinement(float(self.recent_variance[:2].mean()))

    def wait(self, condition: Callable[[], Any], timeout: float) -> bool:
        """Wait until `condition` holds at a new sample; False after `timeout` seconds."""
        limit = self.clock.now() + timeout
        while not (holds := bool(condition())) and (left := limit - self.clock.now()) > 0:
            self.clock.wait(self._news, left)
        return holds

    def _read_clock(self, stamp: int) -> tuple[float, float]:
        """A packet's time by our clock and by the drone's. One that waited in a queue is old."""
        half = _CLOCK_WRAP // 2
        step = (
            0 if self._stamp is None else ((stamp - self._stamp + half) % _CLOCK_WRAP - half) / 1000
        )
        self._stamp, self._t = stamp, self._t + step
        self._offset = min(self._offset + _CLOCK_DRIFT * abs(step), self.clock.now() - self._t)
        return self._t + self._offset, self._t

    def take_echo(self, *_: object) -> None:
        """A ping came back."""
        self.echoed_at = self.clock.now()

    def take_state(self, stamp: int, values: Mapping[str, Any], *_: object) -> None:
        """A block of `STATE_VARIABLES` came, from that millisecond of the drone's."""
        taken, t = self._read_clock(stamp)
        state = np.array([values[name] for name in _STATE]) / _PER_UNIT
        refined = state = np.where(np.abs(state) < _FARTHEST, state, _FARTHEST)  # a NaN too
        if self._refinement is not None:
            seen = self._mocap.position_at(taken, self.sample.refined[3:]) if self._mocap else None
            refined = self._refinement.update(t, state, seen)
        x, y, z, w = expand_quaternion(values["stateEstimateZ.quat"]).tolist()
        up = 2 * np.array([x * z + y * w, y * z - x * w, 0.5 - x * x - y * y])
        yaw = math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
        self.sample = Sample(taken, t, state, refined, up, yaw)
        self.unread.append(self.sample)
        self._news.ring()

    def take_health(self, stamp: int, values: Mapping[str, Any], *_: object) -> None:
        """A block of `HEALTH_VARIABLES` came."""
        variance = np.array([values[name] for name in _VARIANCES])
        self._variances.append(variance)
        self.health = Health(
            self._read_clock(stamp)[0],
            values["pm.vbat"],
            Status(values["supervisor.info"] & sum(Status)),
            variance,
            values["stabilizer.thrust"],
        )
