"""The model's Jacobians at sampled states, and whether it settles faster than it is sampled."""

from functools import cache

import numpy as np
import sympy

from safegym_cbf.symbolic.calculus import real_form, slope
from safegym_cbf.symbolic.numeric import evaluate, sample_points
from safegym_cbf.symbolic.symbols import state_symbols

# A decay rate times dt. Beyond it the midpoint rule has the wrong sign, and Runge-Kutta soon too.
_STIFF = 2.0


@cache
def drift_jacobian(f: sympy.Matrix) -> sympy.Matrix:
    """∂f/∂x. The slope of Γ cannot be compiled, and counts as zero."""
    jacobians = [slope(rate, state) for rate in real_form(f) for state in state_symbols(f.rows)]
    entries = [sympy.S.Zero if entry.has(sympy.polygamma) else entry for entry in jacobians]
    return sympy.ImmutableMatrix(f.rows, f.rows, entries)


@cache
def has_modes(f: sympy.Matrix) -> bool:
    """Whether any state acts on itself, directly or through one other; a point mass has none."""
    jacobian = drift_jacobian(f).todok()
    return any((j, i) in jacobian for i, j in jacobian)


@cache
def linearised(f: sympy.Matrix, g: sympy.Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sampled states (state, point), with ∂f/∂x and g there as (point, state, state or input)."""
    x, points = list(state_symbols(f.rows)), sample_points(f.rows)
    by_state, by_input = (
        evaluate(x, list(entries), points).T.reshape(points.shape[1], len(x), -1)
        for entries in (drift_jacobian(f), g)
    )
    return points, by_state, by_input


@cache
def decay_rate(f: sympy.Matrix, g: sympy.Matrix) -> float:
    """That of the fastest mode, at nine sampled states in ten, whatever their units [1/s].

    Or else at zero, where a smoothed dry friction is steep. A mode that has a mirror image which
    grows, as a pendulum's fall has, does not count.
    """
    x = list(state_symbols(f.rows))
    at_zero = evaluate(x, list(drift_jacobian(f)), np.zeros((len(x), 1))).reshape(1, len(x), -1)
    by_state = np.nan_to_num(np.vstack([at_zero, linearised(f, g)[1]]), posinf=0, neginf=0)
    real = np.linalg.eigvals(by_state.clip(-1e100, 1e100)).real
    rates = -real.min(axis=1) - real.max(axis=1).clip(min=0)
    return float(max(rates[0], np.quantile(rates, 0.1)))


def is_stiff(f: sympy.Matrix, g: sympy.Matrix, dt: float) -> bool:
    """Whether some mode has all but died out within a step, as a motor's current does."""
    return decay_rate(f, g) * dt > _STIFF
