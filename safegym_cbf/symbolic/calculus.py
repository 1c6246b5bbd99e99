"""Derivatives and rewriting, for expressions that share their parts.

SymPy's own walk a shared part once for each use, which on a polygon takes minutes. These visit it
once. All functions are taken as real, and a step's slope as zero.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import sympy

from safegym_cbf.symbolic.symbols import Floor, Select, select

_FLAT = (sympy.sign, sympy.Heaviside, Floor)


def rewritten(expression: Any, rule: Callable[[Any], Any]) -> Any:
    """An expression or a matrix with `rule` applied to each part, innermost first."""

    @cache
    def visit(node: sympy.Basic) -> sympy.Basic:
        parts = tuple(map(visit, node.args))
        is_same = all(new is old or new == old for new, old in zip(parts, node.args, strict=True))
        return rule(node if is_same else node.func(*parts))

    return (
        expression.applyfunc(visit)
        if isinstance(expression, sympy.MatrixBase)
        else visit(expression)
    )


def along(expression: sympy.Expr, rates: Mapping[sympy.Symbol, Any]) -> sympy.Expr:
    """Σ ∂expression/∂s · rates[s]: its rate of change, as some symbols change."""

    @cache
    def rate(node: Any) -> sympy.Expr:
        if not node.args or isinstance(node, _FLAT):
            return sympy.S(rates.get(node, 0))
        if isinstance(node, Select):
            return select(list(zip(node.args[::2], map(rate, node.args[1::2]), strict=True)))
        if isinstance(node, sympy.Piecewise):
            return sympy.Piecewise(*((rate(value), condition) for value, condition in node.args))
        moving = [(k, rate(part)) for k, part in enumerate(node.args) if rate(part) != 0]
        return sympy.Add(*(_partial(node, k) * change for k, change in moving))

    return rate(sympy.S(expression))


def _partial(node: Any, k: int) -> sympy.Expr:
    """The derivative of a function by its k-th argument."""
    if node.is_Add:
        return sympy.S.One
    if node.is_Mul:
        return sympy.Mul(*node.args[:k], *node.args[k + 1 :])
    if node.is_Pow:
        return node * sympy.log(node.base) if k else node.exp * node.base ** (node.exp - 1)
    if isinstance(node, sympy.Min | sympy.Max):
        way = 1 if isinstance(node, sympy.Max) else -1
        return select([(way * part, int(j == k)) for j, part in enumerate(node.args)])
    return node.fdiff(k + 1)


def slope(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The partial derivative."""
    return along(expression, {symbol: 1})


_REAL_FORMS: Mapping[Any, Callable[..., sympy.Expr]] = {
    sympy.floor: Floor,
    sympy.ceiling: lambda a: -Floor(-a),
    sympy.frac: lambda a: a - Floor(a),
    sympy.Mod: lambda a, b: a - b * Floor(a / b),
    # SymPy brings these in where it takes a root or a logarithm to be possibly complex.
    sympy.re: lambda a: a,
    sympy.im: lambda a: sympy.S.Zero,
}


def real_form(expression: Any) -> Any:
    """The same function of real numbers, in terms that `along` and the printers know."""
    return rewritten(
        expression, lambda n: _REAL_FORMS[n.func](*n.args) if n.func in _REAL_FORMS else n
    )


def _is_sum_of_squares(node: sympy.Expr) -> bool:
    terms = (term.as_coeff_Mul() for term in sympy.Add.make_args(node))
    return node.is_Add and all(c > 0 and term.is_Pow and term.exp.is_even for c, term in terms)


def without_poles(expression: Any) -> Any:
    """With 1 / ‖v‖ taken as zero at v = 0, where v / ‖v‖ and a length's slope would be 0 / 0."""

    def or_zero(node: Any) -> Any:
        is_inverse = node.is_Pow and node.exp.is_Number and node.exp < 0 and not node.base.is_Number
        if is_inverse and (not node.exp.is_Integer or _is_sum_of_squares(node.base)):
            return select([(0, 0), (node.base, node), (-node.base, node)])
        return node

    return rewritten(expression, or_zero)
