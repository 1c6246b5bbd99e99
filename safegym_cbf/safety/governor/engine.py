"""Driving the compiled governor."""

import warnings
from collections.abc import Iterator

import numpy as np

from safegym_cbf.barriers.simulated_constraints import SimulatedConstraints
from safegym_cbf.compiled import packing
from safegym_cbf.compiled.first_run import Job
from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.estimation.actuator import Actuator
from safegym_cbf.estimation.servo_errors import allocate_servo_errors
from safegym_cbf.model.servos import Servos
from safegym_cbf.safety.engine.base import Steps
from safegym_cbf.safety.engine.control_map import ControlMap
from safegym_cbf.safety.engine.memory import Memory
from safegym_cbf.safety.engine.simulated import OnSimulator, of_rows
from safegym_cbf.safety.governor.state import allocate_governor
from safegym_cbf.safety.governor.steps import compiled_certify, compiled_learn
from safegym_cbf.safety.model_files.calibration import Learned
from safegym_cbf.safety.shared.allowances import PACE_STEPS
from safegym_cbf.safety.shared.batches import BAD_INPUT
from safegym_cbf.safety.shared.certificate import CERTIFIED, FIELDS
from safegym_cbf.safety.shared.margin_settings import Margin
from safegym_cbf.safety.shared.quantile import Quantile, allocate_quantile


def compile_jobs() -> list[Job]:
    """The entry points, the longest to compile first."""
    return [[compiled_certify], [compiled_learn]]


class GovernorEngine(OnSimulator):
    """For a simulator whose servos place all that the barriers read."""

    _UNPICKLED = (*OnSimulator._UNPICKLED, "_governor")
    looks_ahead = is_governor = True

    def __init__(
        self, constraints: SimulatedConstraints, memory: Memory, servos: Servos, inputs: ControlMap
    ) -> None:
        actuator, margin = memory.method.actuator or Actuator(), memory.method.margin or Margin()
        if actuator.max_rate is not None or margin.first_disturbance is not None:
            raise InvalidInputError(
                "A robot with servos takes neither max_rate= nor first_disturbance=. Limit its "
                "joints with JointSpeed, and use max_disturbance=."
            )
        lag = actuator.lag or 0.0
        if actuator.gain not in (None, 1) or (lag and servos.integrates.any()):
            message = "A given gain goes unused on servos, and so does lag= on integrating ones."
            warnings.warn(message, SafetyWarning, stacklevel=4)
        self._servos, self._inputs = servos._replace(lag=servos.lag + lag), inputs
        super().__init__(constraints, memory, learns=True)
        self.action_columns = slice(FIELDS, FIELDS + inputs.bounds.shape[1])
        self.n_positions = int(constraints.given.kinematic_rows().sum())

    def compile_jobs(self) -> list[Job]:
        """As in `Engine`."""
        return [*compile_jobs(), self.constraints.system.entry_points]

    def forget(self, plants: int) -> Learned:
        """As in `Engine`."""
        method, m, own = self.memory.method, len(self._servos.inputs), self.constraints.system.delay
        given = (method.actuator or Actuator(delay=own)).delay
        delay = round((own if given is None else given) / self.memory.dt)
        errors = allocate_servo_errors(plants, m, delay, given is not None, method.has_residual)
        quantile = allocate_quantile((method.margin or Margin()).risk, PACE_STEPS, (plants, 2 * m))
        self._experience = errors, quantile
        return self._learned()

    def _learned(self) -> Learned:
        errors, quantile = self._experience
        return errors.learned() | {"servo_margin": quantile.level, "servo_steps": quantile.steps}

    def end_episodes(self, plants: np.ndarray) -> None:
        """As in `Engine`."""
        self._experience[0].restart(plants)

    def expect_jump(self, plant: int) -> None:
        """As in `Engine`. Of several states that are asked about, none is held against the last."""
        self._experience[0].asked[plant] += 1

    def link(self) -> Steps:
        """As in `Engine`."""
        push = (self.memory.method.margin or Margin()).max_disturbance or 0.0
        self.end_episodes(np.flatnonzero(self._experience[0].steps == 0))  # as from a model file
        self.memory.others = self._learned()  # a pickle parts a view from its array
        given = self.memory.workspace, self._experience, self._inputs.bounds
        self._governor = allocate_governor(
            self.constraints, self._servos, *given, push * self._inputs.largest_slope
        )
        return Steps(packing.pack(self._governor), compiled_certify(), compiled_learn(), False)

    def quantile(self) -> Quantile:
        """As in `Engine`."""
        return self._experience[1]

    def certify(
        self, stride: int, x: np.ndarray, desired_actions: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """As in `Engine`. The residual of a state that is left out is zero."""
        rows, steps = np.zeros((len(x), self.action_columns.stop + self._width)), self._steps
        is_simple = self._inputs.is_identity and self._shows_one_scenery()
        if not is_simple and not self._are_usable(desired_actions, len(self._inputs.bounds.T), x):
            return rows, BAD_INPUT
        shared, worst = (*self._inputs.at(x, desired_actions), times), CERTIFIED
        if is_simple:
            given = x, self.has_speeds, desired_actions, *shared, rows
            worst = steps.certify(steps.packed, 0, stride, *given)
        for own in () if is_simple else self._own_batches(stride * np.arange(len(x)), x):
            first, mapping = stride * (own.start or 0), [of_rows(each, own) for each in shared]
            asked = x[own], self.has_speeds, desired_actions[own], *mapping, rows[own]
            worst = max(worst, steps.certify(steps.packed, first, stride, *asked))
        self._report_error()
        return rows, worst

    def _own_batches(self, plants: np.ndarray, x: np.ndarray) -> Iterator[slice]:
        return self._batches(plants, x.take(self._kept, axis=1), self._governor.barriers.is_timed)

    def observe(
        self, plants: np.ndarray, x: np.ndarray, u: np.ndarray, x_next: np.ndarray, dt: np.ndarray
    ) -> bool:
        """As in `Engine`, with `u` as the simulator's inputs."""
        steps, is_action = self._steps, self._inputs.is_identity
        if self._shows_one_scenery():
            if not steps.observe(
                steps.packed, plants, x, self.has_speeds, u, x_next, dt, is_action
            ):
                return False
        elif self._are_usable(u, self.constraints.system.n_inputs, x, x_next):
            for own in self._own_batches(plants, x):
                given = plants[own], x[own], self.has_speeds, u[own], x_next[own], of_rows(dt, own)
                if not steps.observe(steps.packed, *given, is_action):
                    return False
        else:
            return False
        if self.memory.train(self.quantile()):
            self.take_model()
        return True

    def take_model(self) -> None:
        """As in `Engine`."""
        self._experience[0].is_stale[:] |= self.memory.workspace.is_stale[0]
        self.memory.workspace.is_stale[0] = 0
