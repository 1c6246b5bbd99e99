"""The concurrent-learning HO-aCBF of Cohen and Belta, the paper's adaptive baseline."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.systems import ControlAffine
from safegym_cbf.portable import Portable
from safegym_cbf.symbolic.calculus import without_poles
from safegym_cbf.symbolic.numeric import array_function
from safegym_cbf.symbolic.symbols import state_symbols
from safegym_cbf.symbolic.tracing.captured import Captured


class ConcurrentLearning:
    """Estimates θ in a residual Y(x) θ. Over the windows j of a history stack,

        dθ̂/dt = Γ Σ 𝒴ⱼᵀ (Δxⱼ − Fⱼ − Gⱼ − 𝒴ⱼ θ̂),   𝒴 = ∫Y dt,  F = ∫f dt,  G = ∫g u dt.

    A window ends at every step. The law is integrated by implicit Euler, so any Γ is stable.

    Args:
        regressor: Y, as a function of the state, with a row for each state. Default: g(x).
        gain: Γ, a number or a positive definite matrix.
        history: the length of the history stack [s].
        window: the length of each window [s].
        bounds: the lowest and the highest θ̂, numbers or vectors.
        robust: also tighten the constraint by ‖L_Yψ‖ ν, where ν starts as the largest possible
            error and dν/dt = −λ_min(Γ Σ 𝒴ⱼᵀ𝒴ⱼ) ν. It never relaxes unless every θ is excited.
    """

    def __init__(
        self,
        regressor: Callable[[Any], Any] | None = None,
        gain: Any = 100.0,
        history: float = 0.5,
        window: float = 0.05,
        bounds: tuple[Any, Any] = (-4.0, 4.0),
        robust: bool = False,
    ) -> None:
        self._regressor = Captured(regressor) if regressor else None
        self._gain, self._robust = checks.finite("gain", gain), robust
        self._history = checks.positive("history", history)
        self._window = checks.positive("window", window)
        self._low, self._high = (checks.finite("bounds", bound) for bound in bounds)

    def start(self, system: ControlAffine, dt: float) -> None:
        """Begin with θ̂ as near zero as its bounds allow."""
        x, build = state_symbols(system.n_states), self._regressor
        matrix = build.trace("The regressor", x) if build else system.input_matrix
        size = matrix.cols
        self._gamma = self._gain * np.eye(size) if self._gain.ndim == 0 else self._gain
        fits = {self._low.shape, self._high.shape} <= {(), (size,)}
        if matrix.rows != system.n_states or self._gamma.shape != (size, size) or not fits:
            raise InvalidInputError(
                f"Mismatch of dimensions: the regressor is {matrix.rows}×{size}; it needs "
                f"{system.n_states} rows, a {size}×{size} gain, and bounds of length {size}."
            )
        if (
            np.linalg.eigvalsh(self._gamma + self._gamma.T)[0] <= 0
            or (self._low > self._high).any()
        ):
            raise InvalidInputError("gain must be positive definite, and bounds (lowest, highest).")
        self._entries = Portable(array_function(tuple(x), tuple(without_poles(matrix))))
        self._rate = Portable(system.rate_function("numpy"))
        self.theta = np.clip(np.zeros(size), self._low, self._high)
        self.error_bound = float(
            np.linalg.norm(np.maximum(self._high - self.theta, self.theta - self._low))
        )
        # A step is [Y dt, Δx − (f + g u) dt]; a window's record is 𝒴ᵀ times the sum of its steps.
        self._steps: deque[np.ndarray] = deque(maxlen=max(round(self._window / dt), 1))
        self._stack: deque[np.ndarray] = deque(maxlen=max(round(self._history / dt), 1))
        self._total = np.zeros((size, size + 1))

    def _basis(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._entries(*x), float).reshape(len(x), -1)

    def reset(self) -> None:
        """Keep windows from spanning two episodes."""
        self._steps.clear()

    def estimate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Y θ̂, and Y ν in the robust form."""
        basis = self._basis(x)
        return basis @ self.theta, basis * self.error_bound if self._robust else None

    def observe(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray, dt: float) -> None:
        """Add a window to the stack, and advance θ̂ and ν by `dt`."""
        midpoint = (x + x_next) / 2
        surprise = x_next - x - dt * np.array(self._rate(*midpoint, *u))
        self._steps.append(np.column_stack([dt * self._basis(midpoint), surprise]))
        if len(self._steps) == self._steps.maxlen:
            window = np.add.reduce(self._steps)
            if len(self._stack) == self._stack.maxlen:
                self._total -= self._stack[0]
            self._stack.append(window[:, :-1].T @ window)
            self._total += self._stack[-1]
        pull = dt * self._gamma @ self._total
        theta = np.linalg.solve(np.eye(len(pull)) + pull[:, :-1], self.theta + pull[:, -1])
        self.theta = np.clip(theta, self._low, self._high)
        if self._robust:
            self.error_bound *= np.exp(-max(np.linalg.eigvals(pull[:, :-1]).real.min(), 0.0))
