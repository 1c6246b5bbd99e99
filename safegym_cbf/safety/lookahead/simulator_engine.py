"""Looking ahead on a simulator, with fewer states and narrower bounds than the user's."""

import copy
import warnings
from collections.abc import Iterator

import numpy as np

from safegym_cbf.barriers.simulated_constraints import SimulatedConstraints
from safegym_cbf.compiled.first_run import Job
from safegym_cbf.errors import SafetyWarning
from safegym_cbf.estimation.obstacle_motion import LONGEST_INTERVAL
from safegym_cbf.safety.engine.memory import Memory
from safegym_cbf.safety.lookahead.engine import Caution, LookaheadEngine
from safegym_cbf.safety.lookahead.survey.sampling import Probe, look
from safegym_cbf.safety.lookahead.survey.scales import Scales
from safegym_cbf.safety.lookahead.survey.scaling import Hints, survey
from safegym_cbf.safety.shared.batches import BAD_INPUT
from safegym_cbf.safety.shared.certificate import CERTIFIED, FIELDS, INFEASIBLE, INTERVENED, STATUS
from safegym_cbf.safety.shared.learned_error import LearnedError

_EXACT = 1e-4  # of what the inputs do in a step; above the tolerance of a contact solver
_LEAST_SENSITIVITY = 1e-3  # its states are all in metres and radians, so their sizes compare
# A simulated robot meets no gusts, and the covariance of g covers its wrong masses.
_UNDERACTUATED = Caution(sudden_share=0.05, patience=0.03)
# One that drives every joint can stop on a coarse grid, and undo any step with the next. Using half
# of the slack in a step still allows for twice the model's gain.
_FULLY_ACTUATED = Caution(sudden_share=0.02, pace=2.0, fineness=4, shares_jacobians=True)


def _of(numbers: np.ndarray, rows: slice) -> np.ndarray:
    """Those of some rows, unless one serves for all."""
    return numbers if len(numbers) == 1 else numbers[rows]


