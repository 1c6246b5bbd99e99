"""Comparing two models' equations as text, which is parsed and never run.

Coefficients that a user computed differ between processors in their last digits, and one that
should be zero may be 1e-17 on one of them and absent on the other.
"""

import ast
import math
from collections.abc import Iterator

from safegym_cbf.rounding import ROUNDING

_NEGLIGIBLE = 1e-13  # of the largest coefficient of f, or of g

Terms = list[tuple[float, list[ast.AST]]]


def _factors(node: ast.AST) -> tuple[float, list[ast.AST]]:
    """A product's coefficient, and its other factors."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number), []
        case ast.UnaryOp(op=ast.USub()):
            coefficient, others = _factors(node.operand)
            return -coefficient, others
        case ast.BinOp(op=ast.Mult()):
            (left, first), (right, second) = _factors(node.left), _factors(node.right)
            return left * right, first + second
        case ast.BinOp(op=ast.Div()):
            coefficient, others = _factors(node.left)
            return coefficient, [*others, ast.UnaryOp(ast.Invert(), node.right)]
    return 1.0, [node]


def _terms(node: ast.AST) -> Terms:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        sign = 1 if isinstance(node.op, ast.Add) else -1
        return _terms(node.left) + [(sign * c, others) for c, others in _terms(node.right)]
    return [_factors(node)]


def _entries(node: ast.AST) -> Iterator[ast.AST]:
    if isinstance(node, ast.List):
        for entry in node.elts:
            yield from _entries(entry)
    else:
        yield node


def _are_same_sums(first: ast.AST, second: ast.AST, negligible: float) -> bool:
    one, other = ([t for t in _terms(node) if abs(t[0]) > negligible] for node in (first, second))
    return len(one) == len(other) and all(
        math.isclose(a, b, rel_tol=ROUNDING)
        and len(these) == len(those)
        and all(_are_same_factors(*pair, negligible) for pair in zip(these, those, strict=True))
        for (a, these), (b, those) in zip(one, other, strict=True)
    )


def _are_same_factors(first: ast.AST, second: ast.AST, negligible: float) -> bool:
    one, other = (list(ast.iter_child_nodes(node)) for node in (first, second))
    if type(first) is not type(second) or len(one) != len(other):
        return False
    if isinstance(first, ast.Name) or not one:
        return ast.dump(first) == ast.dump(second)
    return all(_are_same_sums(a, b, negligible) for a, b in zip(one, other, strict=True))


def are_same_equations(first: str, second: str) -> bool:
    """Whether two texts of the form "f=[…], g=[[…]]" differ by rounding alone."""
    try:
        calls = [ast.parse(f"model({text})", mode="eval").body for text in (first, second)]
        parts = [call.keywords if isinstance(call, ast.Call) else [] for call in calls]
        for one, other in zip(*parts, strict=True):
            pairs = list(zip(_entries(one.value), _entries(other.value), strict=True))
            largest = max(abs(c) for _, own in pairs for c, _ in _terms(own))
            if not all(_are_same_sums(*pair, _NEGLIGIBLE * largest) for pair in pairs):
                return False
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        return False
    return bool(parts[0])
