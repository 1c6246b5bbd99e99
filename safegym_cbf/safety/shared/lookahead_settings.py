"""What a user can say about looking ahead, and when a model needs it."""

from dataclasses import dataclass

import numpy as np
import sympy

from safegym_cbf import checks
from safegym_cbf.barriers.constraints import ConstraintSet
from safegym_cbf.model.systems import ControlAffine
from safegym_cbf.symbolic.calculus import real_form, slope
from safegym_cbf.symbolic.symbols import state_symbols


@dataclass(frozen=True)
class Lookahead:
    """Keeps a verified plan that stays safe, and passes only actions after which one exists.

    Attributes:
        iterations: the most improvements of the plan in one step, which bounds that step's work.
            Most steps use one or none; a search from nothing may use all.
        learn_inputs: learn the error of every entry of g. Otherwise one gain serves each row.
        when_needed: do not look ahead on a point mass, which can simply brake, unless it is
            learned to be none.
        detours: steer a wheeled robot round obstacles once its policy has had to be stopped. That
            changes actions that are safe; without it, a greedy policy may stay stuck.
    """

    iterations: int = 60
    learn_inputs: bool = True
    when_needed: bool = False
    detours: bool = True

    def __post_init__(self) -> None:
        checks.count("iterations", self.iterations)


def can_simply_brake(constraints: ConstraintSet) -> bool:
    """Whether the model is a point mass, and its barriers are ones that a derivative can follow.

    A point mass has f = A x + b with A² = 0, and a constant g that spans the rows it drives.
    """
    system = constraints.system
    if not isinstance(system, ControlAffine):
        return False
    x, g = state_symbols(system.n_states), system.input_matrix
    jacobians = sympy.Matrix(
        [[slope(rate, state) for state in x] for rate in real_form(system.drift)]
    )
    is_rough = any(row.is_rough for row in constraints.rows) or constraints.degrees.max() > 2
    if jacobians.free_symbols or g.free_symbols or is_rough:
        return False
    jacobians, g = (np.array(matrix.tolist(), float) for matrix in (jacobians, g))
    driven = g[g.any(axis=1)]
    unit_rows = driven / np.abs(driven).max(axis=1, keepdims=True)
    return not (jacobians @ jacobians).any() and np.linalg.matrix_rank(unit_rows) == len(driven)


def is_in_use(lookahead: Lookahead | None, constraints: ConstraintSet) -> bool:
    """Whether a filter with this part looks ahead on these constraints."""
    return lookahead is not None and not (lookahead.when_needed and can_simply_brake(constraints))
