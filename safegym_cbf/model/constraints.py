"""A system and its barriers, compiled: one constraint for each expression of each barrier."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from safegym_cbf.compiled.jit import call, kernel
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.barriers import Barrier, Gains, checked_gains
from safegym_cbf.model.chain import relative_degree
from safegym_cbf.model.native import compile_functions, program_for
from safegym_cbf.model.symbolic import TIME
from safegym_cbf.model.systems import ControlAffine

DEFAULT_GAIN = 2.0


class ModelState(NamedTuple):
    """What kernels need to evaluate the model. `codegen` gives the layouts."""

    n_states: int
    n_inputs: int
    max_degree: int
    dynamics_address: int
    values_address: int
    chains_address: int
    kinds: Indices
    degrees: Indices
    settings: Matrix
    dynamics: Vector
    values: Matrix
    chains: Matrix


class ConstraintSet:
    """Derives and checks the constraints of `barriers` on `system`."""

    def __init__(
        self, system: ControlAffine, barriers: Sequence[Barrier], gains: Gains, with_residual: bool
    ) -> None:
        self.system = system
        self.barriers = _checked_barriers(system, barriers)
        default_gains = checked_gains(gains) or (DEFAULT_GAIN,)
        kinds: dict[tuple[sympy.Expr, int], int] = {}
        rows = []
        for owner, barrier in enumerate(self.barriers):
            for h in barrier.expressions(system):
                degree = relative_degree(system, h)
                if degree is None:
                    raise InvalidInputError(
                        f"No input affects barriers[{owner}], {barrier!r} with h = {h}, so no "
                        f"filter can enforce it. Check h, and f and g of {system}."
                    )
                kind = kinds.setdefault((h, degree), len(kinds))
                row_gains = _spread_gains(barrier.gains or default_gains, degree, barrier)
                rows.append((owner, kind, row_gains))
        self.program = program_for(system, tuple(kinds), with_residual)
        self.depends_on_time = any(h.has(TIME) for h, _ in kinds)
        self.owners = np.array([owner for owner, _, _ in rows])
        self.kinds = np.array([kind for _, kind, _ in rows], np.int64)
        self.degrees = np.array([len(row_gains) for _, _, row_gains in rows], np.int64)
        self.slowest_gain = min(min(row_gains) for _, _, row_gains in rows)
        self.settings = np.zeros((len(rows), self.program.settings_width))
        for row, (_, _, row_gains) in zip(self.settings, rows, strict=True):
            row[: len(row_gains)] = row_gains
        for owner, barrier in enumerate(self.barriers):
            values = barrier.flat_parameters()
            self.write_parameters(owner, np.outer(values, [1.0, 0.0, 0.0]))

    def write_parameters(self, owner: int, motion: np.ndarray) -> None:
        """Set one barrier's parameters from rows of (value, rate, acceleration)."""
        first = self.program.max_degree
        # Parameters that no expression reads may have no column.
        flat = motion.ravel()[: self.program.settings_width - first]
        self.settings[self.owners == owner, first : first + flat.size] = flat

    def allocate(self) -> ModelState:
        """Compile the code, and make the arrays that it works in. `settings` is shared."""
        n, m, count = self.system.n_states, self.system.n_inputs, len(self.kinds)
        functions = compile_functions(self.program.source)
        return ModelState(
            n_states=n,
            n_inputs=m,
            max_degree=self.program.max_degree,
            dynamics_address=functions["dynamics"].address,
            values_address=functions["values"].address,
            chains_address=functions["chains"].address,
            kinds=self.kinds,
            degrees=self.degrees,
            settings=self.settings,
            dynamics=np.zeros(n + n * m),
            values=np.zeros((count, 2)),
            chains=np.zeros((count, self.program.chain_width)),
        )


def _checked_barriers(system: ControlAffine, barriers: Sequence[Barrier]) -> tuple[Barrier, ...]:
    if not isinstance(system, ControlAffine):
        raise InvalidInputError(f"system must be a ControlAffine model, not {system!r}.")
    listed = tuple(barriers) if isinstance(barriers, Sequence) else (barriers,)
    if not listed or not all(isinstance(barrier, Barrier) for barrier in listed):
        raise InvalidInputError(
            f"barriers must be a list of at least one Barrier, not {barriers!r}. "
            "Wrap a function as Barrier(lambda x: ...)."
        )
    return listed


def _spread_gains(gains: tuple[float, ...], degree: int, barrier: Barrier) -> tuple[float, ...]:
    if len(gains) not in (1, degree):
        raise InvalidInputError(
            f"{barrier!r} has relative degree {degree}, but {len(gains)} gains were given. "
            f"Give one number or {degree}, on the barrier itself if the degrees differ."
        )
    return gains * (degree // len(gains))


@kernel
def evaluate_dynamics(model: ModelState, x: Vector) -> None:
    """Fill `model.dynamics` with f(x) and g(x)."""
    call(model.dynamics_address, (x, model.dynamics))


@kernel
def input_effect(model: ModelState, row: int, u: Vector) -> float:
    """One row of g u, with g from the last `evaluate_dynamics`."""
    total = 0.0
    for j in range(model.n_inputs):
        total += model.dynamics[model.n_states + row * model.n_inputs + j] * u[j]
    return total


@kernel
def input_reach(model: ModelState, row: int, authority: Vector) -> float:
    """The most that inputs within ±`authority` add to one row of ẋ."""
    total = 0.0
    for j in range(model.n_inputs):
        total += abs(model.dynamics[model.n_states + row * model.n_inputs + j]) * authority[j]
    return total


@kernel
def evaluate_values(model: ModelState, x: Vector, t: float, ahead: float) -> None:
    """Fill `model.values` with each constraint's h and ‖∇h‖."""
    table = (model.kinds.size, model.kinds, model.settings)
    call(model.values_address, table + (x, t, ahead, model.values))  # noqa: RUF005


@kernel
def evaluate_chains(model: ModelState, x: Vector, t: float, ahead: float, jet: Vector) -> None:
    """Fill `model.chains` with each constraint's chain, for the residual whose jet is given."""
    table = (model.kinds.size, model.kinds, model.settings)
    call(model.chains_address, table + (x, t, ahead, jet, model.chains))  # noqa: RUF005