class SimulatorEngine(LookaheadEngine):
    """Takes and returns the user's states and actions. `bounds` are the action space's."""

    constraints: SimulatedConstraints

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
        self._at_home: tuple[Scales, np.ndarray] | None = None
        self._has_reported_error = False
        super().__init__(constraints, memory, learns=True)

    def _may_detour(self) -> bool:
        return super()._may_detour() and not self.constraints.system.is_fully_actuated

    def compile_jobs(self) -> list[Job]:
        """As in `Engine`."""
        return [*super().compile_jobs(), self.constraints.system.entry_points]

    def show(self, plant: int) -> None:
        """As in `Engine`."""
        if plant in self.sceneries and self.constraints.system.show(self.sceneries[plant]):
            self._at_home = None

    def _batches(self, plants: np.ndarray, x: np.ndarray) -> Iterator[slice]:
        """Rows whose plants have one scenery, each while that is shown."""
        own = [self.sceneries.get(plant) for plant in plants.tolist()]
        moves = any(scenery and scenery.motion for scenery in own)
        is_common = not moves and len({scenery.key for scenery in own if scenery}) <= 1
        is_timed = self._planner.barriers.is_timed
        for k in range(1 if is_common else len(plants)):
            self.show(next((p for p in plants.tolist()[k:] if p in self.sceneries), -1))
            if moves:
                soon = LONGEST_INTERVAL * self.memory.workspace.dt  # whatever moves has by then
                is_timed |= self.constraints.moving_rows(x[k], soon)
            yield slice(None) if is_common else slice(k, k + 1)
            if moves:
                is_timed[:] = self.constraints.is_timed

    def _plan(
        self, packed: np.ndarray, first: int, stride: int, x: np.ndarray, desired: np.ndarray,
        t: np.ndarray, out: np.ndarray,
    ) -> int:  # fmt: skip
        if len(desired) != len(x) or not np.isfinite(desired).all():
            return BAD_INPUT
        plants, worst = first + stride * np.arange(len(x)), CERTIFIED
        for rows in self._batches(plants, x):
            own = first + stride * (rows.start or 0), stride, x[rows], desired[rows], _of(t, rows)
            worst = max(worst, super()._plan(packed, *own, out[rows]))
        if self.constraints.system.error and not self._has_reported_error:
            self._has_reported_error = True
            warnings.warn(
                "The simulator failed in a trial step, so actions that lead there are blocked. "
                f"It said: {self.constraints.system.error}",
                SafetyWarning,
                stacklevel=2,
            )
        return worst

    def _learn(
        self, packed: np.ndarray, plants: np.ndarray, x: np.ndarray, u: np.ndarray,
        x_next: np.ndarray, dt: np.ndarray,
    ) -> int:  # fmt: skip
        if not len(plants) == len(x) == len(u) == len(x_next):
            return -1
        believed = []
        for rows in self._batches(plants, x):
            own = plants[rows], x[rows], u[rows], x_next[rows]
            believed.append(super()._learn(packed, *own, _of(dt, rows)))
        return -1 if min(believed) < 0 else sum(believed)

    def _find_scales(self, probe: Probe, x: np.ndarray) -> np.ndarray:
        """Survey at a home of the robot if one is safe. That serves every seed, so it is kept."""
        scales, simulation = self._experience.scales, self.constraints.system
        is_fixed = not super()._can_change()
        if is_fixed and self._at_home is not None:
            for array, kept in zip(scales, self._at_home[0], strict=True):
                array[:] = kept
            return self._at_home[1]
        h = look(probe, simulation.homes, np.zeros(simulation.n_inputs)).h
        safe = simulation.homes[(h > 0).all(axis=1)]
        hints = Hints(simulation.quaternions, simulation.is_loose, _LEAST_SENSITIVITY)
        sampled = survey(scales, probe, safe[0] if len(safe) else x, *self._setting(), hints)
        if is_fixed and len(safe):
            self._at_home = copy.deepcopy(scales), sampled
        return sampled

    def _can_change(self) -> bool:
        return self._at_home is None or super()._can_change()

    def _is_usable(self, u: np.ndarray, *states: np.ndarray) -> bool:
        return u.shape[1] == self._bounds.shape[1] and all(
            x.shape[1] == self._width and np.isfinite(x).all() for x in states
        )

    def certify(
        self, stride: int, x: np.ndarray, desired_actions: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """As in `Engine`. The residual of a state that is left out is zero."""
        first = FIELDS + self._bounds.shape[1]
        rows = np.zeros((len(x), first + self._width))
        if not self._is_usable(desired_actions, x):
            return rows, BAD_INPUT
        found, worst = super().certify(stride, x.take(self._kept, axis=1), desired_actions, times)
        rows[:, :first], rows[:, first + self._kept] = found[:, :first], found[:, first:]
        if self._is_narrowed and worst != BAD_INPUT:
            actions = rows[:, self.action_columns]
            np.copyto(
                actions,
                desired_actions.clip(*self._bounds),
                where=actions == desired_actions.clip(*self._useful),
            )
            rows[:, INTERVENED] = (actions != desired_actions).any(axis=1)
        if self.constraints.system.lives_on_contacts and worst != BAD_INPUT:
            worst = self._doubt_contacts(stride, rows)
        return rows, worst

    def _doubt_contacts(self, stride: int, rows: np.ndarray) -> int:
        """No margin covers an impact that a slightly wrong model or state did not foresee."""
        plants, gate = stride * np.arange(len(rows)), self.memory.workspace.gate
        latest = np.abs(gate.last_residual[plants]) * self.memory.workspace.dt
        errors = np.maximum(self._experience.errors.states.level[plants], latest).max(axis=1)
        is_inexact = errors > _EXACT * self._experience.scales.sensitivity[0].max()
        is_inexact |= gate.rejected[plants] > 0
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

    def learned(self, plant: int, x: np.ndarray) -> LearnedError:
        """As in `Engine`. Nothing is learned of a state that is left out."""
        self.show(plant)
        found = super().learned(plant, x.take(self._kept, axis=1))
        spread = np.eye(self._width)[:, self._kept]
        rows = found.push @ spread.T, spread @ found.input_matrix, found.deviation @ spread.T
        return LearnedError(*rows, found.roughness)
