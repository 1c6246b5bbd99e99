"""The chain of Lie derivatives that turns a barrier into a constraint on the action.

    ψ₀ = h,   ψₖ = ∂ψₖ₋₁/∂t + ∇ψₖ₋₁·(f + d̂) + γₖ ψₖ₋₁,   and   ψᵣ + ∇ψᵣ₋₁·g u ≥ 0.

The residual d̂ is not known when the chain is derived, so it and its partial derivatives (its
"jet") are symbols, which the network fills in at each step.
"""

from dataclasses import dataclass

import sympy

from safegym_cbf.model.systems import ControlAffine
from safegym_cbf.symbolic.calculus import along, real_form, slope
from safegym_cbf.symbolic.symbols import (
    TIME,
    indices_of,
    parameter_symbol,
    select,
    state_symbols,
    symbols_of,
)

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


@dataclass(frozen=True)
class Chain:
    """ψ₀…ψᵣ without the input's term, and ∇ψᵣ₋₁, through which the input acts."""

    psi: tuple[sympy.Expr, ...]
    gradient: tuple[sympy.Expr, ...]

    @property
    def degree(self) -> int:
        """The relative degree r."""
        return len(self.psi) - 1


def gradient_of(expression: sympy.Expr, n_states: int) -> list[sympy.Expr]:
    """The total derivative by each state, through the residual's jet too."""
    gradient = [slope(expression, state) for state in state_symbols(n_states)]
    for symbol in symbols_of(expression, "d"):
        row, *by = indices_of(symbol)
        by_symbol = slope(expression, symbol)
        for state in range(n_states):
            gradient[state] += by_symbol * jet_symbol((row, *sorted([*by, state])))
    return gradient


def explicit_time_derivative(expression: sympy.Expr) -> sympy.Expr:
    """The rate of change at a fixed state, as the time passes and the parameters move."""
    rates = {TIME: sympy.S.One}
    for symbol in symbols_of(expression, "p"):
        index, order = indices_of(symbol)
        if order + 1 < PARAMETER_DERIVATIVES:
            rates[symbol] = parameter_symbol(index, order + 1)
    return along(expression, rates)


def _where_felt(system: ControlAffine, short: Chain, long: Chain) -> Chain:
    """`short` wherever the input reaches it, and `long` elsewhere.

    The short one is continued by ψₖ = γₖ ψₖ₋₁, which keeps its signs, in the long one's units.
    """
    felt = sum(entry**2 for entry in sympy.Matrix([short.gradient]) * system.input_matrix)
    psi, gradient = list(short.psi[:-1]), short.gradient
    top = short.psi[-1]
    for order in range(short.degree, long.degree):
        psi.append(gain_symbol(order - 1) * psi[-1])
        top, gradient = gain_symbol(order) * top, tuple(gain_symbol(order) * g for g in gradient)

    def join(own: tuple[sympy.Expr, ...], other: tuple[sympy.Expr, ...]) -> tuple[sympy.Expr, ...]:
        return tuple(select([(0, b), (felt, a)]) for a, b in zip(own, other, strict=True))

    return Chain(join((*psi, top), long.psi), join(gradient, long.gradient))


def derive_chain(
    system: ControlAffine, h: sympy.Expr, lowest: int, highest: int, with_residual: bool
) -> Chain:
    """Differentiate h along the hybrid model, or the nominal one, until the input appears.

    That is at an order from `lowest` to `highest`, by the branch of h that is in use.
    """
    field = [
        drift + (jet_symbol((row,)) if with_residual else 0)
        for row, drift in enumerate(real_form(system.drift))
    ]
    psi, chains = [h], []
    for order in range(highest):
        gradient = gradient_of(psi[-1], system.n_states)
        flow = sum(entry * rate for entry, rate in zip(gradient, field, strict=True))
        psi.append(explicit_time_derivative(psi[-1]) + flow + gain_symbol(order) * psi[-1])
        chains.append(Chain(tuple(psi), tuple(gradient)))
    chain = chains.pop()
    for short in reversed(chains[lowest - 1 :]):
        chain = _where_felt(system, short, chain)
    return chain
