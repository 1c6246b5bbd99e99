"""Splitting a barrier at the kinks and steps that a derivative cannot see coming.

At a switch c = 0, h changes from one smooth branch to another: it is `above` where c > 0 and
`below` elsewhere. If h bends upwards there, the branch in use underestimates what follows, which
is safe. If it bends downwards or jumps, the other branch must be watched in advance:

    h ≥ 0   exactly where   max(above, −c) ≥ 0  and  max(below, c) ≥ 0.

Where h = min(above, below), the guards ∓c are left out. Which case holds is found by sampling.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from safegym_cbf.symbolic.calculus import real_form
from safegym_cbf.symbolic.numeric import evaluate, free_symbols, is_at_least, sample_points
from safegym_cbf.symbolic.symbols import TIME, Floor, Select, largest, symbols_of

MOST_PIECES = 256  # a sum of eight absolute values
_BISECTIONS = 70  # which find a switch to the last digit
_NEAR = 1e-4  # of the way between two samples: where the branches are compared
_STEP = 1e-3  # of their difference there: if they differ by this on the switch, h jumps


class _Switch(NamedTuple):
    side: sympy.Expr  # c
    above: sympy.Expr
    below: sympy.Expr
    may_jump: bool


class Piece(NamedTuple):
    """One of the constraints that make up a barrier."""

    h: sympy.Expr
    is_guarded: bool  # if so, its value says less than the barrier's own


def _sides(node: sympy.Basic) -> tuple[sympy.Expr, sympy.Basic, sympy.Basic] | None:
    """c, and what `node` is on either side of c = 0."""
    if isinstance(node, sympy.Min | sympy.Max):
        first, rest = node.args[0], node.func(*node.args[1:], evaluate=False)
        return (first - rest if isinstance(node, sympy.Max) else rest - first), first, rest
    if isinstance(node, Select) and len(node.args) == 4:
        return node.args[0] - node.args[2], node.args[1], node.args[3]
    if isinstance(node, sympy.Gt | sympy.Ge | sympy.Lt | sympy.Le):
        return node.gts - node.lts, sympy.true, sympy.false
    if isinstance(node, sympy.Abs):
        return node.args[0], node.args[0], -node.args[0]
    if isinstance(node, sympy.sign | sympy.Heaviside):
        return node.args[0], sympy.S.One, sympy.S(-1 if isinstance(node, sympy.sign) else 0)
    return None


def _switches(h: sympy.Expr) -> Iterator[_Switch]:
    for node in dict.fromkeys(sympy.preorder_traversal(h)):
        if sides := _sides(node):
            side, *values = sides
            above, below = (h.xreplace({node: value}) for value in values)
            may_jump = not isinstance(node, sympy.Min | sympy.Max | sympy.Abs)
            if not (above.has(sympy.zoo) or below.has(sympy.zoo)):
                yield _Switch(side, above, below, may_jump)


def _is_harmless_on_surface(switch: _Switch, points: np.ndarray, side: np.ndarray) -> bool:
    """Whether h is continuous, and does not bend downwards, where c changes sign."""
    symbols, pairs = free_symbols(*switch[:3]), min((side > 0).sum(), (side < 0).sum())
    high, low = points[:, side > 0][:, :pairs], points[:, side < 0][:, :pairs]
    way = high - low
    for _ in range(_BISECTIONS):
        middle = (high + low) / 2
        is_high = evaluate(symbols, [switch.side], middle)[0] > 0
        high, low = np.where(is_high, middle, high), np.where(is_high, low, middle)
    gap = [switch.above - switch.below]
    on, after, before = (evaluate(symbols, gap, high + k * _NEAR * way)[0] for k in (0, 1, -1))
    size = np.abs(after) + np.abs(before)
    rounding = 1e-12 * np.abs(evaluate(symbols, [switch.above], high)[0])
    jumps = np.abs(on) > _STEP * size + rounding
    # Halving the distance halves a bend's gap, and shrinks that of a smooth joint by more.
    halfway = evaluate(symbols, gap, high + _NEAR / 2 * way)[0]
    bends = (after < -1e3 * rounding) & (np.abs(halfway / after - 0.5) < 0.05) & (before > 0)
    return bool(pairs and not (jumps | bends).any())


@np.errstate(all="ignore")
def _split(switch: _Switch) -> list[Piece]:
    """The two constraints that stand for one, or none if the switch is harmless."""
    side, above, below, may_jump = switch
    if above.has(sympy.nan) or below.has(sympy.nan):  # a Piecewise that ends
        guard, branch = (-side, below) if above.has(sympy.nan) else (side, above)
        return [Piece(guard, True), Piece(largest(branch, -guard), True)]
    symbols = free_symbols(side, above, below)
    points = sample_points(len(symbols))
    values = evaluate(symbols, [side, above, below], points)
    c, first, second = values[0], values[1], values[2]
    used, other = np.where(c > 0, first, second), np.where(c > 0, second, first)
    is_defined = np.isfinite(used)
    if not may_jump or ((c > 0).any() and (c < 0).any()):
        if is_at_least(used, other)[is_defined].all():
            return []
        if is_at_least(other, used)[is_defined].all():
            return [Piece(above, False), Piece(below, False)]
    if not symbols_of(side, "x") or _is_harmless_on_surface(switch, points, c):
        return []
    return [Piece(largest(above, -side), True), Piece(largest(below, side), True)]


def pieces_of(h: sympy.Expr) -> list[Piece] | None:
    """Constraints with harmless kinks only, which all hold where h ≥ 0; None if too many."""
    pending = [Piece(real_form(h), False)]
    done: dict[Piece, None] = {}
    while pending:
        piece = pending.pop()
        if isinstance(piece.h, sympy.Min):
            parts = [Piece(part, False) for part in piece.h.args]
        else:
            parts = next(filter(None, map(_split, _switches(piece.h))), [])
        pending += [Piece(part.h, part.is_guarded or piece.is_guarded) for part in parts[::-1]]
        if not parts:
            done[piece] = None
        if len(pending) + len(done) > MOST_PIECES:
            return None
    return list(done)


def changes_abruptly(h: sympy.Expr) -> bool:
    """Whether h has a step that no split removes: a floor, or a switch that the time throws."""
    is_timed = any(not symbols_of(s.side, "x") and s.side.has(TIME) for s in _switches(h))
    return is_timed or h.has(Floor)
