"""Choosing a certifier's constraints and its engine, by the kind of model and the method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safegym_cbf.barriers.barrier import Barrier, Gains
from safegym_cbf.barriers.constraints import ConstraintSet
from safegym_cbf.barriers.degree import Step
from safegym_cbf.barriers.scene import Scene
from safegym_cbf.barriers.simulated_constraints import SimulatedConstraints
from safegym_cbf.model.simulator import Simulator, System
from safegym_cbf.safety import inputs
from safegym_cbf.safety.engine.base import Engine
from safegym_cbf.safety.engine.memory import Memory
from safegym_cbf.safety.model_files.format import SavedModel
from safegym_cbf.safety.one_step.engine import OneStepEngine
from safegym_cbf.safety.shared.method import Method


def constraints_for(
    system: System, barriers: Sequence[Barrier], scenes: Sequence[Scene], gains: Gains,
    method: Method, bounds: np.ndarray, dt: float,
) -> ConstraintSet:  # fmt: skip
    """Derived from the equations, or else evaluated on the simulator."""
    step = Step(dt, inputs.strengths(bounds))
    if not isinstance(system, Simulator):
        return ConstraintSet(system, barriers, gains, step, scenes)
    inputs.check_learner(method.learner, system)
    return SimulatedConstraints(system, barriers, gains, step, scenes, bounds)


def engine_for(
    constraints: ConstraintSet, method: Method, bounds: np.ndarray, dt: float, loaded: SavedModel,
    looks_ahead: bool, solver: str | None,
) -> Engine:  # fmt: skip
    """The engine that certifies these constraints, with a fresh memory. It is yet to be started."""
    useful = constraints.system.bounds if isinstance(constraints, SimulatedConstraints) else bounds
    memory = Memory(constraints, method, useful, dt, loaded, looks_ahead)
    if not (looks_ahead or (memory.may_change and method.lookahead)):
        return OneStepEngine(
            constraints, memory, replace(method, lookahead=None) != Method(), solver
        )
    # Imported late, so that those who do not look ahead never load them.
    from safegym_cbf.safety.lookahead.engine import LookaheadEngine
    from safegym_cbf.safety.lookahead.simulator_engine import SimulatorEngine
    from safegym_cbf.safety.switching import SwitchingEngine

    if not looks_ahead:
        planning = LookaheadEngine(constraints, memory, learns=True)
        return SwitchingEngine(OneStepEngine(constraints, memory, True, solver), planning)
    if isinstance(constraints, SimulatedConstraints):
        return SimulatorEngine(constraints, memory, bounds)
    return LookaheadEngine(constraints, memory, learns=True)
