"""The symbols that models and barriers are written in, and two functions of our own."""

from collections.abc import Sequence
from typing import Any

import sympy

TIME = sympy.Symbol("t", real=True)


def state_symbols(n_states: int) -> sympy.ImmutableMatrix:
    """The column (x0, x1, …) that models and barriers are written in."""
    return sympy.ImmutableMatrix(sympy.symbols(f"x:{n_states}", real=True))


def state_symbol(index: int) -> sympy.Symbol:
    """One of those."""
    return sympy.Symbol(f"x{index}", real=True)


def parameter_symbol(index: int, derivative: int = 0) -> sympy.Symbol:
    """The symbol of a barrier's `index`-th parameter, or of one of its time derivatives."""
    return sympy.Symbol(f"p{index}_{derivative}", real=True)


def indices_of(symbol: sympy.Symbol) -> tuple[int, ...]:
    """The numbers in the name of a state, parameter, gain or jet symbol."""
    return tuple(int(number) for number in symbol.name[1:].split("_"))


def parts_of(*expressions: sympy.Basic) -> set[sympy.Basic]:
    """Every distinct part of some expressions. A shared one is visited once."""
    found, pending = set(), list(expressions)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += node.args
    return found


def symbols_of(expression: sympy.Basic, letter: str) -> list[sympy.Symbol]:
    """The symbols of one kind ("x", "p", "k" or "d") in an expression, in order."""
    return sorted(
        (s for s in parts_of(expression) if s.is_Symbol and s.name[0] == letter), key=indices_of
    )


def states_in(*expressions: sympy.Basic) -> list[int]:
    """The numbers of the state symbols in some expressions, in order."""
    return [indices_of(x)[0] for x in symbols_of(sympy.Tuple(*expressions), "x")]


class Select(sympy.Function):
    """Select(key₀, value₀, key₁, value₁, …): the value of the first largest key that is not NaN.

    It does the work of Max and Piecewise, which SymPy takes seconds to build once they are large.
    """

    is_real = True

    @classmethod
    def eval(cls, *pairs: sympy.Expr) -> sympy.Expr | None:
        """Where all values are the same, that value."""
        return pairs[1] if len(set(pairs[1::2])) == 1 else None


def select(pairs: Sequence[tuple[Any, Any]]) -> sympy.Expr:
    """`Select` from pairs of a key and a value."""
    return Select(*(entry for pair in pairs for entry in pair))


def largest(*values: Any) -> sympy.Expr:
    """The largest of the values that are not NaN."""
    return select([(value, value) for value in values])


def smallest(*values: Any) -> sympy.Expr:
    """The smallest of the values that are not NaN."""
    return select([(-value, value) for value in values])


class Floor(sympy.Function):
    """The floor, whose slope is zero between its steps."""

    is_real = True


KINKS = (sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Min, sympy.Max, sympy.Piecewise, Select)
