"""The relative degree: how often h is differentiated until the input appears.

An input that appears at order k moves h in one step by  |L_g L_f^(k−1) h| U dtᵏ / k!,  where U is
its strength. An order counts only if that is not negligible beside the same for later orders. Both
are changes of h, so the comparison has no unit, and cos(π/2) = 6e-17 counts as the zero it is.
A mode that settles within the step counts by what it settles to, and not by its Taylor series.
"""

import copy
import math
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy

from safegym_cbf.barriers.chain import explicit_time_derivative, gradient_of
from safegym_cbf.model.stiffness import is_stiff, linearised
from safegym_cbf.model.systems import ControlAffine
from safegym_cbf.symbolic.calculus import real_form
from safegym_cbf.symbolic.numeric import evaluate, free_symbols, sample_points
from safegym_cbf.symbolic.symbols import KINKS, state_symbols, states_in

_NEGLIGIBLE = 0.01  # of the later orders' effect, at nine sampled states in ten
# Later orders take over within about 25 steps, so a one-step constraint would soon saturate.
_WEAK = 50.0
_MOST_EXTRA_ORDERS = 3  # by which a branch of h may lie deeper than the shallowest


class Step(NamedTuple):
    """What sets the size of one step's effect."""

    dt: float  # [s]
    strength: tuple[float, ...]  # U; one for an input with no bounds (input) [u]


class Degree(NamedTuple):
    """Of one expression. The two orders differ only between the branches of a kinked one."""

    lowest: int
    highest: int
    is_weak: bool  # whether the lowest order has little hold on h


def _settled_share(by_state: np.ndarray) -> np.ndarray:
    """(I − A dt)⁻¹: near one for slow modes, and τ / dt for one that settles in the time τ."""
    return np.linalg.pinv(np.eye(by_state.shape[1]) - np.nan_to_num(by_state, posinf=0, neginf=0))


@np.errstate(all="ignore")
def _effects(
    system: ControlAffine, gradient: list[sympy.Expr], order: int, step: Step
) -> np.ndarray:
    """The effect at `order`, then that of each later one by the linearised model (order, point)."""
    states, by_state, by_input = linearised(system.drift, system.input_matrix)
    x = list(state_symbols(system.n_states))
    others = [symbol for symbol in free_symbols(*gradient) if symbol not in x]
    points = np.vstack([states, sample_points(len(x) + len(others))[len(x) :]])
    row, effects = evaluate([*x, *others], gradient, points).T[:, None], []
    if is_stiff(system.drift, system.input_matrix, step.dt):  # a fast mode acts for its own time
        by_state = by_state @ _settled_share(by_state * step.dt)
    for k in range(order, order + min(system.n_states, 1 + _MOST_EXTRA_ORDERS)):
        effects.append(
            np.abs(row @ by_input)[:, 0] @ step.strength * step.dt**k / math.factorial(k)
        )
        row = row @ by_state
    return np.array(effects)


def _vanishes(normal: sympy.Matrix, effect: np.ndarray) -> bool:
    # Sampling first spares `simplify`, which is slow, wherever the answer is plainly no.
    is_plain = np.nan_to_num(effect[::4]).mean() > 1e-9 or (normal.has(*KINKS) and effect.any())
    return not is_plain and all(sympy.simplify(entry) == 0 for entry in normal)


@cache
def relative_degree(system: ControlAffine, h: sympy.Expr, step: Step) -> Degree | None:
    """None if the input never appears."""
    found, is_open, has_kinks = None, np.array(True), h.has(*KINKS)
    drift = real_form(system.drift)
    for order in range(1, system.n_states + 1):
        gradient = gradient_of(h, system.n_states)
        normal = sympy.Matrix([gradient]) * system.input_matrix
        if any(entry != 0 for entry in normal):
            own, *later = _effects(system, gradient, order, step)
            beyond = np.max([0 * own, *later], axis=0)
            is_felt = (own > 0) & np.isfinite(own + beyond)
            shares = beyond[is_felt] / own[is_felt]
            share = np.quantile(shares, 0.1, method="lower") if is_felt.any() else 0.0
            if share * _NEGLIGIBLE < 1 and not _vanishes(normal, own):
                if found is None:
                    found = Degree(order, order, bool(share * _WEAK > 1))
                elif (is_open & is_felt).any():
                    found = found._replace(highest=order)
                is_open = is_open & (own == 0) & (beyond > 0)
        if found and not (
            has_kinks and is_open.any() and order < found.lowest + _MOST_EXTRA_ORDERS
        ):
            break
        h = (sympy.Matrix([gradient]) * drift)[0] + explicit_time_derivative(h)
    return found


def known_degree(degrees: tuple[int, ...], h: sympy.Expr) -> Degree | None:
    """The least degree among the variables in `h`; a variable's is zero if no input moves it."""
    least = min(filter(None, (degrees[i] for i in states_in(h))), default=0)
    return Degree(least, least, False) if least else None


@cache
def without_rounding(system: ControlAffine, step: Step) -> ControlAffine:
    """The system with zeros for each row of g that is negligible beside what reaches it later."""
    matrix = system.input_matrix.as_mutable()
    for i, state in enumerate(state_symbols(system.n_states)):
        if any(entry != 0 for entry in matrix.row(i)) and system.drift[i].free_symbols:
            degree = relative_degree(system, state, step)
            if degree and degree.lowest > 1:
                matrix[i, :] = sympy.zeros(1, matrix.cols)
    if matrix == system.input_matrix:
        return system
    cleaned = copy.copy(system)
    cleaned.input_matrix = matrix.as_immutable()
    return cleaned
