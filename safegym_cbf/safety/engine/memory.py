"""What a certifier has learned: keeping it current, forgetting it, saving it."""

import copy
import warnings
from dataclasses import replace

import numpy as np

from safegym_cbf.barriers.constraints import ConstraintSet
from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.estimation.actuator import Actuator
from safegym_cbf.estimation.identification import check_timing
from safegym_cbf.estimation.outlier_gate import noise_of
from safegym_cbf.estimation.surroundings import Surroundings
from safegym_cbf.learning.knode import KNODE
from safegym_cbf.learning.network import allocate_network, load_network
from safegym_cbf.learning.runner import RoundRunner
from safegym_cbf.learning.segments import Segments
from safegym_cbf.safety.engine.learners import Learners, widths_for
from safegym_cbf.safety.model_files.calibration import (
    NO_SUCH_PART,
    Learned,
    export_calibration,
    mismatch,
    restore_calibration,
)
from safegym_cbf.safety.model_files.format import SavedModel
from safegym_cbf.safety.model_files.migration import segments_of
from safegym_cbf.safety.shared.allowances import PACE_STEPS
from safegym_cbf.safety.shared.method import Method
from safegym_cbf.safety.shared.quantile import Quantile
from safegym_cbf.safety.shared.workspace import Workspace, allocate_workspace, jet_of


