"""What a certifier has learned: keeping it current, forgetting it, saving it."""

import copy
import warnings

import numpy as np

from safegym_cbf.barriers.constraints import ConstraintSet
from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.estimation.actuator import Actuator
from safegym_cbf.estimation.surroundings import Surroundings
from safegym_cbf.learning.greedy import GreedyTrainer
from safegym_cbf.learning.greedy_round import Model, Outcome, Setting
from safegym_cbf.learning.knode import KNODE
from safegym_cbf.learning.network import allocate_network, blend, load_network
from safegym_cbf.learning.online import OnlineTrainer
from safegym_cbf.learning.runner import RoundRunner
from safegym_cbf.learning.segments import Segments
from safegym_cbf.model.residual import Units
from safegym_cbf.model.simulator import Simulation
from safegym_cbf.safety.model_files.calibration import (
    Learned,
    export_calibration,
    mismatch,
    restore_calibration,
)
from safegym_cbf.safety.model_files.format import SavedModel
from safegym_cbf.safety.shared.method import Method
from safegym_cbf.safety.shared.quantile import Quantile
from safegym_cbf.safety.shared.workspace import Workspace, allocate_workspace, jet_of

_PACE_STEPS = 50  # 1 / γ at the default gain and 100 Hz, where the estimators were designed


