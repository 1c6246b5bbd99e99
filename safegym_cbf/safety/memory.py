"""What a certifier has learned: keeping it current, forgetting it, saving it."""

import copy

import numpy as np

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.estimation.actuator import Actuator
from safegym_cbf.learning.knode import KNODE
from safegym_cbf.learning.model_file import SavedModel
from safegym_cbf.learning.network import blend, load_network
from safegym_cbf.learning.online import OnlineTrainer
from safegym_cbf.model.constraints import ConstraintSet
from safegym_cbf.safety.calibration import export_calibration, restore_calibration
from safegym_cbf.safety.method import Method
from safegym_cbf.safety.workspace import Workspace, allocate_workspace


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
    ) -> None:
        self._constraints, self._method, self._bounds, self._dt = constraints, method, bounds, dt
        self._loaded = loaded
        knode = method.learner if isinstance(method.learner, KNODE) else None
        self.trainer = OnlineTrainer(constraints.system, knode, dt) if knode else None
        widths = [member.hidden_bias.size for member in loaded.members]
        self._width = max([knode.width, *widths]) if knode else 0

    def start(self, plants: int) -> None:
        """Forget everything but the model that was loaded."""
        system, learner = self._constraints.system, self._method.learner
        self.workspace = allocate_workspace(
            self._constraints, self._method, self._bounds, self._dt, plants, self._width
        )
        self.estimators = []
        if learner is not None and not isinstance(learner, KNODE):
            self.estimators = [copy.deepcopy(learner) for _ in range(plants)]
            for estimator in self.estimators:
                estimator.start(system, self._dt)
        self.network = blend((), system.n_states)
        restore_calibration(self.workspace, self._method, self._loaded.state)
        if self.trainer is not None:
            self.trainer.restart(self._loaded.members, has_data=self.workspace.queue.size > 0)
            self._swap_network()

    def restart(self, plants: np.ndarray) -> None:
        """Begin a new episode for some plants."""
        self.workspace.restart(plants)
        for plant in plants if self.estimators else ():
            self.estimators[plant].reset()

    def excuse_jump(self) -> None:
        """Keep a barrier's jump from counting as an error of the filter's."""
        self.workspace.margin.excuse_jump()

    def set_clocks(self, times: np.ndarray) -> None:
        """Say when the plants' first states were seen [s]; one time serves for all."""
        self.workspace.clock[:] = np.resize(times, len(self.workspace.clock))

    def actuator(self) -> Actuator:
        """The first plant's actuator, as identified so far."""
        return self.workspace.actuator.describe(0)

    def train(self) -> None:
        """Count one control step, and swap in a new model if there is one."""
        if self.trainer is not None and self.trainer.step(self.workspace.queue):
            self._swap_network()

    def _swap_network(self) -> None:
        assert self.trainer is not None
        workspace, old = self.workspace, self.network
        self.network = blend(self.trainer.members, self._constraints.system.n_states)
        load_network(workspace.network, self._constraints.program.jet, self.network)
        workspace.observer.absorb_network(old, self.network)

    def consult_estimator(self, plant: int, x: np.ndarray) -> None:
        """Put a Python estimator's answer for `x` where the compiled code reads it."""
        self.workspace.estimate.consult(self.estimators[plant], x)

    def snapshot(self) -> SavedModel:
        """Everything that carries over between episodes."""
        if self.estimators:
            raise InvalidInputError(
                "A Python learner has no model file; pickle the certifier instead."
            )
        members = self.trainer.members if self.trainer else ()
        return SavedModel(members, export_calibration(self.workspace, self._method))