class Memory:
    """Owns the workspace, and the Python-side learners that feed it."""

    workspace: Workspace

    def __init__(
        self,
        constraints: ConstraintSet,
        method: Method,
        bounds: np.ndarray,
        dt: float,
        loaded: SavedModel,
        looks_ahead: bool,
    ) -> None:
        self.surroundings = Surroundings(constraints, dt)
        self._constraints, self.method, self._bounds, self.dt = constraints, method, bounds, dt
        self.loaded, self._is_reported = loaded, False
        self._program = None if looks_ahead else constraints.program(method.has_residual)
        self._knode = knode = method.learner if isinstance(method.learner, KNODE) else None
        self.may_change = knode is not None and knode.is_greedy
        self.runner = RoundRunner(knode is not None and knode.background and not knode.frozen)

    def adopt(self, loaded: SavedModel) -> SavedModel:
        """Make `loaded` the model that the next start begins from, and return the last one."""
        before, self.loaded, self._is_reported = self.loaded, loaded, False
        return before

    def check_room(self, plants: int) -> None:
        """Refuse a given lag or delay that so many plants cannot follow."""
        check_timing(
            self.method.actuator or Actuator(delay=self._constraints.system.delay), plants, self.dt
        )

    def start(self, plants: int, others: Learned) -> None:
        """Forget everything but the loaded model. `others` are saved and loaded with the rest."""
        system, learner, knode = self._constraints.system, self.method.learner, self._knode
        self.surroundings.start(plants)
        for pace in self._paces():
            self.workspace = allocate_workspace(
                self._constraints,
                self._program,
                self.method,
                self._bounds,
                self.dt,
                self.surroundings.tracks,
                widths_for(knode, self.loaded),
                pace,
            )
            if not mismatch(self.workspace, self.method, self.loaded.state):
                break
        self.estimators = []
        if learner is not None and not isinstance(learner, KNODE):
            self.estimators = [copy.deepcopy(learner) for _ in range(plants)]
            for estimator in self.estimators:
                estimator.start(system, self.dt)
        workspace, loaded, self.others = self.workspace, self.loaded, others
        self.learners = Learners(workspace, jet_of(self._program, system.n_states), loaded, knode)
        unused = restore_calibration(workspace, self.method, self._learned(), loaded)
        workspace.gate.noise[:] = noise_of(workspace.gate.jump_variance)
        if loaded.fitted and len(loaded.fitted.units.row) and not knode:
            unused["units"] = NO_SUCH_PART
        if loaded.segments and len(loaded.segments.dt) and not self.may_change:
            unused["memory"] = NO_SUCH_PART
        self._report(unused)
        self.runner.restart()
        if knode:
            self.learners.start(workspace, system, knode, self.runner, self._segments())

    def _learned(self) -> Learned:
        return {**self.workspace.learned(), **self.others}

    def _segments(self) -> Segments:
        """The loaded memory, or else a loaded queue as one."""
        workspace, queue = self.workspace, self.loaded.state.get("queue")
        if self.loaded.segments is None and queue is not None and self.may_change:
            noise = workspace.gate.noise[0]
            self.loaded = replace(self.loaded, segments=segments_of(queue, workspace, noise))
        return self.loaded.segments or Segments.none(*workspace.dynamics.input_matrix.shape)

    def _report(self, unused: dict[str, str]) -> None:
        """Warn, once for each file, of its parts that go unused."""
        if unused and self.loaded.source and not self._is_reported:
            listed = "; ".join(
                f"{', '.join(sorted(name for name in unused if unused[name] == reason))} ({reason})"
                for reason in dict.fromkeys(unused.values())
            )
            warnings.warn(
                f"These parts of {self.loaded.source} go unused: {listed}. To keep them, build "
                "the filter with the settings that it was saved with.",
                SafetyWarning,
                stacklevel=2,
            )
        self._is_reported = True

    def _paces(self) -> list[float]:
        """The γ that the estimators may be built for [1/s]: the first that fits a loaded model.

        A look-ahead has no use for the default gains, whose unit of time may be the wrong one.
        """
        by_gains, by_steps = self._constraints.slowest_gain, 1 / (PACE_STEPS * self.dt)
        if self._program is not None or self._constraints.has_own_gains.any():
            return [by_gains]
        return [by_gains, by_steps] if self.loaded.state else [by_steps]

    def restart(self, plants: np.ndarray) -> None:
        """Begin a new episode for some plants."""
        if self.learners.greedy:
            self.learners.greedy.end_episodes(
                self.workspace.errors, self.workspace.gate.noise, plants
            )
        self.workspace.restart(plants)
        for plant in plants if self.estimators else ():
            self.estimators[plant].reset()

    def relink(self) -> None:
        """Point a copy that was unpickled at this process's machine code."""
        self.workspace = self.workspace.relinked(self._constraints, self._program)

    def one_step_workspace(self) -> Workspace:
        """One with the one-step constraints, in which certifying leaves no trace on the plants."""
        if self._program is not None:
            live = self.workspace
            written = "clock", "margin", "authority"
            return live._replace(**{name: copy.deepcopy(getattr(live, name)) for name in written})
        program, workspace = (
            self._constraints.program(self.method.has_residual),
            copy.deepcopy(self.workspace),
        )
        network = allocate_network(program.jet, *workspace.network.weights.shape)
        load_network(network, program.jet, self.learners.network)
        return workspace.relinked(self._constraints, program)._replace(
            network=network, jet=np.zeros(len(program.jet))
        )

    def set_clocks(self, times: np.ndarray) -> None:
        """Say when the plants' first states were seen [s]; one time serves for all."""
        self.workspace.clock[:] = np.resize(times, len(self.workspace.clock))

    @property
    def variation(self) -> float:
        """The share of the inputs' effect by which the learned model varies from place to place."""
        return float(self.workspace.errors.residual.variation[0])

    def actuator(self) -> Actuator:
        """The first plant's actuator, as given or as identified so far."""
        given = self.method.actuator and self.method.actuator.gain
        return self.workspace.actuator.describe(0, given or self.workspace.errors.gain(0))

    def train(self, quantile: Quantile) -> bool:
        """As in `Learners`."""
        return self.learners.train(self.workspace, quantile)

    def consult_estimator(self, plant: int, x: np.ndarray) -> None:
        """Put a Python estimator's answer for `x` where the compiled code reads it."""
        self.workspace.estimate.consult(self.estimators[plant], x)

    def snapshot(self) -> SavedModel:
        """Everything that carries over between episodes."""
        if self.estimators:
            raise InvalidInputError(
                "A Python learner has no model file; pickle the certifier instead."
            )
        workspace, learners = self.workspace, self.learners
        state = export_calibration(workspace, self.method, self._learned(), self.loaded)
        greedy = learners.greedy
        segments = greedy.remembered(workspace.errors, workspace.gate.noise) if greedy else None
        fitted = learners.fitted if learners.greedy or len(learners.fitted.units.row) else None
        return SavedModel(learners.members, state, "", fitted, segments)
