"""Setting the drone up, and the checks that it must pass before it is armed."""

import math
import time

from safegym_cbf.crazyflie.link import Link
from safegym_cbf.crazyflie.mocap import MocapFeed
from safegym_cbf.crazyflie.platform import Status
from safegym_cbf.errors import FlightError

_MELLINGER = _KALMAN = 2
_LEAST_VOLTAGE = 3.7
_SETTLED_VARIANCE, _AGREEMENT, _AT_REST = 0.1**2, 0.1, 0.15
_STEADY_FOR, _PATIENCE = 0.5, 5.0


def prepare(link: Link, mocap: MocapFeed | None, mass: float) -> None:
    """Select a controller that follows accelerations, set the mass, and restart the estimator."""
    if link.health.status & Status.FLYING and not link.wait(
        lambda: not link.health.status & Status.FLYING, 3
    ):
        raise FlightError("The drone says that it is flying. Land it and restart it.")
    check_health(link)
    link.set_parameter("stabilizer.controller", _MELLINGER)
    link.set_parameter("stabilizer.estimator", _KALMAN)
    link.set_parameter("ctrlMel.mass", mass)
    if mocap and not link.wait(lambda: math.isfinite(mocap.latest[0]), _PATIENCE):
        raise FlightError(f"Motion capture gives no position: {mocap.problem}.")
    link.set_parameter("kalman.resetEstimation", 1)
    time.sleep(0.1)
    link.set_parameter("kalman.resetEstimation", 0)
    began = doubted_at = time.monotonic()
    while time.monotonic() - doubted_at < _STEADY_FOR:
        if doubt := estimator_doubt(link, mocap):
            doubted_at = time.monotonic()
            if doubted_at - began > _PATIENCE:
                raise FlightError(f"The estimator does not settle: {doubt}.")
        time.sleep(0.02)


def check_health(link: Link) -> None:
    """Refuse a drone that is locked, crashed, tilted or low on charge."""
    health = link.health
    if (
        health.status & (Status.LOCKED | Status.CRASHED | Status.TUMBLED)
        or link.sample.uprightness < 0.95
    ):
        raise FlightError(
            "The drone is locked, has crashed or is not level. Set it upright and restart it."
        )
    if not health.voltage >= _LEAST_VOLTAGE:
        raise FlightError(
            f"The battery has {health.voltage:.2f} V; charge it to at least {_LEAST_VOLTAGE} V."
        )


def estimator_doubt(link: Link, mocap: MocapFeed | None) -> str:
    """Why the estimate cannot be flown on; empty if it can."""
    now, state = time.monotonic(), link.sample.state
    if now - link.sample.taken > 0.2:
        return "telemetry has stopped; check the radio link"
    if mocap and now - mocap.latest[0] > 0.2:
        return f"motion capture is lost ({mocap.problem})"
    if not link.health.variance < _SETTLED_VARIANCE:
        return "its position is uncertain; it needs a positioning system, or mocap="
    if mocap and (gap := math.dist(state[:3], mocap.latest[1])) > _AGREEMENT:
        return f"it is {gap:.2f} m from motion capture; check the rigid body and the axes"
    if math.hypot(*state[3:]) > _AT_REST:
        return "it says that the drone is moving; leave it still on the floor"
    return ""


def arm(link: Link) -> None:
    """Arm, and wait until the supervisor lets the drone fly."""
    link.arm()
    asked_at = time.monotonic()
    if not link.wait(
        lambda: link.health.taken > asked_at + 0.1 and link.health.status & Status.CAN_FLY, 3.0
    ):
        raise FlightError(
            f"The drone refuses to arm (supervisor: {link.health.status!r}). Restart it."
        )
