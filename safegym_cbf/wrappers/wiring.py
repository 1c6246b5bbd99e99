"""What the single and the vector filter share: joining a certifier to an environment."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from safegym_cbf import checks
from safegym_cbf.barriers.constraints import DEFAULT_GAIN
from safegym_cbf.barriers.scene import Scene, checked_scenes
from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.model.simulator import Simulator
from safegym_cbf.portable import Portable, Reader
from safegym_cbf.safety import inputs
from safegym_cbf.safety.certifier import Certifier
from safegym_cbf.safety.model_files.calibration import (
    first_gain_of,
    given_gain_of,
    has_identified_delay,
)
from safegym_cbf.safety.model_files.format import load_model
from safegym_cbf.safety.shared.method import Method, resolve_method, suggested_settings
from safegym_cbf.wrappers.advice import hand_advice, refuse_other_actions
from safegym_cbf.wrappers.charges import Charges
from safegym_cbf.wrappers.ctrl_check import CtrlCheck
from safegym_cbf.wrappers.inspection import Plant, holds_an_environment, refuse_wrappers
from safegym_cbf.wrappers.members import common_barriers
from safegym_cbf.wrappers.rescaling import unscaled
from safegym_cbf.wrappers.simulators import Simulators

_OTHER_PERIOD = 0.15  # of dt; less is the rounding to whole steps of the simulator

_OWN_MODEL = "For example: SafetyFilter(env, ControlAffine(f, g, n_states), [Barrier(h)]). "


def _with_open_ranges(plant: Plant) -> Box:
    """The action space. Gymnasium bounds a motor with no ctrlrange by 0 and 0, but never clips."""
    space, robot = plant.action_space, plant.robot
    if robot is None or space.shape != (robot.nu,):
        return space
    is_open = (space.low == 0) & (space.high == 0) & (robot.actuator_ctrllimited == 0)
    if not is_open.any():
        return space
    warnings.warn(
        f"The actuators {np.flatnonzero(is_open).tolist()} have no ctrlrange, so the action space "
        "bounds them by 0 and 0. The filter takes them as unbounded. Give each a ctrlrange.",
        SafetyWarning,
        stacklevel=4,
    )
    low, high = np.where(is_open, -np.inf, space.low), np.where(is_open, np.inf, space.high)
    return Box(low.astype(space.dtype), high.astype(space.dtype), dtype=space.dtype.type)


def _narrowed(space: Box, wanted: Any) -> Box:
    """The part of the plant's action space that the filter may use."""
    if wanted is None:
        return space
    inputs.check_continuous(wanted)
    if wanted.shape == space.shape:
        low, high = np.maximum(space.low, wanted.low), np.minimum(space.high, wanted.high)
        if (low <= high).all():
            return Box(low.astype(space.dtype), high.astype(space.dtype), dtype=space.dtype.type)
    raise InvalidInputError(
        f"action_space={wanted} must have the shape of the environment's, {space}, and overlap it."
    )


def _core_arguments(plant: Plant, given: dict[str, Any]) -> dict[str, Any]:
    """Take the system, the barriers and dt out of `given`, or else from the environment."""
    fallbacks: dict[str, Any] = {
        "dt": plant.dt or getattr(given.get("system"), "dt", None),
        "barriers": [] if given.get("scene") else None,
    } | plant.defaults[0]
    for name in {"system", "dt"} - given.keys():
        if any(own.get(name) != plant.defaults[0].get(name) for own in plant.defaults):
            raise InvalidInputError(
                f"The environments differ in {name}; give each its own SafetyFilter."
            )
    core = {name: given.pop(name, fallbacks.get(name)) for name in ("system", "barriers", "dt")}
    if missing := [f"{name}=" for name, value in core.items() if value is None]:
        if missing == ["dt="]:
            raise InvalidInputError(
                "The environment has no attribute dt, so pass dt=, the seconds that one step lasts."
            )
        raise InvalidInputError(
            f"The environment does not supply its own model, so pass {', '.join(missing)} to the "
            f"filter. {_OWN_MODEL + hand_advice(plant) if 'system=' in missing else ''}".rstrip()
        )
    if core["dt"] != plant.defaults[0].get("dt", core["dt"]):
        raise InvalidInputError(f"This environment steps by {fallbacks['dt']} s; leave dt out.")
    return core


