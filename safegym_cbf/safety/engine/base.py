"""Driving an engine's two compiled steps, and any Python learner between their rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from safegym_cbf.barriers.constraints import ConstraintSet
from safegym_cbf.compiled.first_run import Job, prepare
from safegym_cbf.safety.engine.memory import Memory
from safegym_cbf.safety.model_files.calibration import Learned
from safegym_cbf.safety.shared.batches import BAD_INPUT, NEEDS_SOLVER
from safegym_cbf.safety.shared.certificate import (
    FIELDS,
    STATUS,
)
from safegym_cbf.safety.shared.learned_error import LearnedError, learned_error
from safegym_cbf.safety.shared.quantile import Quantile


class Steps(NamedTuple):
    """An engine's two compiled steps. They hold machine addresses, which mean nothing in a copy."""

    packed: np.ndarray  # the state that they work on
    certify: Any
    observe: Any
    row_by_row: bool  # whether Python has a part in certifying every row


class Engine(ABC):
    """Works on batches that are already float64 matrices. Row k is plant k · `stride`.

    It is ready after `start`.
    """

    looks_ahead = False  # whether actions are certified by a plan
    is_governor = False  # whether the plan is to hold the servos' targets
    n_positions = 0  # if those alone serve as a state, as they do for a governor
    has_speeds = True  # whether the states that are given hold them
    doubt = ""  # why steps are infeasible, if that is not for want of an action
    sceneries: Mapping[int, Any] = {}  # of each plant, for a simulator that is followed
    _UNPICKLED: tuple[str, ...] = ("_steps",)

    def __init__(self, constraints: ConstraintSet, memory: Memory, learns: bool) -> None:
        self.constraints, self.memory = constraints, memory
        self.learns, self._is_started = learns, False
        system = constraints.system
        self.action_columns = slice(FIELDS, FIELDS + system.n_inputs)
        self._row_width = FIELDS + system.n_inputs + system.n_states

    def start(self, plants: int) -> None:
        """Forget everything, and make room for `plants` plants."""
        if not self._is_started:
            prepare(self.compile_jobs())
        self.memory.check_room(plants)
        self.memory.start(plants, self.forget(plants))
        self._steps, self._is_started = self.link(), True

    def restart(self, plants: np.ndarray) -> None:
        """Begin a new episode for some plants."""
        self.memory.restart(plants)
        self.end_episodes(plants)

    def show(self, plant: int) -> bool:
        """Make the model's scenery one plant's; say whether that is new."""
        return False

    def forget(self, plants: int) -> Learned:
        """Start the engine's own state afresh, and return what a model file keeps of it."""
        return {}

    def end_episodes(self, plants: np.ndarray) -> None:  # noqa: B027
        """Drop what the engine itself knows of some plants' episodes."""

    @abstractmethod
    def compile_jobs(self) -> list[Job]:
        """The entry points that this filter needs, so that no step has to wait for one."""

    @abstractmethod
    def link(self) -> Steps:
        """The steps, for the memory as it is now."""

    @abstractmethod
    def quantile(self) -> Quantile:
        """Of the errors that the margin allows for."""

    def expect_jump(self, plant: int) -> None:  # noqa: B027
        """Believe a plant's next state, wherever it is."""

    def take_model(self) -> None:  # noqa: B027
        """Adapt to a model that has just been put in place."""

    def finish(self, row: np.ndarray) -> None:  # noqa: B027
        """Do in Python what is left of the row that was certified last."""

    def certify(
        self, stride: int, x: np.ndarray, desired_actions: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """The certificates' rows, and the worst status among them or BAD_INPUT."""
        rows = np.empty((len(x), self._row_width))
        worst = self._steps.certify(self._steps.packed, 0, stride, x, desired_actions, times, rows)
        if worst == BAD_INPUT or not (worst == NEEDS_SOLVER or self._steps.row_by_row):
            return rows, worst
        unfinished = np.flatnonzero(self._steps.row_by_row | (rows[:, STATUS] >= NEEDS_SOLVER))
        for k in unfinished.tolist():
            row = self._certify_one(
                k * stride, x[k], desired_actions[k], times[min(k, len(times) - 1)]
            )
            self.finish(row)
            rows[k] = row
        return rows, int(rows[:, STATUS].max(initial=0))

    def _certify_one(self, plant: int, x: np.ndarray, desired: np.ndarray, t: float) -> np.ndarray:
        """Certify one row, which leaves its QP in the workspace."""
        if self.memory.estimators:
            self.memory.consult_estimator(plant, x)
        rows = np.empty((1, self._row_width))
        self._steps.certify(
            self._steps.packed, plant, 0, x[None], desired[None], np.array([t]), rows
        )
        return rows[0]

    def observe(
        self, plants: np.ndarray, x: np.ndarray, u: np.ndarray, x_next: np.ndarray, dt: np.ndarray
    ) -> bool:
        """Learn from one step of each of `plants`; False, with nothing changed, for bad input."""
        if not self.memory.estimators:
            if self._steps.observe(self._steps.packed, plants, x, u, x_next, dt) < 0:
                return False
            if self.memory.train(self.quantile()):
                self.take_model()
                self._steps.observe(self._steps.packed, plants[:0], x[:0], u[:0], x_next[:0], dt)
            return True
        for k, plant in enumerate(plants.tolist()):
            one, period = slice(k, k + 1), dt[min(k, len(dt) - 1) :]
            estimator = self.memory.estimators[plant]
            if self.memory.workspace.errors.observer.enabled:
                self.memory.consult_estimator(plant, x[k])
            if (
                self._steps.observe(
                    self._steps.packed, plants[one], x[one], u[one], x_next[one], period
                )
                > 0
            ):
                acting = self.memory.workspace.actuator.output[plant].copy()
                estimator.observe(x[k], acting, x_next[k], float(period[0]))
            else:
                estimator.reset()
        return True

    def learned(self, plant: int, x: np.ndarray) -> LearnedError:
        """At each row of `x`."""
        learners = self.memory.learners
        found = learned_error(
            self.memory.workspace, learners.fitted.units, learners.network, plant, x
        )
        for push, state in zip(found.push, x, strict=True) if self.memory.estimators else ():
            push += self.memory.estimators[plant].estimate(state)[0]
        return found

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | dict.fromkeys(self._UNPICKLED)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if self._is_started:
            prepare(self.compile_jobs())
            self.memory.relink()
            self._steps = self.link()