class Memory:
    """Owns the workspace, and the Python-side learners that feed it.

    Attributes:
        trainer: the paper's learner, if the method has it and it is not frozen.
        greedy: the default learner, likewise but frozen or not.
    """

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
        self._constraints, self.method, self._bounds, self._dt = constraints, method, bounds, dt
        self.loaded, self._is_reported = loaded, False
        self._program = None if looks_ahead else constraints.program(method.has_residual)
        self._knode = knode = method.learner if isinstance(method.learner, KNODE) else None
        self.may_change = knode is not None and knode.is_greedy
        self.runner = RoundRunner(knode is not None and knode.background and not knode.frozen)

    def adopt(self, loaded: SavedModel) -> SavedModel:
        """Make `loaded` the model that the next start begins from, and return the last one."""
        before, self.loaded, self._is_reported = self.loaded, loaded, False
        return before

    def _widths(self) -> tuple[int, int]:
        """The most units in a row, and in each network that is trained apart."""
        knode, loaded = self._knode, self.loaded
        if knode is None:
            return 0, 0
        apart = [member.hidden_bias.size for member in loaded.members]
        if knode.is_greedy:
            return knode.width, max(apart, default=0)
        return 0, max([knode.width, *apart])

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
                self._dt,
                self.surroundings.tracks,
                self._widths(),
                pace,
            )
            if not mismatch(self.workspace, self.method, self.loaded.state):
                break
        self.estimators = []
        if learner is not None and knode is None:
            self.estimators = [copy.deepcopy(learner) for _ in range(plants)]
            for estimator in self.estimators:
                estimator.start(system, self._dt)
        self._learned = {**self.workspace.learned(), **others}
        self._report(restore_calibration(self.workspace, self.method, self._learned, self.loaded))
        self.runner.restart()
        self._load_network(self.loaded.members if knode else ())
        self.trainer: OnlineTrainer | None = None
        self.greedy: GreedyTrainer | None = None
        if knode is not None and knode.is_greedy:
            self._start_greedy(knode, plants)
        elif knode is not None and not knode.frozen:
            has_data = self.workspace.queue.size > 0
            self.trainer = OnlineTrainer(
                system, knode, self._dt, self.runner, self._members, has_data
            )

    def _start_greedy(self, knode: KNODE, plants: int) -> None:
        system, errors = self._constraints.system, self.workspace.errors
        n, coefficients = system.n_states, errors.coefficients
        # A simulator's positions only follow its speeds.
        is_learned = system.is_speed if isinstance(system, Simulation) else np.ones(n, bool)
        setting = Setting(
            coefficients.first,
            coefficients.prior,
            errors.strength,
            errors.residual.rate_of,
            is_learned,
            self.network,
            knode.width,
        )
        model = Model(Units.none(n), np.tile(coefficients.first, (n, 1)))
        segments = Segments.none(n, system.n_inputs)
        self.greedy = GreedyTrainer(knode, self._dt, self.runner, setting, model, segments, plants)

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
        by_gains, by_steps = self._constraints.slowest_gain, 1 / (_PACE_STEPS * self._dt)
        if self._program is not None or self._constraints.has_own_gains.any():
            return [by_gains]
        return [by_gains, by_steps] if self.loaded.state else [by_steps]

    def restart(self, plants: np.ndarray) -> None:
        """Begin a new episode for some plants."""
        if self.greedy:
            self.greedy.end_episodes(self.workspace.errors, self.workspace.gate.noise, plants)
        self.workspace.restart(plants)
        for plant in plants if self.estimators else ():
            self.estimators[plant].reset()

    def relink(self) -> None:
        """Point a copy that was unpickled at this process's machine code."""
        self.workspace = self.workspace.relinked(self._constraints, self._program)

    def one_step_workspace(self) -> Workspace:
        """The workspace; if the filter looks ahead, a copy that has the one-step constraints."""
        if self._program is not None:
            return self.workspace
        program, workspace = (
            self._constraints.program(self.method.has_residual),
            copy.deepcopy(self.workspace),
        )
        network = allocate_network(program.jet, *workspace.network.weights.shape)
        load_network(network, program.jet, self.network)
        return workspace.relinked(self._constraints, program)._replace(
            network=network, jet=np.zeros(len(program.jet))
        )

    def set_clocks(self, times: np.ndarray) -> None:
        """Say when the plants' first states were seen [s]; one time serves for all."""
        self.workspace.clock[:] = np.resize(times, len(self.workspace.clock))

    @property
    def reach(self) -> float:
        """The share of the inputs' effect by which the learned model varies from place to place."""
        return self.greedy.reach if self.greedy else 0.0

    def actuator(self) -> Actuator:
        """The first plant's actuator, as identified so far."""
        return self.workspace.actuator.describe(0, self.workspace.errors.gain(0))

    def train(self, quantile: Quantile) -> bool:
        """Count one control step, and say whether a new model was put in place.

        `quantile` is of the errors that the margin in use allows for.
        """
        workspace = self.workspace
        if self.greedy and (news := self.greedy.step(workspace.errors, workspace.gate.noise)):
            self._load_outcome(*news, quantile)
        elif self.trainer and self.trainer.step(workspace.queue):
            self._load_network(self.trainer.members)
        else:
            return False
        workspace.is_stale[0] = 1
        return True

    def _load_outcome(self, outcome: Outcome, ages: np.ndarray, quantile: Quantile) -> None:
        units, errors = outcome.model.units, self.workspace.errors
        errors.residual.load_units(units)
        for row, covariance in outcome.covariances.items():
            mean = np.r_[outcome.model.flat[row], units.weight[units.row == row]]
            errors.coefficients.replace_row(row, mean, covariance)
        # The margin follows its largest recent error, as that would have been with the new model.
        before, after = (outcome.errors * quantile.shrink**ages).max(axis=1)
        quantile.level[:] *= after / before

    def _load_network(self, members: tuple) -> None:
        n, self._members = self._constraints.system.n_states, members
        self.network = blend(members, n)
        load_network(self.workspace.network, jet_of(self._program, n), self.network)

    def consult_estimator(self, plant: int, x: np.ndarray) -> None:
        """Put a Python estimator's answer for `x` where the compiled code reads it."""
        self.workspace.estimate.consult(self.estimators[plant], x)

    def snapshot(self) -> SavedModel:
        """Everything that carries over between episodes."""
        if self.estimators:
            raise InvalidInputError(
                "A Python learner has no model file; pickle the certifier instead."
            )
        state = export_calibration(self.workspace, self.method, self._learned, self.loaded)
        return SavedModel(self._members, state)
