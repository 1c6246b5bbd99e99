"""A system and its barriers, compiled: one constraint for each expression of each barrier."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from safegym_cbf.compiled.cache import c_function
from safegym_cbf.compiled.jit import call, kernel
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.barrier_code import Kind, Program, program_for
from safegym_cbf.model.barriers import Barrier, Gains, checked_gains
from safegym_cbf.model.chain import indices_of, relative_degree, symbols_of
from safegym_cbf.model.symbolic import TIME
from safegym_cbf.model.systems import ControlAffine

DEFAULT_GAIN = 2.0


class Parameters(NamedTuple):
    """The barriers' parameters, each as (constraint, parameter)."""

    values: Matrix  # [p]
    rates: Matrix  # [p/s]
    accelerations: Matrix  # [p/s²]


class ConstraintState(NamedTuple):
    """The constraints  normals · u + offsets ≥ 0,  as evaluated last. ψₖ is in [h/sᵏ]."""

    values_address: int
    chains_address: int
    kinds: Indices  # the branch of the generated code (constraint)
    degrees: Indices  # r (constraint)
    gains: Matrix  # γ₁…γᵣ (constraint, order) [1/s]
    parameters: Parameters
    h: Vector  # (constraint) [h]
    steepness: Vector  # ‖∇h‖ (constraint) [h/x]
    psi: Matrix  # ψ₀…ψᵣ₋₁ (constraint, order)
    offsets: Vector  # ψᵣ with no input (constraint)
    normals: Matrix  # ∇ψᵣ₋₁ · g (constraint, input) [ψᵣ/u]
    gradients: Matrix  # ∇ψᵣ₋₁, where a residual is estimated (constraint, state) [ψᵣ₋₁/x]


class ConstraintSet:
    """Derives and checks the constraints of `barriers` on `system`."""

    def __init__(self, system: ControlAffine, barriers: Sequence[Barrier], gains: Gains) -> None:
        self.system = system
        self.barriers = _checked_barriers(system, barriers)
        default_gains = checked_gains(gains) or (DEFAULT_GAIN,)
        kinds: dict[Kind, int] = {}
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
        self._kinds = tuple(kinds)
        self.expressions = tuple(h for h, _ in kinds)  # one for each kind
        used = symbols_of(sympy.Tuple(*self.expressions), "p")
        self.n_parameters = 1 + max((indices_of(p)[0] for p in used), default=-1)
        self.owners = np.array([owner for owner, _, _ in rows])
        self.kinds = np.array([kind for _, kind, _ in rows], np.int64)
        self.degrees = np.array([len(row_gains) for _, _, row_gains in rows], np.int64)
        self.is_timed = np.array([h.has(TIME) for h in self.expressions])[self.kinds]
        self.depends_on_time = bool(self.is_timed.any())
        own_gains = [gains is not None or barrier.gains is not None for barrier in self.barriers]
        self.has_own_gains = np.array(own_gains)[self.owners]
        self.slowest_gain = min(min(row_gains) for _, _, row_gains in rows)
        self.gains = np.zeros((len(rows), self.degrees.max()))
        for row, (_, _, row_gains) in zip(self.gains, rows, strict=True):
            row[: len(row_gains)] = row_gains
        shape = len(rows), self.n_parameters
        self.parameters = Parameters(np.zeros(shape), np.zeros(shape), np.zeros(shape))
        for owner, barrier in enumerate(self.barriers):
            values = barrier.flat_parameters()
            self.write_parameters(owner, np.outer(values, [1.0, 0.0, 0.0]))

    def write_parameters(self, owner: int, motion: np.ndarray) -> None:
        """Set one barrier's parameters from rows of (value, rate, acceleration)."""
        # Parameters that no expression reads may have no column.
        used, rows = motion[: self.n_parameters], self.owners == owner
        for table, column in zip(self.parameters, used.T, strict=True):
            table[rows, : len(used)] = column

    def watched_states(self) -> list[int]:
        """The states that some h depends on."""
        return [indices_of(x)[0] for x in symbols_of(sympy.Tuple(*self.expressions), "x")]

    def relevant_states(self) -> np.ndarray:
        """For each state, whether some h depends on it, now or later through f and g."""
        found = np.isin(np.arange(self.system.n_states), self.watched_states())
        dependencies = self.system.dependencies()
        for _ in range(self.system.n_states):
            found = found | dependencies[found].any(axis=0)
        return found

    def idle_inputs(self) -> np.ndarray:
        """For each input, whether it acts on none of the relevant states."""
        rows = self.system.input_matrix[np.flatnonzero(self.relevant_states()).tolist(), :]
        return np.array([all(entry == 0 for entry in rows.col(j)) for j in range(rows.cols)])

    def program(self, with_residual: bool) -> Program:
        """The source of the one-step constraints."""
        return program_for(self.system, self._kinds, self.n_parameters, with_residual)

    def allocate(self, program: Program | None) -> ConstraintState:
        """Compile a program, if any, and make its arrays. `parameters` is shared."""
        count = len(self.kinds)
        return ConstraintState(
            values_address=c_function(program.values).address if program else 0,
            chains_address=c_function(program.chains).address if program else 0,
            kinds=self.kinds,
            degrees=self.degrees,
            gains=self.gains,
            parameters=self.parameters,
            h=np.zeros(count),
            steepness=np.zeros(count),
            psi=np.zeros_like(self.gains),
            offsets=np.zeros(count),
            normals=np.zeros((count, self.system.n_inputs)),
            gradients=np.zeros((count, self.system.n_states)),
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
def evaluate_values(state: ConstraintState, x: Vector, t: float, ahead: float) -> None:
    """Fill `h` and `steepness`, with time and parameters taken `ahead` seconds after `t`."""
    moving = state.parameters
    table = (state.kinds.size, state.kinds, moving.values, moving.rates, moving.accelerations)
    call(state.values_address, table + (x, t, ahead, state.h, state.steepness))  # noqa: RUF005


@kernel
def evaluate_chains(state: ConstraintState, x: Vector, t: float, ahead: float, jet: Vector) -> None:
    """Fill `psi`, `offsets`, `normals` and `gradients`, for the residual whose jet is given."""
    moving = state.parameters
    table = (state.kinds.size, state.kinds, moving.values, moving.rates, moving.accelerations)
    outputs = (state.offsets, state.normals, state.psi, state.gradients)
    call(state.chains_address, table + (x, t, ahead, state.gains, jet) + outputs)  # noqa: RUF005


@kernel
def gain_product(state: ConstraintState, row: int) -> float:
    """Πγ = γ₁ ⋯ γᵣ: the ψᵣ that holds one constraint's h at one."""
    product = 1.0
    for order in range(state.degrees[row]):
        product *= state.gains[row, order]
    return product
