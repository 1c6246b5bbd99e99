"""The filter's QP through qpsolvers: the reference, and the fallback for the compiled method."""

import warnings
from typing import Any

import numpy as np

from safegym_cbf.errors import InvalidInputError

DEFAULT_SOLVER = "proxqp"
_TOLERANCE = 1e-8  # in action space, relative to the size of the answer
_FIT_TOLERANCE = 1e-14  # near rounding, since the answer is a ratio of small residuals
_PROXQP = {"eps_abs": 1e-9, "max_iter": 200, "check_duality_gap": True, "eps_duality_gap_abs": 1e-9}


def check_solver(name: str) -> None:
    """Refuse a back end that qpsolvers does not have."""
    import qpsolvers

    if name not in qpsolvers.available_solvers:
        raise InvalidInputError(
            f"The QP solver {name!r} is not installed. Choose from {qpsolvers.available_solvers}, "
            "or install another with: pip install 'qpsolvers[NAME]'"
        )


def _by_qpsolvers(
    desired: np.ndarray, rows: np.ndarray, levels: np.ndarray, solver: str
) -> np.ndarray | None:
    import qpsolvers

    options: dict[str, Any] = _PROXQP if solver == "proxqp" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return qpsolvers.solve_qp(
                np.eye(len(desired)), -desired, -rows, levels, solver=solver, **options
            )
        except (qpsolvers.QPError, ValueError):
            return None


def _non_negative_fit(system: np.ndarray, target: np.ndarray) -> np.ndarray:
    from scipy.optimize import lsq_linear, nnls

    try:
        return nnls(system, target)[0]
    except (RuntimeError, ValueError):
        # SciPy 1.14 solves the normal equations, which dependent constraints make singular.
        return lsq_linear(system, target, (0, np.inf), "bvls", _FIT_TOLERANCE).x


def _by_least_squares(
    desired: np.ndarray, rows: np.ndarray, levels: np.ndarray, solver: str
) -> np.ndarray | None:
    """Lawson and Hanson's least-distance method. ProxQP calls some feasible QPs infeasible."""
    needed = -(rows @ desired + levels)
    scale = max(needed.max(), 1e-300)
    system, target = np.vstack([rows.T, needed / scale]), np.r_[np.zeros(len(desired)), 1.0]
    residual = system @ _non_negative_fit(system, target) - target
    return desired - scale * residual[:-1] / residual[-1] if residual[-1] < -1e-12 else None


def _nearest(
    desired: np.ndarray, rows: np.ndarray, levels: np.ndarray, solver: str
) -> np.ndarray | None:
    """The point nearest to `desired` with rows · u + levels ≥ 0; None if none passes that."""
    if (rows @ desired + levels >= 0).all():
        return desired
    for method in (_by_qpsolvers, _by_least_squares):
        answer = method(desired, rows, levels, solver)
        if (
            answer is not None
            and (rows @ answer + levels >= -_TOLERANCE * (1 + np.abs(answer).max())).all()
        ):
            return answer
    return None


def solve(
    normals: np.ndarray,
    offsets: np.ndarray,
    desired: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    solver: str = DEFAULT_SOLVER,
) -> tuple[np.ndarray | None, bool]:
    """Solve the problem of `projection`, and check the answer.

    Returns:
        An action within the bounds (None if the solver found none), and whether it meets every
        constraint.
    """
    lengths = np.linalg.norm(normals, axis=1)
    usable = np.isfinite(lengths + offsets) & (lengths > 0)
    possible = bool((usable | ((lengths == 0) & (offsets >= 0))).all())
    rows, levels = normals[usable] / lengths[usable, None], offsets[usable] / lengths[usable]
    best = (rows * np.where(rows > 0, high, np.where(rows < 0, low, 0.0))).sum(axis=1)
    possible &= bool((levels + best >= 0).all())
    bounded = np.isfinite(np.r_[low, high])
    soft = np.r_[np.ones(len(rows)), np.zeros(bounded.sum())]
    rows = np.vstack([rows, np.vstack([np.eye(len(low)), -np.eye(len(low))])[bounded]])
    levels = np.r_[np.maximum(levels, -best), np.r_[-low, high][bounded]]

    # Iterative solvers lose the constraints next to a huge desired action, so it is brought nearer.
    inside = np.clip(desired, low, high)
    furthest = 1e6 * (1 + np.abs(inside).max())
    excess = desired - inside
    desired = inside + excess * (furthest / max(furthest, np.abs(excess).max()))

    if (action := _nearest(desired, rows, levels, solver)) is not None:
        return np.clip(action, low, high), possible

    from scipy.optimize import linprog

    # The least distance by which all constraints must give way is a linear program.
    free = [(None, None)] * len(desired)
    least = linprog([0] * len(desired) + [1], -np.c_[rows, soft], levels, bounds=[*free, (0, None)])
    if least.x is None:
        return None, False
    safest = np.clip(least.x[:-1], low, high)
    give = max(-(rows @ safest + levels).min(), 0.0)
    action = _nearest(desired, rows, levels + (give + _TOLERANCE) * soft, solver)
    return safest if action is None else np.clip(action, low, high), possible and give <= _TOLERANCE
