"""Driving the compiled steps, and finishing in Python what they hand back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safegym_cbf.compiled import packing
from safegym_cbf.model.constraints import ABSENT_KIND, ConstraintSet
from safegym_cbf.safety.certificate import FIELDS, INFEASIBLE, INTERVENED, STATUS, Constraints
from safegym_cbf.safety.certify_step import BAD_INPUT, NEEDS_SOLVER, compiled_certify
from safegym_cbf.safety.memory import Memory
from safegym_cbf.safety.observe_step import compiled_observe
from safegym_cbf.safety.qp import fallback


class Engine:
    """Works on batches that are already float64 matrices. Row k is plant k · `stride`."""

    doubt = ""  # why steps are infeasible, if that is not for want of an action
    sceneries: Mapping[int, Any] = {}  # of each plant, for a simulator that is followed
    # Machine addresses mean nothing in a copy.
    _UNPICKLED: tuple[str, ...] = ("_packed", "_certify_rows", "_observe_rows")

    def __init__(
        self, constraints: ConstraintSet, memory: Memory, learns: bool, solver: str | None
    ) -> None:
        self._constraints, self.memory = constraints, memory
        self.learns, self._solver = learns, solver
        system = constraints.system
        self.action_columns = slice(FIELDS, FIELDS + system.n_inputs)
        self._row_width = FIELDS + system.n_inputs + system.n_states
        self.start(1)

    def start(self, plants: int) -> None:
        """Forget everything, and make room for `plants` plants."""
        self.memory.start(plants, {})
        self._link()

    def restart(self, plants: np.ndarray) -> None:
        """Begin a new episode for some plants."""
        self.memory.restart(plants)

    def show(self, plant: int) -> None:
        """Make the model's scenery one plant's."""

    def _link(self) -> None:
        self._packed = packing.pack(self.memory.workspace)
        self._certify_rows = compiled_certify()
        self._observe_rows: Any = compiled_observe() if self.learns else None
        self._row_by_row = bool(self._solver or self.memory.estimators)

    def certify(
        self, stride: int, x: np.ndarray, wishes: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """The certificates' rows, and the worst status among them or BAD_INPUT."""
        rows = np.empty((len(x), self._row_width))
        worst = self._certify_rows(self._packed, 0, stride, x, wishes, times, rows)
        if worst == BAD_INPUT or not (worst == NEEDS_SOLVER or self._row_by_row):
            return rows, worst
        unfinished = np.flatnonzero(self._row_by_row | (rows[:, STATUS] >= NEEDS_SOLVER))
        for k in unfinished.tolist():
            row = self._certify_one(k * stride, x[k], wishes[k], times[min(k, len(times) - 1)])
            wants_solver = self._solver and row[INTERVENED] and row[STATUS] != INFEASIBLE
            if wants_solver or row[STATUS] >= NEEDS_SOLVER:
                self._solve_again(row)
            rows[k] = row
        return rows, int(rows[:, STATUS].max(initial=0))

    def _certify_one(self, plant: int, x: np.ndarray, wish: np.ndarray, t: float) -> np.ndarray:
        """Certify one row, which leaves its QP in the workspace."""
        if self.memory.estimators:
            self.memory.consult_estimator(plant, x)
        rows = np.empty((1, self._row_width))
        self._certify_rows(self._packed, plant, 0, x[None], wish[None], np.array([t]), rows)
        return rows[0]

    def _solve_again(self, row: np.ndarray) -> None:
        qp = self.memory.workspace.projection
        authority = self.memory.workspace.authority
        rows = self.memory.workspace.constraints.kinds != ABSENT_KIND
        problem = qp.normals[rows], qp.offsets[rows], qp.wish, authority.low, authority.high
        action, is_met = fallback.solve(*problem, self._solver or fallback.DEFAULT_SOLVER)
        if action is not None:
            row[self.action_columns] = action.clip(qp.low, qp.high)
        row[STATUS] = row[STATUS] % NEEDS_SOLVER if is_met else INFEASIBLE

    def constraints(self, x: np.ndarray, t: float) -> Constraints:
        """The first plant's one-step constraints at one state."""
        if self.memory.estimators:
            self.memory.consult_estimator(0, x)
        workspace, wish = (
            self.memory.one_step_workspace(),
            np.zeros((1, self._constraints.system.n_inputs)),
        )
        row = np.empty((1, self._row_width))
        compiled_certify()(packing.pack(workspace), 0, 0, x[None], wish, np.array([t]), row)
        found, margins = workspace.constraints, workspace.margin.firm
        rows = np.flatnonzero(found.kinds != ABSENT_KIND)
        psi = tuple(found.psi[row, : found.degrees[row]].copy() for row in rows)
        return Constraints(found.normals[rows], found.offsets[rows], margins[rows], psi)

    def observe(
        self, plants: np.ndarray, x: np.ndarray, u: np.ndarray, x_next: np.ndarray, dt: np.ndarray
    ) -> bool:
        """Learn from one step of each of `plants`; False, with nothing changed, for bad input."""
        if not self.memory.estimators:
            if self._observe_rows(self._packed, plants, x, u, x_next, dt) < 0:
                return False
            self.memory.train()
            return True
        for k, plant in enumerate(plants.tolist()):
            one, period = slice(k, k + 1), dt[min(k, len(dt) - 1) :]
            estimator = self.memory.estimators[plant]
            if self.memory.workspace.observer.enabled:
                self.memory.consult_estimator(plant, x[k])
            if (
                self._observe_rows(self._packed, plants[one], x[one], u[one], x_next[one], period)
                > 0
            ):
                acting = self.memory.workspace.actuator.output[plant].copy()
                estimator.observe(x[k], acting, x_next[k], float(period[0]))
            else:
                estimator.reset()
        return True

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | dict.fromkeys(self._UNPICKLED)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.memory.relink()
        self._link()
