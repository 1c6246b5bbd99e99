"""Looking ahead on a simulator, with fewer states and narrower bounds than the user's."""

import copy

import numpy as np

from safegym_cbf.model.simulated_constraints import SimulatedConstraints
from safegym_cbf.safety.certificate import CERTIFIED, FIELDS, INFEASIBLE, INTERVENED, STATUS
from safegym_cbf.safety.certify_step import BAD_INPUT
from safegym_cbf.safety.lookahead.engine import Caution, LookaheadEngine
from safegym_cbf.safety.lookahead.sampling import Probe, look
from safegym_cbf.safety.lookahead.scales import Scales
from safegym_cbf.safety.lookahead.survey import Hints, survey
from safegym_cbf.safety.memory import Memory

_EXACT = 1e-4  # of what the inputs do in a step; above the tolerance of a contact solver
_LEAST_REACH = 1e-3  # its states are all in metres and radians, so their sizes compare
# A simulated robot meets no gusts, and its wrong masses are soon learned. Until then they push:
# at a speed limit, a motor that is half as strong again overcomes the damping that it should match.
_FIRST_SHARE = 0.08
_UNDERACTUATED = Caution(sudden_share=0.05, patience=0.03, first_share=_FIRST_SHARE)
# One that drives every joint can stop on a coarse grid, and undo any step with the next. Using half
# of the slack in a step still allows for twice the model's gain.
_FULLY_ACTUATED = Caution(
    sudden_share=0.02, pace=2.0, fineness=4, shares_slopes=True, first_share=_FIRST_SHARE
)


class SimulatorEngine(LookaheadEngine):
    """Takes and returns the user's states and actions. `bounds` are the action space's."""

    _constraints: SimulatedConstraints

    def __init__(
        self, constraints: SimulatedConstraints, memory: Memory, bounds: np.ndarray
    ) -> None:
        simulation = constraints.system
        self._kept, self._width = (
            simulation.variables[: simulation.n_states],
            constraints.given.n_states,
        )
        self._bounds, self._useful = bounds.astype(float), simulation.bounds.astype(float)
        self._is_narrowed = not np.array_equal(self._bounds, self._useful)
        self._caution = _FULLY_ACTUATED if simulation.is_fully_actuated else _UNDERACTUATED
        self._at_home: Scales | None = None
        super().__init__(constraints, memory, True, None)

    def _find_scales(self, probe: Probe, x: np.ndarray) -> None:
        """Survey at a home of the robot if one is safe. That serves every seed, so it is kept."""
        scales, simulation = self._experience.scales, self._constraints.system
        is_fixed = not (self.memory.surroundings.is_used or self._constraints.depends_on_time)
        if is_fixed and self._at_home is not None:
            for array, kept in zip(scales, self._at_home, strict=True):
                array[:] = kept
            return
        h = look(probe, simulation.homes, np.zeros(simulation.n_inputs)).h
        safe = simulation.homes[(h > 0).all(axis=1)]
        hints = Hints(simulation.quaternions, simulation.is_loose, _LEAST_REACH)
        survey(scales, probe, safe[0] if len(safe) else x, *self._setting(), hints)
        if is_fixed and len(safe):
            self._at_home = copy.deepcopy(scales)

    def _is_usable(self, u: np.ndarray, *states: np.ndarray) -> bool:
        return u.shape[1] == self._bounds.shape[1] and all(
            x.shape[1] == self._width and np.isfinite(x).all() for x in states
        )

    def certify(
        self, stride: int, x: np.ndarray, wishes: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """As in `Engine`. The residual of a state that is left out is zero."""
        first = FIELDS + self._bounds.shape[1]
        rows = np.zeros((len(x), first + self._width))
        if not self._is_usable(wishes, x):
            return rows, BAD_INPUT
        found, worst = super().certify(stride, x.take(self._kept, axis=1), wishes, times)
        rows[:, :first], rows[:, first + self._kept] = found[:, :first], found[:, first:]
        if self._is_narrowed and worst != BAD_INPUT:
            actions = rows[:, self.action_columns]
            np.copyto(
                actions, wishes.clip(*self._bounds), where=actions == wishes.clip(*self._useful)
            )
            rows[:, INTERVENED] = (actions != wishes).any(axis=1)
        if self._constraints.system.lives_on_contacts and worst != BAD_INPUT:
            worst = self._doubt_contacts(stride, rows)
        return rows, worst

    def _doubt_contacts(self, stride: int, rows: np.ndarray) -> int:
        """No margin covers an impact that a slightly wrong model or state did not foresee."""
        plants, screen = stride * np.arange(len(rows)), self.memory.workspace.screen
        latest = np.abs(screen.last_residual[plants]) * self.memory.workspace.dt
        errors = np.maximum(self._experience.errors.states.level[plants], latest).max(axis=1)
        is_inexact = errors > _EXACT * self._experience.scales.reach[0].max()
        is_inexact |= screen.rejected[plants] > 0
        if (is_doubted := is_inexact & (rows[:, STATUS] == CERTIFIED)).any():
            rows[is_doubted, STATUS] = INFEASIBLE
            self.doubt = (
                "The robot lives on contacts and differs from its model, so no step can be "
                "certified, though the best plan is still followed."
            )
        return int(rows[:, STATUS].max(initial=CERTIFIED))

    def observe(
        self, plants: np.ndarray, x: np.ndarray, u: np.ndarray, x_next: np.ndarray, dt: np.ndarray
    ) -> bool:
        """As in `Engine`."""
        if not self._is_usable(u, x, x_next):
            return False
        if self._is_narrowed:
            u = np.where(np.isfinite(u), u.clip(*self._useful), u)
        x, x_next = x.take(self._kept, axis=1), x_next.take(self._kept, axis=1)
        return super().observe(plants, x, u, x_next, dt)