def _suggestions(
    parts: Method, defaults: dict[str, Any], system: Any, model: Any
) -> dict[str, Any]:
    """The environment's settings, but for those that a model was calibrated without."""
    settings = suggested_settings(parts, defaults)
    if model and settings.keys() & {"gains", "delay"}:
        saved = load_model(model, system)
        if first_gain_of(saved) == DEFAULT_GAIN:
            settings.pop("gains", None)
        if has_identified_delay(saved):
            settings.pop("delay", None)
        if "context" in saved.state and {"lag", "delay"} <= defaults.keys() and parts.actuator:
            settings["actuator_gain"] = given_gain_of(saved)
    return settings


class Wiring:
    """A certifier, with the way to read its state, time and scenes from an environment.

    An environment with `safety_defaults` reports its measurement in `info["state"]`, out of the
    reach of observation wrappers, and its clock in `info["t"]`. With a MuJoCo model, the wrappers
    read the simulator's true state, unless they are told how to find another.
    """

    def __init__(
        self,
        env: Any,
        plant: Plant,
        plants: int,
        state: Callable[..., Any] | None,
        penalty: float,
        toll: float,
        options: dict[str, Any],
    ) -> None:
        defaults = plant.defaults[0]
        self._ctrl_reads_env = holds_an_environment(options.get("ctrl"))
        if callable(options.get("ctrl")):  # the caller's options are what a spec records
            options["ctrl"] = Portable(options["ctrl"])
        self.state = None if state is None else Reader("state", state)
        self.reads_info, self.has_clock = bool(defaults) and state is None, bool(defaults)
        inputs.check_continuous(plant.action_space)
        self._is_mapped = options.get("ctrl") is not None
        whole = plant.action_space if self._is_mapped else _with_open_ranges(plant)
        self._bounds = bounds = np.array([whole.low, whole.high])
        self.charges = Charges(penalty, toll, bounds.reshape(2, -1))
        if options.get("method", "") is None:
            message = "method=None is the default filter. For no filter, leave the wrapper out."
            warnings.warn(message, SafetyWarning, stacklevel=3)
        given = {name: value for name, value in options.items() if value is not None}
        kind: Any = Certifier
        if plant.robot is not None and "system" not in given | defaults:
            from safegym_cbf.mujoco.following import FollowedModel  # MuJoCo is loaded by now
            from safegym_cbf.wrappers.following_certifier import FollowingCertifier

            if not self._is_mapped:
                refuse_other_actions(plant)
            given["system"], kind = FollowedModel(plant.robot), FollowingCertifier
        self._follows = kind is not Certifier
        is_simulated = plant.robot is not None and isinstance(given.get("system"), Simulator)
        self.reads_simulator = is_simulated and state is None and not defaults
        refuse_wrappers(plant, not (self.reads_info or self.reads_simulator), state is not None)
        space = _narrowed(whole, given.pop("action_space", None))
        self._readers = self._scene_readers(given)
        self._unscaled = unscaled(self._readers, env, plant)
        supplies_barriers, core = "barriers" not in given, _core_arguments(plant, given)
        common = common_barriers(plant.defaults, core["system"]) if supplies_barriers else None
        core["barriers"] = common or core["barriers"]
        if not isinstance(method := given.get("method", "robust"), Method):
            parts = resolve_method(method, checks.positive("dt", core["dt"]))
            suggested = _suggestions(parts, defaults, core["system"], given.get("model"))
            if given.get("max_disturbance") is not None:  # it would be overridden at first
                suggested.pop("first_disturbance", None)
            given = suggested | given
        self.certifier = kind(action_space=space, **core, **given)
        n_states = self.certifier.system.n_states
        shape = (defaults["system"].n_states,) if self.reads_info else plant.observation_space.shape
        self.state_shapes = (n_states,), (self.certifier.n_measured,)
        if self.reads_simulator:
            shape = (plant.robot.nq + plant.robot.nv + plant.robot.na,)
        if state is None and shape not in self.state_shapes:
            self.certifier.close()
            raise InvalidInputError(
                f"Mismatch of dimensions: the environment gives shape {shape}, but "
                f"{self.certifier.system} has {n_states} states. Pass state=lambda obs: ..."
            )
        is_reachable = self._follows or (plant.robot is not None and not defaults)
        self.simulators = Simulators(env, self._follows) if is_reachable else None
        has_ctrl = (
            is_simulated and is_reachable and plant.robot.nu == self.certifier.system.n_inputs
        )
        self._check = CtrlCheck(plant.robot, self._is_mapped) if has_ctrl else None
        self._clock_reading, self._has_warned_of_period = math.nan, False
        self._has_warned_of_jump, self._news = False, dict[int, Any]()
        if plants > 1:
            self.certifier.forget(plants)
        for member, own in enumerate(plant.defaults if common else ()):
            self.certifier.set_barriers(member, own["barriers"])

    def _scene_readers(self, given: dict[str, Any]) -> list[Reader]:
        self._has_one_scene = isinstance(given.get("scene"), Scene)
        readers = [scene.read for scene in checked_scenes(given.get("scene"))]
        if None in readers:
            raise InvalidInputError("A wrapper's Scene needs read=lambda obs, info: ...")
        return [reader for reader in readers if reader]

    def look(self, is_start: bool = False) -> None:
        """Read the simulators, if there are any. `follow` then gives the certifier their news."""
        for member, news in (self.simulators.read(is_start) if self.simulators else {}).items():
            scenery, source = news
            self._news[member] = scenery, source or self._news.get(member, news)[1]

    def follow(self) -> None:
        """Hand over the sceneries that have changed. If that fails, the next call tries again."""
        if self._news:
            self.certifier.follow(self._news)
            self._news = {}

    def check_ctrl(self, state: np.ndarray, action: np.ndarray | None, is_start: bool) -> None:
        """Compare the first simulator's ctrl with the `action` that it just took from `state`.

        With no action, that step is yet to be taken.
        """
        check = self._check
        if not (check and check.is_due and self.simulators):
            return
        if action is not None:
            check.note(state, self.certifier.ctrl_of(state, action), self.simulators.ctrl)
        elif is_start:
            bounds = None if self._is_mapped else self._bounds
            check.restart(self.simulators.states[0], self.simulators.ctrl.copy(), bounds)
        check.refuse_if_misread()
        self._check_period(action is not None)

    def _check_period(self, has_stepped: bool) -> None:
        """Warn once if a step of the simulator is not as long as the filter takes it to be."""
        assert self.simulators is not None
        before, self._clock_reading = self._clock_reading, self.simulators.time()
        period, dt = self._clock_reading - before, self.certifier.dt
        if (
            has_stepped
            and not self._has_warned_of_period
            and period > 0
            and abs(period / dt - 1) > _OTHER_PERIOD
        ):
            self._has_warned_of_period = True
            warnings.warn(
                f"A step of the simulator lasts {period:g} s, but the filter takes it for {dt:g} "
                f"s, which is unsafe. Pass dt={period:g}.",
                SafetyWarning,
                stacklevel=4,
            )

    def present_states(self, states: np.ndarray, is_start: bool) -> np.ndarray:
        """Rows of states as read after the last step, with whatever was set since.

        The simulators' sceneries become the certifier's for the coming step.
        """
        if self.simulators is None:
            return states
        before = self.simulators.states
        self.look(is_start)
        self.follow()
        if self._follows:
            self.certifier.note_step()
        for row, (then, now) in enumerate(zip(before, self.simulators.states, strict=True)):
            if then.tobytes() == now.tobytes():
                continue
            self.certifier.expect_jump(row)
            if self.reads_simulator:
                continue
            size = states.shape[1]
            if (
                isinstance(self.certifier.system, Simulator)
                and len(then) == len(now) == self.certifier.system.n_states >= size
            ):
                states = states.copy()  # no measurement of what was set exists yet
                states[row] = np.where((then == now)[:size], states[row], now[:size])
            elif not self._has_warned_of_jump:
                self._has_warned_of_jump = True
                warnings.warn(
                    "The simulator's state was set after the last observation, which is what the "
                    "filter certifies this action at. Set it inside the environment's reset.",
                    SafetyWarning,
                    stacklevel=3,
                )
        return self.simulators.table() if self.reads_simulator else states

    def __getstate__(self) -> dict[str, Any]:
        if self._ctrl_reads_env:
            warnings.warn(
                "ctrl= reads an environment, and in a copy of the filter it does not read the copy "
                "of that environment, which is unsafe. Build a new filter in place of copying.",
                SafetyWarning,
                stacklevel=2,
            )
        return self.__dict__

    def read_state(self, observation: Any, info: dict[str, Any]) -> np.ndarray:
        """One environment's state, as a copy that the environment cannot change."""
        if self.state:
            return checks.numbers("The state", self.state.read(observation, info)).copy()
        return checks.numbers("The state", info["state"] if self.reads_info else observation).copy()

    def read_scenes(
        self, plant: int, x: np.ndarray, observation: Any, info: dict[str, Any]
    ) -> None:
        """Give the certifier one environment's obstacles. It refuses a bad state anyway."""
        if x.shape in self.state_shapes and np.isfinite(x).all():
            tables = [reader.read(plant, observation, info) for reader in self._unscaled]
            tables = tables or [reader.read(observation, info) for reader in self._readers]
            self.certifier.set_scene(x, tables[0] if self._has_one_scene else tables, plant)
