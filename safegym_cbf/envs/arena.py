"""Where an environment's obstacles are, and how near a state is to them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy

from safegym_cbf.barriers.barrier import Barrier
from safegym_cbf.barriers.shapes import Fence, Sphere
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.systems import DoubleIntegrator
from safegym_cbf.symbolic.calculus import real_form, slope
from safegym_cbf.symbolic.numeric import array_function
from safegym_cbf.symbolic.symbols import TIME, parameter_symbol, state_symbols

SYSTEM = DoubleIntegrator(3)
_STATE = state_symbols(SYSTEM.n_states)


@cache
def _numeric(expressions: tuple[sympy.Expr, ...]) -> Callable[..., list[Any]]:
    return array_function((TIME, *_STATE), expressions)


def _with_values(barrier: Barrier) -> tuple[sympy.Expr, ...]:
    values = {
        parameter_symbol(i): sympy.Float(v, 17) for i, v in enumerate(barrier.flat_parameters())
    }
    return tuple(h.xreplace(values) for h in barrier.expressions(SYSTEM))


def _evaluate(expressions: tuple[sympy.Expr, ...], t: Any, x: np.ndarray) -> np.ndarray:
    """One row for each expression. A single state goes through floats, which is much faster."""
    if len(x) == 1:
        return np.array(_numeric(expressions)(np.asarray(t).item(), *x[0].tolist()), float)[:, None]
    return np.array(np.broadcast_arrays(*_numeric(expressions)(t, *x.T), x[:, 0])[:-1])


class Arena:
    """Obstacles inside a fence. Methods take states as rows, with one time or a time for each."""

    def __init__(self, obstacles: Sequence[Barrier], fence: Fence) -> None:
        if not isinstance(obstacles, Sequence) or not all(
            isinstance(o, Barrier) for o in obstacles
        ):
            raise InvalidInputError(
                f"obstacles must be a list of barriers, such as Sphere, not {obstacles!r}."
            )
        if not isinstance(fence, Fence):
            raise InvalidInputError(f"fence must be a Fence(low, high), not {fence!r}.")
        self.fence, self.barriers = fence, [*obstacles, fence]
        self._scored = [(barrier, _with_values(barrier)) for barrier in obstacles or [fence]]
        self._scored_rows = sum(len(expressions) for _, expressions in self._scored)
        self._all = tuple(h for barrier in self.barriers for h in _with_values(barrier))

    def measure(self, t: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The smallest h of the obstacles (else of the fence), and 1.0 unless all hold."""
        values = _evaluate(self._all, t, x)
        return values[: self._scored_rows].min(axis=0), 1.0 - (values.min(axis=0) >= 0)

    def distance(self, t: Any, x: np.ndarray) -> np.ndarray:
        """Signed distance [m] to the nearest obstacle: exact for round ones, else h / ‖∇h‖."""
        distances = []
        for barrier, expressions in self._scored:
            for h, value in zip(expressions, _evaluate(expressions, t, x), strict=True):
                if isinstance(barrier, Sphere):
                    radius = barrier.parameters["radius"]
                    distances.append(np.sqrt(np.maximum(value + radius**2, 0)) - radius)
                else:
                    gradient = _evaluate(
                        tuple(slope(real_form(h), state) for state in _STATE), t, x
                    )
                    distances.append(value / np.maximum(np.linalg.norm(gradient, axis=0), 1e-12))
        return np.min(distances, axis=0)

    def forbidden_map(self, t: float, height: float, pixels: int) -> tuple[np.ndarray, np.ndarray]:
        """A top view at one height: where it is unsafe (rows run up y), and the view's corners."""
        low, high = (np.clip(self.fence.parameters[side][:2], -50, 50) for side in ("low", "high"))
        corners = (low + high) / 2 + 0.54 * (high - low).max() * np.array([[-1], [1]])
        grid = np.zeros((pixels * pixels, SYSTEM.n_states))
        grid[:, 0], grid[:, 1] = (
            axis.ravel() for axis in np.meshgrid(*np.linspace(corners[0], corners[1], pixels).T)
        )
        grid[:, 2] = height
        return self.measure(t, grid)[1].reshape(pixels, pixels) > 0, corners
