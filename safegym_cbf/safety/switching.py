"""A point mass that learns: one step at a time, until what it has learned makes it something else."""

import numpy as np

from safegym_cbf.barriers.constraints import ConstraintSet
from safegym_cbf.compiled.first_run import Job
from safegym_cbf.safety.engine.memory import Memory
from safegym_cbf.safety.lookahead.engine import LookaheadEngine
from safegym_cbf.safety.one_step.engine import OneStepEngine, compile_jobs
from safegym_cbf.safety.one_step.pushes import BRAKING_SHARE

# One step at a time, braking leaves this share of the inputs for errors. It goes back at half of it,
# so that it does not change with every round.
_TOLERATED, _HYSTERESIS = 1 - BRAKING_SHARE, 0.5


class SwitchingEngine(LookaheadEngine, OneStepEngine):
    """Both engines' code is ready from the start, so that no step waits for the compiler."""

    def __init__(self, constraints: ConstraintSet, memory: Memory, solver: str | None) -> None:
        self.looks_ahead = False
        OneStepEngine.__init__(self, constraints, memory, True, solver)

    def _may_detour(self) -> bool:
        return False  # it can move sideways

    def _compile_jobs(self) -> list[Job]:
        planning, *others = LookaheadEngine._compile_jobs(self)
        return [planning, *compile_jobs(learns=True), *others]

    def _needs_plans(self) -> bool:
        assert self.memory.greedy
        return self.memory.greedy.reach > _TOLERATED * (_HYSTERESIS if self.looks_ahead else 1.0)

    def start(self, plants: int) -> None:
        """As in `Engine`."""
        self.looks_ahead = False
        super().start(plants)
        self._switch_if_due()

    def _link(self) -> None:
        LookaheadEngine._link(self)
        if not self.looks_ahead:
            OneStepEngine._link(self)

    def _switch_if_due(self) -> None:
        if self._needs_plans() != self.looks_ahead:
            self.looks_ahead = not self.looks_ahead
            plants = np.arange(len(self.memory.workspace.clock))
            self.memory.workspace.margin.restart(plants)
            self._experience.restart(plants)
            self._link()

    def _quantile(self):
        return (LookaheadEngine if self.looks_ahead else OneStepEngine)._quantile(self)

    def _take_model(self) -> None:
        self._switch_if_due()
        super()._take_model()
