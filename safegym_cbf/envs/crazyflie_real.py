"""CrazyflieReal-v0: a Crazyflie 2.1 over the radio. Tested against an emulator; never flown."""

import atexit
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from safegym_cbf import checks
from safegym_cbf.barriers.barrier import Barrier
from safegym_cbf.barriers.shapes import Fence
from safegym_cbf.crazyflie import preflight
from safegym_cbf.crazyflie.feed import MocapFeed
from safegym_cbf.crazyflie.guards import Alarm, Guards, Response
from safegym_cbf.crazyflie.link import Link
from safegym_cbf.crazyflie.mocap import MotionCapture
from safegym_cbf.crazyflie.pilot import STALL_AFTER, Pilot
from safegym_cbf.crazyflie.platform import MASS, Accelerator
from safegym_cbf.crazyflie.settings import Changes
from safegym_cbf.crazyflie.signals import set_flight_handlers
from safegym_cbf.envs.drone_task import CENTER, DroneEnv, on_an_estimate
from safegym_cbf.envs.interface import DT
from safegym_cbf.envs.refuges import Refuges
from safegym_cbf.errors import FlightError, InvalidInputError, SafetyWarning, import_extra

_SETTLING_TIME = 10.0
_ROUGH_POSITIONS = (
    "The drone's positions are rough, as when they arrive late by a changing time. The filter may "
    "then break its limits, and in a wind it will. Mend the positioning, or fly in still air and "
    "well clear of anything solid."
)


