"""The chain of Lie derivatives that turns a barrier into a constraint on the action.

    ψ₀ = h,   ψₖ = ∂ψₖ₋₁/∂t + ∇ψₖ₋₁·(f + d̂) + γₖ ψₖ₋₁,   and   ψᵣ + ∇ψᵣ₋₁·g u ≥ 0.

The residual d̂ is not known when the chain is derived, so it and its partial derivatives (its
"jet") are symbols, which the network fills in at each step.
"""

from dataclasses import dataclass
from functools import cache

import sympy

from safegym_cbf.model.barriers import parameter_symbol
from safegym_cbf.model.symbolic import TIME, state_symbols
from safegym_cbf.model.systems import ControlAffine

# A parameter is extrapolated with its rate and acceleration.
PARAMETER_DERIVATIVES = 3

# (row of d̂, then the states that it is differentiated by, in rising order)
JetEntry = tuple[int, ...]


def jet_symbol(entry: JetEntry) -> sympy.Symbol:
    """The symbol of one partial derivative of the residual."""
    return sympy.Symbol("d" + "_".join(map(str, entry)), real=True)


def gain_symbol(order: int) -> sympy.Symbol:
    """The symbol of γ for the step from ψ[order] to ψ[order + 1]."""
    return sympy.Symbol(f"k{order}", real=True)


def indices_of(symbol: sympy.Symbol) -> tuple[int, ...]:
    """The numbers in the name of a state, parameter, gain or jet symbol."""
    return tuple(int(number) for number in symbol.name[1:].split("_"))


def symbols_of(expression: sympy.Basic, letter: str) -> list[sympy.Symbol]:
    """The symbols of one kind ("x", "p", "k" or "d") in an expression, in order."""
    return sorted((s for s in expression.free_symbols if s.name[0] == letter), key=indices_of)


@dataclass(frozen=True)
class Chain:
    """ψ₀…ψᵣ without the input's term, and ∇ψᵣ₋₁, through which the input acts."""

    psi: tuple[sympy.Expr, ...]
    gradient: tuple[sympy.Expr, ...]

    @property
    def degree(self) -> int:
        """The relative degree r."""
        return len(self.psi) - 1


def _gradient(expression: sympy.Expr, n_states: int) -> list[sympy.Expr]:
    gradient = [expression.diff(state) for state in state_symbols(n_states)]
    for symbol in symbols_of(expression, "d"):
        row, *by = indices_of(symbol)
        slope = expression.diff(symbol)
        for state in range(n_states):
            gradient[state] += slope * jet_symbol((row, *sorted([*by, state])))
    # A kink (abs, max) has no second derivative at one point; everywhere else it is zero.
    return [entry.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero) for entry in gradient]


def _explicit_time_derivative(expression: sympy.Expr) -> sympy.Expr:
    derivative = expression.diff(TIME)
    for symbol in symbols_of(expression, "p"):
        index, order = indices_of(symbol)
        if order + 1 < PARAMETER_DERIVATIVES:
            derivative += expression.diff(symbol) * parameter_symbol(index, order + 1)
    return derivative.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)


def _vanishes(expression: sympy.Expr) -> bool:
    # Evaluating first spares `simplify`, which is slow, wherever the answer is plainly no.
    symbols = sorted(expression.free_symbols, key=str)
    sample = expression.subs({s: 0.37 + 0.11 * index**1.5 for index, s in enumerate(symbols)})
    if sample.is_finite and abs(sample) > 1e-9:
        return False
    return bool(expression == 0 or sympy.simplify(expression) == 0)


@cache
def relative_degree(system: ControlAffine, h: sympy.Expr) -> int | None:
    """How often h is differentiated along the nominal model until u appears; None if never."""
    for degree in range(1, system.n_states + 1):
        gradient = sympy.Matrix([_gradient(h, system.n_states)])
        if not all(_vanishes(entry) for entry in gradient * system.input_matrix):
            return degree
        h = (gradient * system.drift)[0] + _explicit_time_derivative(h)
    return None


def derive_chain(system: ControlAffine, h: sympy.Expr, degree: int, with_residual: bool) -> Chain:
    """Differentiate h `degree` times along the hybrid model, or along the nominal one."""
    field = [
        drift + (jet_symbol((row,)) if with_residual else 0)
        for row, drift in enumerate(system.drift)
    ]
    psi = [h]
    for order in range(degree):
        gradient = _gradient(psi[-1], system.n_states)
        along = sum(slope * rate for slope, rate in zip(gradient, field, strict=True))
        psi.append(_explicit_time_derivative(psi[-1]) + along + gain_symbol(order) * psi[-1])
    return Chain(tuple(psi), tuple(gradient))
