"""What a certifier has learned: keeping it current, forgetting it, saving it."""

import copy

import numpy as np

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.estimation.observer import shift_observer
from safegym_cbf.learning.knode import KNODE
from safegym_cbf.learning.model_file import SavedModel
from safegym_cbf.learning.network import blend, load_network
from safegym_cbf.learning.online import OnlineTrainer
from safegym_cbf.learning.queue import queued_rows, refill
from safegym_cbf.model.constraints import ConstraintSet
from safegym_cbf.safety.method import Method
from safegym_cbf.safety.workspace import Workspace, allocate_workspace, calibration, restart_plants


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
        self._restore(self._loaded.state)
        if self.trainer is not None:
            self.trainer.restart(
                self._loaded.members, has_data=bool(self.workspace.queue.pushed[0])
            )
            self._swap_network()

    def restart(self, plants: np.ndarray) -> None:
        """Begin a new episode for some plants."""
        restart_plants(self.workspace, plants)
        for plant in plants if self.estimators else ():
            self.estimators[plant].reset()

    def train(self) -> None:
        """Count one control step, and swap in a new model if there is one."""
        if self.trainer is not None and self.trainer.step(self.workspace.queue):
            self._swap_network()

    def _swap_network(self) -> None:
        assert self.trainer is not None
        workspace, old = self.workspace, self.network
        self.network = blend(self.trainer.members, self._constraints.system.n_states)
        load_network(workspace.network, self._constraints.program.jet, self.network)
        change = np.nan_to_num(self.network(workspace.midpoints) - old(workspace.midpoints))
        has_both = np.isfinite(workspace.midpoints[:, 0])
        step = np.where(has_both, change[:, 1] - change[:, 0], 0.0)
        shift_observer(workspace.observer, change[:, 1] + step, step / self._dt)

    def consult_estimator(self, plant: int, x: np.ndarray) -> None:
        """Put a Python estimator's answer for `x` where the compiled code reads it."""
        estimate, spread = self.estimators[plant].estimate(x)
        self.workspace.estimate[:] = checks.finite("The learner's estimate", estimate, x.shape)
        self.workspace.spread[:] = 0
        if spread is not None:
            spread = checks.finite("The learner's uncertainty", spread)
            if spread.ndim != 2 or len(spread) != len(x):
                raise InvalidInputError("The learner's uncertainty needs a row for each state.")
            square = np.linalg.qr(spread.T).R.T  # the same ellipsoid in at most n columns
            self.workspace.spread[:, : square.shape[1]] = square

    def snapshot(self) -> SavedModel:
        """Everything that carries over between episodes."""
        if self.estimators:
            raise InvalidInputError(
                "A Python learner has no model file; pickle the certifier instead."
            )
        state = calibration(self.workspace) | {"queue": queued_rows(self.workspace.queue)}
        state["context"] = self._context()
        return SavedModel(self.trainer.members if self.trainer else (), state)

    def _context(self) -> np.ndarray:
        """What a calibration is valid for: the parts, period, gains and actuator grid."""
        parts = [part is not None for part in vars(self._method).values()]
        gains = self._constraints.settings[:, : self._constraints.program.max_degree]
        grid = self.workspace.identifier
        return np.r_[parts, self._dt, gains.ravel(), grid.known_gain, grid.lags, grid.delays]

    def _restore(self, state: dict[str, np.ndarray]) -> None:
        if "queue" in state and state["queue"].shape[1:] == self.workspace.queue.rows.shape[1:]:
            refill(self.workspace.queue, state["queue"])
        if not np.array_equal(state.get("context", ()), self._context()):
            return
        for name, array in calibration(self.workspace).items():
            saved = state.get(name)
            if saved is not None and saved.shape[1:] == array.shape[1:]:
                array[:] = saved[
                    np.arange(len(array)) % len(saved)
                ]  # the plants may differ in number
