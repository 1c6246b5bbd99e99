"""A system and its barriers, compiled: one constraint for each expression of each barrier."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.cache import c_function
from safegym_cbf.compiled.jit import call, kernel
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.barrier_code import Kind, program_for
from safegym_cbf.model.barriers import Barrier, Gains, checked_gains
from safegym_cbf.model.chain import relative_degree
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

    def __init__(
        self, system: ControlAffine, barriers: Sequence[Barrier], gains: Gains, with_residual: bool
    ) -> None:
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
        self.program = program_for(system, tuple(kinds), with_residual)
        self.depends_on_time = any(h.has(TIME) for h, _ in kinds)
        self.owners = np.array([owner for owner, _, _ in rows])
        self.kinds = np.array([kind for _, kind, _ in rows], np.int64)
        self.degrees = np.array([len(row_gains) for _, _, row_gains in rows], np.int64)
        self.slowest_gain = min(min(row_gains) for _, _, row_gains in rows)
        self.gains = np.zeros((len(rows), self.program.max_degree))
        for row, (_, _, row_gains) in zip(self.gains, rows, strict=True):
            row[: len(row_gains)] = row_gains
        shape = len(rows), self.program.n_parameters
        self.parameters = Parameters(np.zeros(shape), np.zeros(shape), np.zeros(shape))
        for owner, barrier in enumerate(self.barriers):
            values = barrier.flat_parameters()
            self.write_parameters(owner, np.outer(values, [1.0, 0.0, 0.0]))

    def write_parameters(self, owner: int, motion: np.ndarray) -> None:
        """Set one barrier's parameters from rows of (value, rate, acceleration)."""
        # Parameters that no expression reads may have no column.
        used, rows = motion[: self.program.n_parameters], self.owners == owner
        for table, column in zip(self.parameters, used.T, strict=True):
            table[rows, : len(used)] = column

    def allocate(self) -> ConstraintState:
        """Compile the code, and make the arrays that it works in. `parameters` is shared."""
        count = len(self.kinds)
        return ConstraintState(
            values_address=c_function(self.program.values).address,
            chains_address=c_function(self.program.chains).address,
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
