"""The constraints on a simulator. They have values but no derivatives, so they need look-ahead."""

from collections.abc import Sequence

import numpy as np
import sympy

from safegym_cbf.barriers.barrier import Barrier, Gains
from safegym_cbf.barriers.code import ABSENT, Program
from safegym_cbf.barriers.constraints import ConstraintSet
from safegym_cbf.barriers.degree import Step
from safegym_cbf.barriers.rows import Row, rows_of
from safegym_cbf.barriers.scene import Scene
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.simulator import Simulation, Simulator
from safegym_cbf.symbolic.numeric import evaluate
from safegym_cbf.symbolic.symbols import (
    TIME,
    parameter_symbol,
    state_symbol,
    states_in,
)

_UNSEEN, _NEVER_SHOWN = 1e9, sympy.Float(ABSENT)
_ROUNDING = 1e-9  # of h: a barrier that was set at a stop counts as reaching it


class SimulatedConstraints(ConstraintSet):
    """Barriers are written in the simulator's numbering, and compiled in the simulation's."""

    system: Simulation
    given: Simulator

    def __init__(
        self,
        system: Simulator,
        barriers: Sequence[Barrier],
        gains: Gains,
        step: Step,
        scenes: Sequence[Scene],
        bounds: np.ndarray,
    ) -> None:
        if system.dt is not None and not np.isclose(system.dt, step.dt, rtol=1e-6, atol=0):
            raise InvalidInputError(
                f"{system} was made for dt={system.dt:g}, but the filter steps by {step.dt:g} s. "
                "Give both the same."
            )
        self._bounds = bounds
        super().__init__(system, barriers, gains, step, scenes)
        self._remove_guarded_stops()
        every = range(self.n_variables)
        self._variables_read = np.array([np.isin(every, states_in(r.clearance)) for r in self.rows])

    def _prepare(self, step: Step) -> None:
        self._written = {b: b.expressions(self.given) for b in dict.fromkeys(self.slots)}
        self.system = self.given.simulation(states_in(*self.as_given()), step.dt, self._bounds)
        self.n_variables = len(self.system.variables)

    def _rows_of(self, barrier: Barrier, step: Step) -> list[tuple[sympy.Expr, tuple[Row, ...]]]:
        numbers = enumerate(self.system.variables.tolist())
        renamed = {state_symbol(old): state_symbol(new) for new, old in numbers}
        return [
            (h, rows_of(self.system.degrees, h.xreplace(renamed), step, barrier.is_plain()))
            for h in self._written[barrier]
        ]

    def _derive(self, barrier: Barrier, step: Step) -> list[Row]:
        """The first barrier also carries the envelope, in a unit that makes it never nearest."""
        rows, envelope = super()._derive(barrier, step), self.system.envelope
        for h in envelope if barrier is self.slots[0] else ():
            (row,) = rows_of(self.system.degrees, _UNSEEN * h, step, True)
            rows.append(row._replace(shown=_NEVER_SHOWN))
        return rows

    def _takes_any_gains(self, barrier: Barrier) -> bool:
        return True  # degrees are not known exactly, and only the first gain is used

    def _remove_guarded_stops(self) -> None:
        """No safe plan reaches a stop behind a barrier, and an unsafe one would stick to it."""
        stops = self.system.stops
        symbols = [TIME, *map(parameter_symbol, range(self.n_parameters))]
        for row, owner, values in zip(self.rows, self.owners, self.parameters.values, strict=True):
            i, *others = states_in(row.h)
            if not others and i < self.system.n_states and owner < len(self.barriers):
                points = np.c_[stops[:, i], np.zeros(2), np.tile(values, (2, 1))].T
                (h,) = evaluate([state_symbol(i), *symbols], [row.h], points)
                stops[:, i] = np.where(h <= _ROUNDING, [-np.inf, np.inf], stops[:, i])

    def row_labels(self) -> tuple[str, ...]:
        """The label of each constraint."""
        pairs = zip(self.rows, super().row_labels(), strict=True)
        return tuple("spin limit" if row.shown == _NEVER_SHOWN else label for row, label in pairs)

    def as_given(self) -> tuple[sympy.Expr, ...]:
        """Every h, in the numbering of the user's states."""
        return tuple(h for own in self._written.values() for h in own)

    def periods(self) -> np.ndarray:
        """Of the states that are kept."""
        return super().periods()[self.system.variables[: self.system.n_states]]

    def variables_at(self, x: np.ndarray) -> np.ndarray:
        """What the expressions read, at one of the user's states."""
        return self.system.extended(x[self.system.variables[: self.system.n_states]])

    def moving_rows(self, x: np.ndarray, dt: float) -> np.ndarray:
        """For each constraint, whether the scenery's motion changes it at the simulation's `x`."""
        return np.asarray(
            self._variables_read @ (self.system.extended(x, dt) != self.system.extended(x))
        )

    def reads(self) -> np.ndarray:
        """Whether h depends on a state (constraint, state)."""
        return np.asarray(self._variables_read @ self.system.reads)

    def idle_inputs(self) -> np.ndarray:
        """For each input, whether it acts on none of the relevant states."""
        return self.system.idle_inputs(self.relevant_states())

    def program(self, with_residual: bool) -> Program:
        """There is none."""
        raise InvalidInputError(
            f"{self.given} has no equations, so it has no one-step constraints. Filter it by "
            "looking ahead, with method='robust' or 'observer', or pass a ControlAffine model."
        )
