"""The filter's QP through qpsolvers: the reference, and the fallback for the compiled method."""

import warnings

import numpy as np

from safegym_cbf.errors import InvalidInputError

DEFAULT_SOLVER = "proxqp"
_TOLERANCE = 1e-7  # in action space, relative to the size of the answer
_GIVE_WEIGHT = 1e4


def check_solver(name: str) -> None:
    """Refuse a back end that qpsolvers does not have."""
    import qpsolvers

    if name not in qpsolvers.available_solvers:
        raise InvalidInputError(
            f"The QP solver {name!r} is not installed. Choose from {qpsolvers.available_solvers}, "
            "or install another with: pip install 'qpsolvers[NAME]'"
        )


def _minimise(
    curvature: np.ndarray, slope: np.ndarray, rows: np.ndarray, offsets: np.ndarray, solver: str
) -> np.ndarray | None:
    import qpsolvers

    options = {"eps_abs": 1e-10, "max_iter": 100, "max_iter_in": 100} if solver == "proxqp" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            answer = qpsolvers.solve_qp(
                np.diag(curvature), slope, -rows, offsets, solver=solver, **options
            )
        except (qpsolvers.QPError, ValueError):
            return None
    return answer if answer is not None and np.isfinite(answer).all() else None


def solve(
    normals: np.ndarray,
    offsets: np.ndarray,
    wish: np.ndarray,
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

    # Iterative solvers lose the constraints next to a huge wish, so it is brought nearer.
    inside = np.clip(wish, low, high)
    reach = 1e4 * (1 + np.abs(inside).max())
    wish = inside + (wish - inside) * reach / max(reach, np.abs(wish - inside).max())

    def project(give: float) -> np.ndarray | None:
        answer = _minimise(np.ones(len(wish)), -wish, rows, levels + give * soft, solver)
        if answer is None:
            return None
        answer = np.clip(answer, low, high)
        slack = rows @ answer + levels + give * soft
        return answer if (slack >= -_TOLERANCE * (1 + np.abs(answer).max())).all() else None

    if (action := project(0.0)) is not None:
        return action, possible
    curvature = np.r_[np.full(len(wish), 1 / _GIVE_WEIGHT**2), 1.0]
    widened = _minimise(
        curvature, -curvature * np.r_[inside, -1.0], np.c_[rows, soft], levels, solver
    )
    if widened is None:
        return None, False
    safest = np.clip(widened[:-1], low, high)
    action = project(max(-(rows @ safest + levels).min(), 0.0) + _TOLERANCE)
    return safest if action is None else action, False
