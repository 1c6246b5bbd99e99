"""The safety filter without Gymnasium's loop."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Box

from safegym_cbf import checks
from safegym_cbf.barriers.barrier import Barrier, Gains
from safegym_cbf.barriers.scene import Scene, checked_scenes
from safegym_cbf.errors import InfeasibleError, InvalidInputError, SafetyWarning
from safegym_cbf.estimation.actuator import Actuator
from safegym_cbf.files import PathLike
from safegym_cbf.learning.knode import KNODE
from safegym_cbf.model.periods import Unwrapper
from safegym_cbf.model.simulator import System
from safegym_cbf.safety import inputs
from safegym_cbf.safety.construction import constraints_for, control_map_for, engine_for
from safegym_cbf.safety.inputs import FLOAT
from safegym_cbf.safety.model_files.format import SavedModel, load_model, save_model
from safegym_cbf.safety.one_step.engine import constraints_at
from safegym_cbf.safety.plausibility import Plausibility
from safegym_cbf.safety.shared.batches import BAD_INPUT
from safegym_cbf.safety.shared.certificate import INFEASIBLE, STATUS, Certificate, Constraints
from safegym_cbf.safety.shared.learned_error import LearnedError
from safegym_cbf.safety.shared.lookahead_settings import Lookahead, is_in_use
from safegym_cbf.safety.shared.method import Method, resolve_method, with_lookahead

_NO_TIME = np.zeros(1)


class Certifier:
    """Turns a desired action into the nearest one that keeps every barrier non-negative.

    Call `certify` before each step of the plant, `observe` after it, and `reset` between
    episodes. One certifier serves one thread.

    Args:
        system: the nominal model: a `ControlAffine`, or a `MujocoModel`.
        barriers: what must hold.
        action_space: the bounds of the action, which may be infinite.
        dt: the control period [s].
        method: "robust", "observer", "node", "acbf", "hocbf", or a `Method`.
        gains: the class-K gains [1/s] of barriers that have none of their own; default 2.
        model: a file from `save` or `safegym-cbf fit`, to start from.
        on_infeasible: "warn" once and return the least unsafe action, or "raise".
        solver: a qpsolvers back end for feasible QPs. Default: the compiled method, then ProxQP.
        risk, max_disturbance, first_disturbance: shorthand for the fields of `Margin`.
        lag, delay, max_rate, actuator_gain: shorthand for the fields of `Actuator`.
        width, interval, background, frozen: shorthand for the fields of `KNODE`.
        lookahead: True or a `Lookahead` to certify by a plan, False to certify one step at a
            time. By default, our methods look ahead on every model but a point mass.
        scene: a `Scene` or a list of them, whose obstacles `set_scene` gives at each step.
        ctrl: for a `MujocoModel`, maps the action and qpos to MuJoCo's ctrl, affinely in the
            action. Default: the action is ctrl. Bounds and reports stay in the action's units.

    >>> from safegym_cbf import DoubleIntegrator, Fence
    >>> walls = [Fence([-1], [1])]
    >>> certifier = Certifier(DoubleIntegrator(1), walls, Box(-9, 9, (1,)), 0.01, method="hocbf")
    >>> certifier.certify([0.5, 1.0], [5.0]).action.round(3)
    array([-2.], dtype=float32)
    """

    def __init__(
        self,
        system: System,
        barriers: Sequence[Barrier],
        action_space: Box,
        dt: float,
        *,
        method: str | Method = "robust",
        gains: Gains = None,
        model: PathLike | None = None,
        on_infeasible: Literal["warn", "raise"] = "warn",
        solver: str | None = None,
        risk: float | None = None,
        max_disturbance: float | None = None,
        lag: float | None = None,
        delay: float | None = None,
        width: int | None = None,
        interval: float | None = None,
        background: bool | None = None,
        frozen: bool | None = None,
        lookahead: bool | Lookahead | None = None,
        scene: Scene | Sequence[Scene] | None = None,
        ctrl: Callable[[np.ndarray, np.ndarray], Any] | None = None,
        max_rate: float | Sequence[float] | None = None,
        first_disturbance: float | None = None,
        actuator_gain: float | None = None,
    ) -> None:
        self.dt = checks.positive("dt", dt)
        parts = resolve_method(
            method, self.dt, risk=risk, max_disturbance=max_disturbance, lag=lag, delay=delay,
            width=width, interval=interval, background=background, frozen=frozen,
            max_rate=max_rate, first_disturbance=first_disturbance, actuator_gain=actuator_gain,
        )  # fmt: skip
        self.method = with_lookahead(parts, method, lookahead)
        bounds = inputs.action_bounds(action_space, system, ctrl is not None)
        self.scenes, self._map = checked_scenes(scene), control_map_for(ctrl, system, bounds)
        self._sizes = inputs.Sizes(repr(system), system.n_states, bounds.shape[1])
        input_bounds = self._map.input_bounds() if self._map else bounds
        self._has_list_of_scenes = isinstance(scene, Sequence)
        self._constraints = constraints_for(
            system, barriers, self.scenes, gains, self.method, input_bounds, self.dt
        )
        looks_ahead = is_in_use(self.method.lookahead, self._constraints)
        self.system, self.barriers = system, self._constraints.barriers
        #: what reports call each barrier, and then each scene
        self.labels = self._constraints.labels
        self.action_space, self._row_labels = action_space, (*self._constraints.row_labels(), "")
        inputs.check_options(self._constraints, self.dt, on_infeasible, solver, looks_ahead)
        if model is None and isinstance(self.method.learner, KNODE) and self.method.learner.frozen:
            raise InvalidInputError(
                "frozen=True with no model would learn nothing: pass model=PATH."
            )
        loaded = SavedModel(()) if model is None else self._read_model(model)
        self._engine = engine_for(
            self._constraints, self.method, bounds, self.dt, loaded, looks_ahead, solver, self._map
        )
        self._engine.start(1)
        if not looks_ahead:
            inputs.check_rate(self.method.actuator, input_bounds, self._constraints.gains.max())
        self._memory = self._engine.memory
        self._surroundings = self._memory.surroundings
        self._angles = Unwrapper(system, self._constraints.as_given())
        self._plausibility = Plausibility(system)
        if self._engine.is_governor:  # which learns far larger errors than are plausible elsewhere
            self._plausibility.pause = np.inf
        n_positions = self._engine.n_positions
        #: the shortest state that serves: for a robot with servos, its positions alone
        self.n_measured = n_positions or system.n_states
        self._sizes = self._sizes._replace(n_positions=n_positions)
        self._positions_alone = (n_positions,) if n_positions else None
        self._period = np.array([self.dt])
        self._raises, self._has_warned = on_infeasible == "raise", False
        self._cast = None if bounds.dtype == FLOAT else bounds.dtype
        self._plants, self._has_observed, self._times = np.arange(1), False, _NO_TIME

    def _read_model(self, path: PathLike | SavedModel) -> SavedModel:
        if isinstance(path, SavedModel):
            return path
        loaded = load_model(path, self._constraints.system)
        if loaded.members and not isinstance(self.method.learner, KNODE):
            raise InvalidInputError(
                f"This filter's method has no network to load {path} into. Use 'robust' or 'node'."
            )
        return loaded

    def certify(self, x: Any, u_desired: Any, t: Any = None, *, mask: Any = None) -> Certificate:
        """The action nearest to `u_desired` that meets every constraint at the state `x`.

        Args:
            x, u_desired: vectors, or a batch of them with a leading axis. Row k belongs to plant
                k if `observe` is fed batches; otherwise all are questions about the one plant.
            t: the time [s], one number or one for each row; needed if a barrier depends on it.
            mask: False for the rows of a batch whose action will not be applied. They never warn
                or raise.
        """
        try:
            states, desired_actions = np.asarray(x, FLOAT, "C"), np.asarray(u_desired, FLOAT, "C")
        except (TypeError, ValueError):
            raise inputs.diagnose(self._sizes, x=x, u_desired=u_desired) from None
        has_speeds = states.shape[-1:] != self._positions_alone
        if not has_speeds:
            x = states = self._sizes.whole(states)
        is_single = states.ndim == 1
        if is_single:
            states, desired_actions = states[None], desired_actions[None]
        elif mask is not None:
            mask = checks.finite("mask", mask, states.shape[:1]) != 0
            states, desired_actions = (inputs.cleared(a, mask) for a in (states, desired_actions))
        if states.ndim != 2 or desired_actions.ndim != 2:
            raise inputs.diagnose(self._sizes, x=x, u_desired=u_desired)
        is_shared = len(self._plants) == 1 or not (self._engine.learns or self._surroundings.differ)
        stride = 0 if is_shared else self._match_plants(len(states))
        if t is not None or self._constraints.depends_on_time:
            self._times = inputs.times(t, len(states))
        else:
            self._times = _NO_TIME
        if self.scenes:
            self._surroundings.check_seen()
        unwrapped = self._unwrap(states, stride) if self._angles.is_needed else states
        self._engine.has_speeds = has_speeds
        rows, worst = self._engine.certify(stride, unwrapped, desired_actions, self._times)
        if worst == BAD_INPUT:
            raise inputs.diagnose(self._sizes, x=x if is_single else states, u_desired=u_desired)
        # For a caller who never observes, each call is a step.
        if not self._has_observed and self._surroundings.is_used:
            self._surroundings.advance(self.dt)
        columns = self._engine.action_columns
        action = rows[0, columns] if is_single else rows[:, columns]
        action = action if self._cast is None else action.astype(self._cast)
        certificate = Certificate(rows, action, self._row_labels)
        if worst == INFEASIBLE:
            failed = (rows[:, STATUS] == INFEASIBLE) & (True if mask is None else mask)
            if failed.any():
                self._report_infeasible(certificate, states[failed.argmax()])
        return certificate

    def _unwrap(self, states: np.ndarray, stride: int) -> np.ndarray:
        if states.shape[1] != self.system.n_states:
            return states  # the compiled step refuses it
        plants = self._plants if stride else self._plants[:1]
        unwrapped = self._angles.states(states, plants)
        if not self._has_observed and len(states) == len(plants):
            self._angles.remember(plants, unwrapped)
        return unwrapped

    def _report_infeasible(self, certificate: Certificate, state: np.ndarray) -> None:
        if not self._raises and self._has_warned:
            return
        if self._engine.doubt:
            message = self._engine.doubt
        elif self.looks_ahead:
            message = (
                f"No plan within the bounds was found that stays safe from the state {state}. "
                "Start further from the limits, and check that the inputs can hold the plant there."
            )
        else:
            message = (
                f"No action within the bounds meets every constraint at the state {state}. If that "
                "lasts, lower the gains or max_disturbance, and check that each h is defined there."
            )
        if self._raises:
            raise InfeasibleError(message, certificate)
        self._has_warned = True
        message += " The least unsafe action is used; later cases show only in the status."
        warnings.warn(message, SafetyWarning, stacklevel=3)

    def _match_plants(self, rows: int) -> int:
        if rows != len(self._plants):
            raise InvalidInputError(
                f"This certifier follows {len(self._plants)} plant(s), but got {rows} row(s). "
                f"Give a row for each plant, or start again with forget(plants={rows})."
            )
        return 1

    def observe(self, x: Any, u: Any, x_next: Any, dt: Any = None, *, mask: Any = None) -> None:
        """Learn from one step: the action `u`, as applied, took `x` to `x_next` in `dt` seconds.

        With a leading axis, each row is the same step of another plant; `mask` is then False
        for the plants that did not step.
        """
        states, actions, ends = inputs.as_batches(self._sizes, x, u, x_next)
        self._engine.has_speeds = states.shape[1:] != self._positions_alone
        if self._engine.has_speeds != (ends.shape[1:] != self._positions_alone):
            raise InvalidInputError("Give the speeds in both x and x_next, or in neither.")
        if not self._engine.has_speeds:
            states, ends = self._sizes.whole(states), self._sizes.whole(ends)
        periods = self._period if dt is None else inputs.periods(dt, len(states))
        plants, rows = self._plants, len(states)
        if mask is not None:
            periods = np.broadcast_to(periods, rows)
            plants, states, actions, ends, periods = inputs.chosen_rows(
                mask, states, actions, ends, periods
            )
        is_usual = rows == len(self._plants) and self._engine.learns and not self._memory.estimators
        is_mapped = self._map and not self._map.is_identity
        may_wrap = self._angles.is_needed and self._angles.may_wrap(states, ends)
        # Otherwise the compiled code checks, before it changes anything.
        if not is_usual or is_mapped or may_wrap:
            inputs.check_step(self._sizes, self.action_space, states, actions, ends)
            if not self._has_observed and 0 < rows != len(self._plants):
                self._start(rows)
                self._memory.set_clocks(self._times)
                plants = self._plants if mask is None else plants
            if self._engine.learns:
                self._match_plants(rows)
        if not len(plants):
            return
        actions = self._map.inputs(states, actions) if self._map else actions
        if may_wrap:
            plants = plants if rows == len(self._plants) else np.zeros(len(states), int)
            states, ends = self._angles.step(plants, states, actions, ends, periods)
        if self._engine.learns and not self._engine.observe(plants, states, actions, ends, periods):
            inputs.check_step(self._sizes, self.action_space, states, actions, ends)
        if self._angles.is_needed:
            self._angles.remember(plants, ends)
        self._has_observed = True
        if self._surroundings.is_used:
            self._surroundings.advance(periods[0])
        self._plausibility.pause -= 1
        if self._plausibility.pause < 0:
            self._plausibility.note(states, actions, ends, periods)

    def reset(self, mask: Any = None) -> None:
        """Begin a new episode, for every plant or where `mask` is True. What was learned stays."""
        plants = self._plants
        if mask is not None:
            plants = np.flatnonzero(checks.finite("mask", mask, plants.shape))
        self._engine.restart(plants)
        self._angles.restart(plants)
        self._surroundings.restart(None if mask is None else plants)

    def expect_jump(self, plant: int = 0) -> None:
        """Say that a plant's state was set. On servos, it would pass for a wild reading."""
        self._engine.expect_jump(inputs.plant_index(plant, len(self._plants)))

    def forget(self, plants: int | None = None) -> None:
        """Start afresh, from the loaded model if there is one, optionally with `plants` plants.

        Values from `set_parameters` describe the world, not what was learned, so they stay.
        """
        self._start(len(self._plants) if plants is None else checks.count("plants", plants))

    def _start(self, plants: int) -> None:
        self._engine.start(plants)
        self._angles.start(plants)
        self._plants, self._has_observed = np.arange(plants), False

    def set_parameters(self, barrier: Barrier | str | int, /, **values: Any) -> None:
        """Change a barrier's parameters, such as a sphere's `center`, for every plant.

        Nothing is recompiled. The rate and the acceleration are inferred from successive calls,
        so that a moving obstacle is anticipated.

        Args:
            barrier: the barrier itself, its name, or its place in the list.
        """
        self._surroundings.update(inputs.barrier_index(self.barriers, barrier), values)

    def set_scene(self, x: Any, obstacles: Any, plant: int = 0) -> None:
        """Say what obstacles one plant has now, at the state `x`. Nothing is recompiled.

        Args:
            obstacles: what a `Scene`'s `read` returns; if `scene=` was a list, one for each.
        """
        tables = obstacles if self._has_list_of_scenes else [obstacles]
        if not isinstance(tables, Sequence) or len(tables) != len(self.scenes):
            raise InvalidInputError(
                f"This certifier has {len(self.scenes)} scene(s); give obstacles for each."
            )
        state = checks.finite("The state x", self._sizes.whole(x), (self.system.n_states,))
        self._engine.show(plant := inputs.plant_index(plant, len(self._plants)))
        self._surroundings.show(plant, state, tables)

    def set_barriers(self, plant: int, barriers: Sequence[Barrier]) -> None:
        """Give one plant its own barriers: any of the certifier's, with parameters of their own."""
        self._surroundings.assign(inputs.plant_index(plant, len(self._plants)), barriers)

    def constraints(self, x: Any, t: float | None = None) -> Constraints:
        """The one-step constraints at `x`, for the first plant.

        They are what `certify` enforces, unless it looks ahead.
        """
        now = inputs.times(t, 1) if self._constraints.depends_on_time else _NO_TIME
        state = checks.finite("x", self._sizes.whole(x), (self.system.n_states,))
        return constraints_at(self._memory, self._angles.states(state, self._plants[0]), now[0])

    def clearances(self, x: Any, t: float | None = None, plant: int = 0) -> dict[str, float]:
        """Each barrier's least h at `x`, and each scene's, by their `labels`."""
        now = inputs.times(t, 1)[0] if self._constraints.depends_on_time else 0.0
        state = checks.finite("x", self._sizes.whole(x), (self.system.n_states,))
        self._engine.show(plant := inputs.plant_index(plant, len(self._plants)))
        found = self._surroundings.clearances(plant, state, now)
        return dict(zip(self.labels, found.tolist(), strict=True))

    def ctrl_of(self, x: Any, u: Any) -> np.ndarray:
        """The model's input for the action `u` at the state `x`: what `ctrl=` makes of it."""
        state = checks.finite("x", self._sizes.whole(x), (self.system.n_states,))
        action = checks.finite("u", u, self.action_space.shape)
        return self._map.inputs(state[None], action[None])[0] if self._map else action

    def learned(self, x: Any, plant: int = 0) -> LearnedError:
        """The learned errors of f and g at each row of `x`, and how sure they are."""
        states = checks.finite("x", self._sizes.whole(x))
        if states.ndim != 2 or states.shape[1] != self.system.n_states:
            raise InvalidInputError(
                f"x must have shape (states, {self.system.n_states}), not {states.shape}."
            )
        return self._engine.learned(inputs.plant_index(plant, len(self._plants)), states)

    @property
    def looks_ahead(self) -> bool:
        """Whether actions are certified by a plan. A point mass may learn that they must be."""
        return self._engine.looks_ahead

    @property
    def actuator(self) -> Actuator:
        """The first plant's actuator, as identified so far."""
        return self._memory.actuator()

    @property
    def training_seconds(self) -> float:
        """How long training rounds have kept `observe` waiting since the last fresh start."""
        return self._memory.runner.seconds

    def save(self, path: PathLike) -> None:
        """Write all that was learned to a safetensors file, for `model=`."""
        save_model(path, self._constraints.system, self._memory.snapshot())

    def load(self, path: PathLike) -> None:
        """Start afresh from a model file, as if it had been given as `model=`."""
        loaded, memory = self._read_model(path), self._memory
        learned = memory.loaded if memory.estimators else memory.snapshot()
        before = memory.adopt(loaded)
        try:
            self.forget()
        except InvalidInputError:  # its state is checked only as it is taken over
            memory.adopt(learned)
            self.forget()
            memory.adopt(before)
            raise

    def close(self) -> None:
        """End background training, if there is any."""
        self._memory.runner.close()
