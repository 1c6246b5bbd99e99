"""Setting the drone up, and the checks that it must pass before it is armed."""

import math

from safegym_cbf.crazyflie.feed import MocapFeed
from safegym_cbf.crazyflie.link import Link
from safegym_cbf.crazyflie.platform import Status
from safegym_cbf.crazyflie.settings import Changes, check_gains, check_kind
from safegym_cbf.errors import FlightError

_MELLINGER = _KALMAN = 2
_LEAST_VOLTAGE = 3.7
_SETTLED_VARIANCE, _AGREEMENT, _AT_REST = 0.1**2, 0.1, 0.15
_STEADY_FOR, _PATIENCE = 0.5, 5.0  # s
_CONVERGING = 1.5  # s after a reset, by when the variance is near its level


def await_mocap(link: Link, mocap: MocapFeed, timeout: float) -> None:
    """Give the source `timeout` seconds to connect, and then a few to see the drone."""
    has_answered = link.wait(lambda: mocap.has_answered, timeout)
    if not (has_answered and link.wait(lambda: math.isfinite(mocap.latest[0]), _PATIENCE)):
        raise FlightError(f"Motion capture gives no position: {mocap.problem}.")


def prepare(link: Link, mocap: MocapFeed | None, mass: float, changes: Changes) -> None:
    """Select a controller that follows accelerations, set the mass, and restart the estimator."""
    if link.health.status & Status.FLYING and not link.wait(
        lambda: not link.health.status & Status.FLYING, 3
    ):
        raise FlightError("The drone says that it is flying. Land it and restart it.")
    check_health(link)
    check_kind(link)
    check_gains(link)
    changes.set("stabilizer.controller", _MELLINGER)
    changes.set("stabilizer.estimator", _KALMAN)
    changes.set("ctrlMel.mass", mass)
    clock = link.clock
    changes.set("kalman.resetEstimation", 1)
    clock.sleep(0.1)
    changes.set("kalman.resetEstimation", 0)
    began = doubted_at = clock.now()
    while clock.now() < max(doubted_at + _STEADY_FOR, began + _CONVERGING):
        if doubt := estimator_doubt(link, mocap):
            doubted_at = clock.now()
            if doubted_at - began > _PATIENCE:
                raise FlightError(f"The estimator does not settle: {doubt}.")
        clock.sleep(0.02)


def check_health(link: Link) -> None:
    """Refuse a drone that is locked, crashed, tilted or low on charge, or has a faulty deck."""
    health = link.health
    if (
        health.status & (Status.LOCKED | Status.CRASHED | Status.TUMBLED)
        or link.sample.up[2] < 0.95
    ):
        raise FlightError(
            "The drone is locked, has crashed or is not level. Set it upright and restart it."
        )
    if health.status & Status.DECK_FAULT:
        raise FlightError("The drone reports a faulty deck. Seat its decks again, and restart it.")
    if not health.voltage >= _LEAST_VOLTAGE:
        raise FlightError(
            f"The battery has {health.voltage:.2f} V; charge it to at least {_LEAST_VOLTAGE} V."
        )


def estimator_doubt(link: Link, mocap: MocapFeed | None) -> str:
    """Why the estimate cannot be flown on; empty if it can."""
    now, state = link.clock.now(), link.sample.state
    if now - link.sample.taken > 0.2:
        return "telemetry has stopped; check the radio link"
    if mocap and now - mocap.latest[0] > 0.2:
        return f"motion capture is lost ({mocap.problem})"
    if not link.health.variance.max() < _SETTLED_VARIANCE:
        return "its position is uncertain; it needs a positioning system, or mocap="
    if mocap and (gap := math.dist(state[:3], mocap.latest[1])) > _AGREEMENT:
        return f"it is {gap:.2f} m from motion capture; check the rigid body and the axes"
    if math.hypot(*state[3:]) > _AT_REST:
        return "it says that the drone is moving; leave it still on the floor"
    return ""


def arm(link: Link) -> None:
    """Arm, and wait until the supervisor lets the drone fly."""
    link.arm()
    asked_at = link.clock.now()
    if not link.wait(
        lambda: link.health.taken > asked_at + 0.1 and link.health.status & Status.CAN_FLY, 3.0
    ):
        raise FlightError(
            f"The drone refuses to arm (supervisor: {link.health.status!r}). Restart it."
        )
