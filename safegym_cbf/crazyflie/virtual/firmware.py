"""The emulated drone behind the radio: commander, estimator, battery, parameters and faults."""

import math
from typing import Any

import numpy as np

from safegym_cbf.crazyflie.platform import FULL_COMMAND, GRAVITY, Setpoint
from safegym_cbf.crazyflie.virtual import mellinger
from safegym_cbf.crazyflie.virtual.quadrotor import TICK, Quadrotor
from safegym_cbf.crazyflie.virtual.supervisor import Supervisor

_MELLINGER = 2
_SETTLED_VARIANCE = 1e-5


class Firmware:
    """Attributes:
    faults: the time until which each fault lasts.
    command: a `Setpoint`, a level thrust in motor units, or None for motors off.
    """

    def __init__(self, mass: float, start: Any, fan: bool, needs_mocap: bool, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.drone = Quadrotor(mass, np.r_[start, 0.0], fan, np.random.default_rng([seed, 1]))
        self.supervisor = Supervisor(arms_itself=False)  # the stricter of the firmware's two builds
        self.parameters: dict[str, float] = {
            "stabilizer.controller": 1,
            "stabilizer.estimator": 1,
            "kalman.resetEstimation": 0,
            "ctrlMel.mass": mellinger.DEFAULT_MASS,
            "ctrlMel.massThrust": mellinger.DEFAULT_MASS_THRUST,
        }
        self.ticks = 0
        self.faults: dict[str, float] = {}
        self.command: Setpoint | int | None = None
        self._commanded_at, self._is_thrust_locked = -math.inf, True
        self._needs_mocap, self._fixed_at, self._fix = needs_mocap, -math.inf, np.zeros(3)
        self._variance, self._charge = 1.0, 1.0

    @property
    def now(self) -> float:
        """Seconds since boot."""
        return self.ticks * TICK

    def has(self, fault: str) -> bool:
        """Whether a fault is active."""
        return self.now < self.faults.get(fault, 0.0)

    def obey(self, command: Setpoint | int | None) -> None:
        """Take a streamed setpoint. Bare thrust is ignored until a zero has been sent."""
        if isinstance(command, int):
            self._is_thrust_locked &= command != 0
            command = None if self._is_thrust_locked or not command else command
        self.command, self._commanded_at = command, self.now

    def release(self) -> None:
        """Streaming has stopped: the idle planner takes over, and it commands motors off."""
        self.command, self._commanded_at, self._is_thrust_locked = None, math.inf, True

    def locate(self, position: np.ndarray) -> None:
        """Take a position from motion capture. As on the drone, NaN is not refused."""
        self._fixed_at, self._fix = self.now, position - self.drone.airframe.position

    def tick(self) -> None:
        """Advance by one tick."""
        drone, command, controller = self.drone, self.command, self.drone.controller
        self.ticks += 1
        self._update_estimator()
        controller.mass, controller.mass_thrust = (
            self.parameters[f"ctrlMel.{k}"] for k in ("mass", "massThrust")
        )
        if (
            not self.supervisor.may_run_motors
            or command is None
            or not np.isfinite(drone.estimate).all()
        ):
            drone.push(None)
        elif isinstance(command, int):
            drone.push(np.array([0, 0, command / controller.mass_thrust]), drone.yaw)
        elif self.supervisor.state == "levelling":
            held = command._replace(velocity=np.zeros(3), acceleration=np.zeros(3))
            drone.push(controller.force(held, drone.estimate, TICK) * [0, 0, 1], drone.yaw)
        elif self.parameters["stabilizer.controller"] == _MELLINGER:
            drone.track(command)
        else:  # like the default PID, which takes only the position
            drone.track(command._replace(velocity=np.zeros(3), acceleration=np.zeros(3)))
        has_thrust = bool(drone.motors.any())
        self._charge -= has_thrust * TICK / 420  # seven minutes of flight
        self.supervisor.update(
            self.now, self.now - self._commanded_at, has_thrust, drone.airframe.specific_force
        )

    def _update_estimator(self) -> None:
        bias = self.drone.bias
        if self.parameters["kalman.resetEstimation"]:
            self._variance, bias[:] = 1.0, 0.0
        if self.has(
            "estimator"
        ):  # position and velocity part ways, as in NanoBench's diverging flight
            bias[3] += TICK * 0.5
            bias[0] -= TICK * 2.0 * bias[3]
            bias[1] += TICK * 1.5 * bias[3]
        elif self._needs_mocap and self.now - self._fixed_at > 0.1:  # dead reckoning
            bias[3:] += TICK * 0.005 * GRAVITY * np.array([1.0, -1.0, 0.3])
            bias[:3] += TICK * bias[3:]
            self._variance += TICK * 0.01
        else:
            bias += 20 * TICK * (np.r_[self._fix, np.zeros(3)] - bias)
            self._variance += 20 * TICK * (_SETTLED_VARIANCE - self._variance)

    @property
    def voltage(self) -> float:
        """The battery [V], which sags under load."""
        return (
            3.1
            if self.has("battery")
            else 3.5 + 0.65 * self._charge - 0.5 * float(self.drone.motors.mean())
        )

    def variables(self) -> dict[str, float]:
        """What can be logged, by the firmware's names."""
        scaled = np.nan_to_num(1000 * self.drone.estimate).clip(-32767, 32767).astype(int).tolist()
        names = (f"stateEstimateZ.{name}" for name in ("x", "y", "z", "vx", "vy", "vz"))
        return dict(zip(names, scaled, strict=True)) | {
            "stateEstimateZ.quat": _compress(self.drone.airframe.quaternion),
            "supervisor.info": int(self.supervisor.bits),
            "stabilizer.thrust": FULL_COMMAND * float(self.drone.motors.mean()),
            "pm.vbat": self.voltage,
            **{f"kalman.var{axis}": self._variance for axis in "XYZ"},
        }


def _compress(quaternion: np.ndarray) -> int:
    """The index of the largest entry, then the other three as a sign and nine bits each."""
    largest = packed = int(np.abs(quaternion).argmax())
    for entry in np.delete(quaternion * np.sign(quaternion[largest]), largest).tolist():
        packed = packed << 10 | (entry < 0) << 9 | round(511 * math.sqrt(2) * abs(entry))
    return packed


def expand_quaternion(packed: int) -> np.ndarray:
    """Undo `_compress`."""
    fields = [packed >> shift & 1023 for shift in (20, 10, 0)]
    rest = np.array(
        [(field & 511) / 511 / math.sqrt(2) * (-1 if field >> 9 else 1) for field in fields]
    )
    return np.insert(rest, packed >> 30, math.sqrt(max(1 - rest @ rest, 0)))
