"""The safety filter without Gymnasium's loop."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Box

from safegym_cbf import checks, packing
from safegym_cbf.errors import InfeasibleError, InvalidInputError, SafetyWarning
from safegym_cbf.files import PathLike
from safegym_cbf.learning.actuator import DELAY, GAIN, LAG, Actuator
from safegym_cbf.learning.knode import KNODE
from safegym_cbf.learning.model_file import SavedModel, load_model, save_model
from safegym_cbf.model.barriers import Barrier, Gains
from safegym_cbf.model.constraints import ConstraintSet
from safegym_cbf.model.parameters import ParameterTrack
from safegym_cbf.model.systems import ControlAffine
from safegym_cbf.safety import inputs, solver
from safegym_cbf.safety.certificate import (
    FIELDS,
    INFEASIBLE,
    INTERVENED,
    STATUS,
    Certificate,
    Constraints,
)
from safegym_cbf.safety.certify_step import BAD_INPUT, NEEDS_SOLVER, compiled_certify
from safegym_cbf.safety.memory import Memory
from safegym_cbf.safety.method import Method, resolve_method
from safegym_cbf.safety.observe_step import compiled_observe

_FLOAT = np.dtype(np.float64)
_NO_TIME = np.zeros(1)


class Certifier:
    """Turns a desired action into the nearest one that keeps every barrier non-negative.

    Call `certify` before each step of the plant, `observe` after it, and `reset` between
    episodes. One certifier serves one thread.

    Args:
        system: the nominal model.
        barriers: what must hold.
        action_space: the bounds of the action, which may be infinite.
        dt: the control period [s].
        method: "robust", "observer", "node", "acbf", "hocbf", or a `Method`.
        gains: the class-K gains [1/s] of barriers that have none of their own; default 2.
        model: a file from `save` or `safegym-cbf fit`, to start from.
        on_infeasible: "warn" once and return the least unsafe action, or "raise".
        solver: a qpsolvers back end for every QP. Default: the compiled method, then ProxQP.
        risk, max_disturbance: shorthand for the fields of `Margin`.
        lag, delay: shorthand for the fields of `Actuator`.
        width, interval, background, frozen: shorthand for the fields of `KNODE`.

    >>> from safegym_cbf import DoubleIntegrator, Fence
    >>> walls = [Fence([-1], [1])]
    >>> certifier = Certifier(DoubleIntegrator(1), walls, Box(-9, 9, (1,)), 0.01, method="hocbf")
    >>> certifier.certify([0.5, 1.0], [5.0]).action.round(3)
    array([-2.], dtype=float32)
    """

    def __init__(
        self,
        system: ControlAffine,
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
    ) -> None:
        self.dt = checks.positive("dt", dt)
        self.method = resolve_method(
            method, self.dt, risk=risk, max_disturbance=max_disturbance, lag=lag, delay=delay,
            width=width, interval=interval, background=background, frozen=frozen,
        )  # fmt: skip
        self._constraints = ConstraintSet(system, barriers, gains, self.method.has_residual)
        self.system, self.barriers = system, self._constraints.barriers
        self.action_space = action_space
        bounds = inputs.action_bounds(action_space, system)
        inputs.check_options(self._constraints, self.dt, on_infeasible, solver)
        if model is None and isinstance(self.method.learner, KNODE) and self.method.learner.frozen:
            raise InvalidInputError(
                "frozen=True with no model would learn nothing: pass model=PATH."
            )
        loaded = SavedModel(()) if model is None else load_model(model, system)
        if loaded.members and not isinstance(self.method.learner, KNODE):
            raise InvalidInputError(
                f"The method {method!r} has no network to load {model} into. Use 'robust' or 'node'."
            )
        self._memory = Memory(self._constraints, self.method, bounds, self.dt, loaded)
        self._learns = self.method != Method()
        self._raises, self._has_warned, self._solver = on_infeasible == "raise", False, solver
        self._cast = None if bounds.dtype == _FLOAT else bounds.dtype
        self._action = slice(FIELDS, FIELDS + system.n_inputs)
        self._row_width = FIELDS + system.n_inputs + system.n_states
        self._tracks: dict[int, ParameterTrack] = {}
        self._moving: set[int] = set()
        self._start(1)

    def _start(self, plants: int) -> None:
        self._memory.start(plants)
        self._plants, self._is_fresh = np.arange(plants), True
        self._link()

    def _link(self) -> None:
        self._packed = packing.pack(self._memory.workspace)
        self._certify = compiled_certify()
        self._observe = compiled_observe() if self._learns else None
        self._row_by_row = bool(self._solver or self._memory.estimators)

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
            states, wishes = np.asarray(x, _FLOAT, "C"), np.asarray(u_desired, _FLOAT, "C")
        except (TypeError, ValueError):
            raise inputs.diagnose(self.system, x=x, u_desired=u_desired) from None
        is_single = states.ndim == 1
        if is_single:
            states, wishes = states[None], wishes[None]
        elif mask is not None:
            mask = checks.finite("mask", mask, states.shape[:1]) != 0
            states = np.where(mask[..., None], states, np.nan_to_num(states, posinf=0, neginf=0))
        if states.ndim != 2 or wishes.ndim != 2:
            raise inputs.diagnose(self.system, x=x, u_desired=u_desired)
        stride = 0 if len(self._plants) == 1 else self._match_plants(len(states))
        times = (
            _NO_TIME
            if t is None and not self._constraints.depends_on_time
            else inputs.times(t, len(states))
        )
        rows = np.empty((len(states), self._row_width))
        worst = NEEDS_SOLVER
        if not self._row_by_row:
            worst = self._certify(self._packed, 0, stride, states, wishes, times, rows)
        if worst >= NEEDS_SOLVER:
            if error := inputs.find_fault(
                self.system, x=x if is_single else states, u_desired=u_desired
            ):
                raise error
            worst = self._finish_in_python(stride, states, wishes, times, rows)
        action = rows[0, self._action] if is_single else rows[:, self._action]
        certificate = Certificate(rows, action if self._cast is None else action.astype(self._cast))
        if worst == INFEASIBLE:
            failed = (rows[:, STATUS] == INFEASIBLE) & (True if mask is None else mask)
            if failed.any():
                self._report_infeasible(certificate, states[failed.argmax()])
        return certificate

    def _finish_in_python(
        self,
        stride: int,
        states: np.ndarray,
        wishes: np.ndarray,
        times: np.ndarray,
        rows: np.ndarray,
    ) -> int:
        """Certify, one at a time, the rows that need a Python learner or qpsolvers."""
        qp = self._memory.workspace.projection
        for k in (
            range(len(rows))
            if self._row_by_row
            else np.flatnonzero(rows[:, STATUS] >= NEEDS_SOLVER)
        ):
            if self._memory.estimators:
                self._memory.consult_estimator(k * stride, states[k])
            one, now = slice(k, k + 1), times[min(k, len(times) - 1) :]
            outcome = self._certify(
                self._packed, k * stride, 0, states[one], wishes[one], now, rows[one]
            )
            assert outcome != BAD_INPUT
            if outcome == NEEDS_SOLVER or (self._solver and rows[k, INTERVENED]):
                problem = (qp.normals, qp.offsets, qp.wish, qp.low, qp.high)
                action, is_met = solver.solve(*problem, self._solver or solver.DEFAULT_SOLVER)
                if action is not None:
                    rows[k, self._action] = action
                rows[k, STATUS] = rows[k, STATUS] % NEEDS_SOLVER if is_met else INFEASIBLE
        return int(rows[:, STATUS].max(initial=0))

    def _report_infeasible(self, certificate: Certificate, state: np.ndarray) -> None:
        if not self._raises and self._has_warned:
            return
        message = f"No action within the bounds meets every constraint at the state {state}."
        if self._raises:
            raise InfeasibleError(f"{message} Lower the gains, or widen the bounds.", certificate)
        self._has_warned = True
        message += (
            " The least unsafe one is used. Later cases show only as the status 'infeasible'."
        )
        warnings.warn(message, SafetyWarning, stacklevel=3)

    def _match_plants(self, rows: int) -> int:
        if rows != len(self._plants):
            raise InvalidInputError(
                f"This certifier follows {len(self._plants)} plant(s), but was given {rows} row(s). "
                f"Give a row for each plant, or start again with forget(plants={rows})."
            )
        return 1

    def observe(self, x: Any, u: Any, x_next: Any, dt: Any = None, *, mask: Any = None) -> None:
        """Learn from one step: the action `u`, as applied, took `x` to `x_next` in `dt` seconds.

        With a leading axis, each row is the same step of another plant; `mask` is then False
        for the plants that did not step.
        """
        states, actions, ends = inputs.as_batches(self.system, x=x, u=u, x_next=x_next)
        periods = np.array([self.dt]) if dt is None else inputs.periods(dt, len(states))
        plants, rows = self._plants, len(states)
        if mask is not None:
            periods = np.broadcast_to(periods, rows)
            plants, states, actions, ends, periods = inputs.chosen_rows(
                mask, states, actions, ends, periods
            )
        if rows != len(self._plants) or self._observe is None:
            if error := inputs.find_fault(self.system, x=states, u=actions, x_next=ends):
                raise error
            if self._learns and self._is_fresh and rows:
                self._start(rows)
                plants = self._plants if mask is None else plants
            if self._learns:
                self._match_plants(rows)
        if not len(plants):
            return
        if self._memory.estimators:
            self._observe_in_python(plants, states, actions, ends, periods)
        elif self._observe is not None:
            if self._observe(self._packed, plants, states, actions, ends, periods) < 0:
                raise inputs.diagnose(self.system, x=x, u=u, x_next=x_next)
            self._memory.train()
        self._is_fresh = False
        for owner in tuple(self._moving):
            if not self._tracks[owner].advance(periods[0]):
                self._moving.discard(owner)
            self._constraints.write_parameters(owner, self._tracks[owner].motion)

    def _observe_in_python(
        self,
        plants: np.ndarray,
        states: np.ndarray,
        actions: np.ndarray,
        ends: np.ndarray,
        periods: np.ndarray,
    ) -> None:
        assert self._observe is not None
        if error := inputs.find_fault(self.system, x=states, u=actions, x_next=ends):
            raise error
        for k, plant in enumerate(plants):
            one, period = slice(k, k + 1), periods[min(k, len(periods) - 1) :]
            estimator = self._memory.estimators[plant]
            if self.method.observer:
                self._memory.consult_estimator(plant, states[k])
            if self._observe(
                self._packed, plants[one], states[one], actions[one], ends[one], period
            ):
                acting = self._memory.workspace.actuator.output[plant].copy()
                estimator.observe(states[k], acting, ends[k], float(period[0]))
            else:
                estimator.reset()

    def reset(self, mask: Any = None) -> None:
        """Begin a new episode, for every plant or where `mask` is True. What was learned stays."""
        if mask is None:
            self._memory.restart(self._plants)
            self._stop_parameters()
        else:
            self._memory.restart(np.flatnonzero(checks.finite("mask", mask, self._plants.shape)))

    def forget(self, plants: int | None = None) -> None:
        """Start afresh, from the loaded model if there is one, optionally with `plants` plants."""
        self._stop_parameters()
        self._start(len(self._plants) if plants is None else checks.count("plants", plants))

    def _stop_parameters(self) -> None:
        while self._moving:
            owner = self._moving.pop()
            self._tracks[owner].stop()
            self._constraints.write_parameters(owner, self._tracks[owner].motion)

    def set_parameters(self, barrier: Barrier | str | int, /, **values: Any) -> None:
        """Change a barrier's parameters, such as a sphere's `center`, for every plant.

        Nothing is recompiled. Call it at most once a step for each barrier: the rate and the
        acceleration are inferred from successive calls, so that a moving obstacle is anticipated.

        Args:
            barrier: the barrier itself, its name, or its place in the list.
        """
        owner = inputs.barrier_index(self.barriers, barrier)
        if owner not in self._tracks:
            self._tracks[owner] = ParameterTrack(self.barriers[owner], self.dt)
        if self._tracks[owner].update(values):
            self._memory.workspace.margin.anchored[:] = 0  # a jump is no error of the filter's
        self._moving.add(owner)
        self._constraints.write_parameters(owner, self._tracks[owner].motion)

    def constraints(self, x: Any, t: float | None = None) -> Constraints:
        """The constraints that `certify` enforces at `x`, for the first plant."""
        states = checks.finite("x", x, (self.system.n_states,)).reshape(1, -1)
        times = inputs.times(t, 1) if self._constraints.depends_on_time else _NO_TIME
        if self._memory.estimators:
            self._memory.consult_estimator(0, states[0])
        m, workspace = self.system.n_inputs, self._memory.workspace
        self._certify(
            self._packed, 0, 0, states, np.zeros((1, m)), times, np.empty((1, self._row_width))
        )
        chains = workspace.model.chains.copy()
        psi = tuple(
            row[1 + m : 1 + m + r] for row, r in zip(chains, workspace.model.degrees, strict=True)
        )
        return Constraints(chains[:, 1 : 1 + m], chains[:, 0], workspace.margin.firm.copy(), psi)

    @property
    def actuator(self) -> Actuator:
        """The first plant's actuator, as identified so far."""
        estimate = self._memory.workspace.actuator.estimate[0].tolist()
        lag = (
            self.dt / math.log1p(self.dt / estimate[LAG]) if estimate[LAG] > 1e-9 * self.dt else 0.0
        )
        return Actuator(estimate[GAIN], lag, estimate[DELAY] * self.dt)

    @property
    def training_seconds(self) -> float:
        """How long training rounds have kept `observe` waiting since the last fresh start."""
        return self._memory.trainer.seconds if self._memory.trainer else 0.0

    def save(self, path: PathLike) -> None:
        """Write all that was learned to a safetensors file, for `model=`."""
        save_model(path, self.system, self._memory.snapshot())

    def close(self) -> None:
        """End background training, if there is any."""
        if self._memory.trainer is not None:
            self._memory.trainer.close()

    # Machine addresses mean nothing in a copy.
    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | dict.fromkeys(("_packed", "_certify", "_observe"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._memory.workspace = self._memory.workspace._replace(model=self._constraints.allocate())
        self._link()
