"""Certifying by the one-step constraints, with a second solver behind the compiled one."""

import numpy as np

from safegym_cbf.barriers.constraints import ABSENT_KIND, ConstraintSet
from safegym_cbf.compiled import packing
from safegym_cbf.compiled.first_run import Job, prepare
from safegym_cbf.safety.engine.base import Engine, Steps
from safegym_cbf.safety.engine.memory import Memory
from safegym_cbf.safety.one_step.certify_step import compiled_certify
from safegym_cbf.safety.one_step.learn_step import compiled_observe
from safegym_cbf.safety.qp import fallback
from safegym_cbf.safety.shared.batches import NEEDS_SOLVER
from safegym_cbf.safety.shared.certificate import (
    FIELDS,
    INFEASIBLE,
    INTERVENED,
    STATUS,
    Constraints,
)
from safegym_cbf.safety.shared.quantile import Quantile


def compile_jobs(learns: bool) -> list[Job]:
    """The entry points, the longest to compile first."""
    return [[compiled_observe], [compiled_certify]] if learns else [[compiled_certify]]


class OneStepEngine(Engine):
    """`solver` is a qpsolvers back end, to solve every feasible QP with."""

    def __init__(
        self, constraints: ConstraintSet, memory: Memory, learns: bool, solver: str | None
    ) -> None:
        self._solver = solver
        super().__init__(constraints, memory, learns)

    def compile_jobs(self) -> list[Job]:
        """As in `Engine`."""
        return compile_jobs(self.learns)

    def link(self) -> Steps:
        """As in `Engine`."""
        observe = compiled_observe() if self.learns else None
        row_by_row = bool(self._solver or self.memory.estimators)
        return Steps(packing.pack(self.memory.workspace), compiled_certify(), observe, row_by_row)

    def quantile(self) -> Quantile:
        """As in `Engine`."""
        return self.memory.workspace.margin.quantile

    def finish(self, row: np.ndarray) -> None:
        """Solve the QP again, if that is wanted or needed."""
        wants_solver = self._solver and row[INTERVENED] and row[STATUS] != INFEASIBLE
        if wants_solver or row[STATUS] >= NEEDS_SOLVER:
            self._solve_again(row)

    def _solve_again(self, row: np.ndarray) -> None:
        qp = self.memory.workspace.projection
        authority = self.memory.workspace.authority
        rows = self.memory.workspace.constraints.kinds != ABSENT_KIND
        problem = qp.normals[rows], qp.offsets[rows], qp.desired, authority.low, authority.high
        action, is_met = fallback.solve(*problem, self._solver or fallback.DEFAULT_SOLVER)
        if action is not None:
            row[self.action_columns] = action.clip(qp.low, qp.high)
        row[STATUS] = row[STATUS] % NEEDS_SOLVER if is_met else INFEASIBLE


def constraints_at(memory: Memory, x: np.ndarray, t: float) -> Constraints:
    """The first plant's one-step constraints at one state, whichever engine has the memory."""
    prepare(compile_jobs(learns=False))
    if memory.estimators:
        memory.consult_estimator(0, x)
    workspace = memory.one_step_workspace()
    desired = np.zeros((1, workspace.projection.low.size))
    row = np.empty((1, FIELDS + desired.size + x.size))
    compiled_certify()(packing.pack(workspace), 0, 0, x[None], desired, np.array([t]), row)
    found, margins = workspace.constraints, workspace.margin.firm
    rows = np.flatnonzero(found.kinds != ABSENT_KIND)
    psi = tuple(found.psi[row, : found.degrees[row]].copy() for row in rows)
    return Constraints(found.normals[rows], found.offsets[rows], margins[rows], psi)