class CrazyflieRealEnv(DroneEnv):
    """The paper's flight. Read docs/flying.md first.

    ## Action space, observation space, rewards
    As in `CrazyflieSimEnv`. The state is the onboard estimate, refined by the positions that there
    are. `info["h"]` and `info["cost"]` come from it too.

    ## Starting state
    Hovering: above the take-off spot, or where the last episode ended, clear of the obstacles.

    ## Episode end
    By the time limit, or by a guard, whose reason is in `info["guard"]`. A step whose action was
    not flown, or not for all of `info["dt"]`, has `info["overridden"]`.

    ## Arguments
    - `uri`: the drone's address, such as "radio://0/80/2M/E7E7E7E7E7".
    - `mocap`: a `MotionCapture`, or a function that returns (x, y, z) or (x, y, z, qx, qy, qz, qw).
    - `mass`: with the battery and markers [kg].
    - `obstacles`, `fence`, `reference`: as in `PointMassEnv`.
    - `confirm`: is given a summary of the checks before each take-off, and may return False.
    - `timeout`: for connecting [s].
    - `longest_hover`: it lands after waiting this long for an action [s].
    """

    # Drawing a window would stall the flight.
    metadata = DroneEnv.metadata | {"render_modes": ["rgb_array"]}

    def __init__(
        self,
        uri: str | None = None,
        mocap: Callable[[], Any] | None = None,
        mass: float = MASS,
        obstacles: Sequence[Barrier] | None = None,
        fence: Fence | None = None,
        reference: Callable[[float], Any] | None = None,
        confirm: Callable[[str], bool] | None = None,
        timeout: float = 20.0,
        longest_hover: float = 30.0,
        render_mode: str | None = None,
    ) -> None:
        import_extra("cflib", "crazyflie")
        if not isinstance(uri, str) or "://" not in uri:
            raise InvalidInputError(
                f"Pass the drone's address, as in uri='radio://0/80/2M/E7E7E7E7E7', not {uri!r}."
            )
        if mocap is not None and not callable(mocap):
            raise InvalidInputError(f"mocap must be a MotionCapture or a function, not {mocap!r}.")
        settings = on_an_estimate(mocap is not None)
        super().__init__(
            mass, obstacles, fence, reference, render_mode, background=True, **settings
        )
        self._uri, self._source, self._confirm = uri, mocap, confirm
        self._timeout = checks.positive("timeout", timeout)
        self._longest_hover = checks.positive("longest_hover", longest_hover)
        self._refuges = Refuges(self.arena)
        self._task.reference(np.zeros(1))  # a faulty one should fail on the ground
        self._link: Link | None = None
        self._mocap: MocapFeed | None = None
        self._pilot: Pilot | None = None
        self._afterwards = ExitStack()  # what to undo once the drone is down
        self.guard, self._has_warned = "", False

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Connect, check, arm and take off; or, in the air, settle into a hover."""
        super().reset(seed=seed)
        try:
            if self._pilot is None or self._pilot.alarm:
                self._land("reset")
                self._take_off()
            link, pilot = self._link, self._pilot
            assert link is not None and pilot is not None
            pilot.hover()
            if (
                not link.wait(lambda: pilot.alarm or pilot.is_settled(), _SETTLING_TIME)
                or pilot.alarm
            ):
                reason = (
                    pilot.alarm.reason
                    if pilot.alarm
                    else "it does not hold its position; check the mass"
                )
                raise FlightError(
                    f"The drone did not reach a steady hover, and was brought down: {reason}."
                )
        except BaseException as error:
            self._land(f"reset failed: {type(error).__name__}")
            raise
        self._sample, self.guard, self.last_action = link.sample, "", np.zeros(3)
        self._began, self._accelerator = self._sample.t, Accelerator()
        observation, _, info = self._read(DT, is_overridden=False)
        return observation, info

    def _connect(self) -> Link:
        return Link(self._uri, self._timeout)

    def _take_off(self) -> None:
        afterwards = self._afterwards
        atexit.register(self._land, "the program ended")
        afterwards.callback(atexit.unregister, self._land)
        set_flight_handlers(True)
        afterwards.callback(set_flight_handlers, False)
        link = self._link = self._connect()
        afterwards.callback(link.close)
        if isinstance(self._source, MotionCapture):
            afterwards.callback(self._source.close)
        if self._source is not None:
            self._mocap = MocapFeed(self._source, link.send_pose, link.clock)
            afterwards.callback(self._mocap.close)
            preflight.await_mocap(link, self._mocap, self._timeout)
        mocap, changes = self._mocap, Changes(link)
        afterwards.callback(changes.undo)
        preflight.prepare(link, mocap, self._mass, changes)
        self._check_start(link)
        summary = (
            f"Battery {link.health.voltage:.2f} V; estimator settled at "
            f"{link.sample.state[:3].round(2)} m. The drone must face +x."
        )
        if self._confirm is not None and not self._confirm(summary):
            raise FlightError("Take-off was not confirmed.")
        self._check_start(link)  # the answer may have taken a while
        link.refine_with(mocap)
        preflight.arm(link)
        guards = Guards(link, mocap, self._refuges.low, self._refuges.high)
        pilot = Pilot(link, mocap, guards, self._refuges.nearest, self._mass, self._longest_hover)
        pilot.take_off(self._refuges.nearest(CENTER)[2])
        self._pilot = pilot

    def _check_start(self, link: Link) -> None:
        preflight.check_health(link)
        if doubt := preflight.estimator_doubt(link, self._mocap):
            raise FlightError(f"The estimator is not fit to fly on: {doubt}.")
        position = link.sample.state[:3]
        if problem := self._refuges.take_off_problem(position):
            raise FlightError(
                f"The drone, at {position.round(2)} m, is {problem}. Move it; an emulated one by "
                "Emulator(start=(x, y))."
            )

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Send `action`, and return with the next state. The drone's own clock sets the 100 Hz."""
        link, pilot = self._link, self._pilot
        if link is None or pilot is None:
            raise ResetNeeded("Call reset, which takes off, before step.")
        action = checks.finite("The action", action, (3,)).clip(-self._limits, self._limits)
        before, latest = self._sample, link.sample
        # An action chosen for a state that has gone stale was never certified for this one.
        is_late = link.clock.now() - before.taken > STALL_AFTER
        if is_late:
            pilot.hover()
        was_glitching = pilot.is_glitching
        is_sent = not is_late and pilot.command(
            self._accelerator.setpoint(latest.state, action, pilot.yaw)
        )
        limit = link.clock.now() + 1.0
        while not (link.wait(lambda: link.sample is not latest, DT) or pilot.alarm):
            if link.clock.now() > limit:
                pilot.respond(Alarm(Response.LAND, "stale telemetry"))
        is_flown = is_sent and pilot.obeys_policy
        self._sample, self.last_action = link.sample, action if is_sent else np.zeros(3)
        if not is_flown:
            self._accelerator = Accelerator()
        alarm = pilot.alarm
        hitch = "estimator glitch" if was_glitching or pilot.is_glitching else "late telemetry"
        self.guard = (
            alarm.reason if alarm else "" if is_flown else "policy stalled" if is_late else hitch
        )
        observation, reward, info = self._read(
            max(self._sample.t - before.t, DT / 10), not is_flown
        )
        return observation, reward, alarm is not None, False, info

    def _read(self, dt: float, is_overridden: bool) -> tuple[np.ndarray, float, dict[str, Any]]:
        self.time, self.true_state = self._sample.t - self._began, self._sample.refined.copy()
        observation, reward, info = self._report(self.true_state)
        assert self._link is not None
        if self._link.has_rough_positions and not self._has_warned:
            self._has_warned = True
            warnings.warn(_ROUGH_POSITIONS, SafetyWarning, stacklevel=2)
        flight = {
            "dt": dt,
            "guard": self.guard,
            "overridden": is_overridden,
            "battery": self._link.health.voltage,
        }
        return observation, reward, info | flight

    def _land(self, reason: str) -> None:
        """Land, wait until the motors have stopped, and only then disconnect."""
        if self._pilot is not None:
            self._pilot.land(reason)
            self.guard = self._pilot.alarm.reason if self._pilot.alarm else reason
        self._pilot = self._mocap = self._link = None
        self._afterwards.close()

    def close(self) -> None:
        """Land and disconnect."""
        self._land("closed")
        super().close()
