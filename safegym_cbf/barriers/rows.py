"""From one expression h, as the user wrote it, to the constraints that the filter enforces."""

import warnings
from functools import cache
from typing import NamedTuple

import sympy

from safegym_cbf.barriers.degree import Degree, Step, known_degree, relative_degree
from safegym_cbf.errors import SafetyWarning
from safegym_cbf.model.systems import ControlAffine
from safegym_cbf.symbolic.calculus import real_form
from safegym_cbf.symbolic.kinks import MOST_PIECES, Piece, changes_abruptly, pieces_of
from safegym_cbf.symbolic.symbols import select, symbols_of

_TIP = 0.25  # of a cone's radius: this much is rounded, and the rest keeps its exact constraint


class Row(NamedTuple):
    """One constraint. Barriers that differ only in their parameters and gains have equal rows."""

    h: sympy.Expr
    degree: Degree
    shown: sympy.Expr  # what is reported: the user's own h, wherever `h` only stands in for it
    retreat: sympy.Expr | None  # negative where h is undefined, and enforced there in its place
    retreat_degree: int
    is_rough: bool  # whether only a rollout can see what h is about to do

    @property
    def clearance(self) -> sympy.Expr:
        """h, continued by the retreat."""
        if self.retreat is None:
            return self.h
        return select([(self.h, self.h), (-sympy.oo, self.retreat)])


def _domain(node: sympy.Basic) -> tuple[sympy.Expr, sympy.Expr] | None:
    """What must not be negative for `node` to be defined, and its value where that is zero."""
    if node.is_Pow and not node.exp.is_integer:
        return node.base, node.func(0, node.exp)
    if isinstance(node, sympy.log):
        return node.args[0], sympy.zoo
    if isinstance(node, sympy.acosh):
        return node.args[0] - 1, sympy.S.Zero
    if isinstance(node, sympy.asin | sympy.acos | sympy.atanh):
        (argument,) = node.args
        return 1 - argument**2, select([(argument, node.func(1)), (0, node.func(-1))])
    return None


def _retreat(h: sympy.Expr) -> sympy.Expr | None:
    """The most broken condition of h's domain, which leads back into it.

    Each is lowered by h's own deficit on that edge, so that the plant crosses it and does not only
    approach it.
    """
    conditions = []
    for node in dict.fromkeys(sympy.preorder_traversal(h)):
        inside, edge = _domain(node) or (sympy.S.Zero, None)
        if symbols_of(inside, "x") and not inside.is_nonnegative:
            on_edge = h.xreplace({node: edge})
            is_finite = not on_edge.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo)
            deficit = on_edge if is_finite and on_edge.is_number else -1
            conditions.append((-inside, inside + min(deficit, 0)))
    return select(conditions) if conditions else None


def _round_tip(h: sympy.Expr) -> sympy.Expr:
    """Round the tip of a cone a − b ‖y‖ by a parabola below it.

    The curvature 1 / ‖y‖ would otherwise call for endless braking in the middle of the safe set.
    """
    level, term = h.as_independent(*symbols_of(h, "x"), as_Add=True)
    factor, root = term.as_independent(*symbols_of(h, "x"), as_Add=False)
    if not (root.is_Pow and root.exp == sympy.S.Half and factor.is_negative and level != 0):
        return h
    square, tip = root.base, -_TIP * level / factor
    polynomial = square.as_poly(*symbols_of(square, "x"))
    if not (square.is_nonnegative or (polynomial and polynomial.homogeneous_order() == 2)):
        return h
    rounded = (square / tip + tip) / 2
    return level + factor * select([(square, root), (tip * abs(tip), rounded)])


@cache
def rows_of(
    system: ControlAffine | tuple[int, ...], h: sympy.Expr, step: Step, is_plain: bool
) -> tuple[Row, ...]:
    """The constraints of `h`; none if no input affects it. A plain h is taken as it is.

    A simulator gives its variables' degrees in place of a system.
    """

    def degree_of(h: sympy.Expr) -> Degree | None:
        return (
            known_degree(system, h)
            if isinstance(system, tuple)
            else relative_degree(system, h, step)
        )

    pieces = [Piece(h, False)] if is_plain else pieces_of(h)
    if pieces is None:
        warnings.warn(
            f"h = {h} has over {MOST_PIECES} faces, and a filter that does not look ahead sees "
            "only the one in use. Pass lookahead=True, or list the faces that matter.",
            SafetyWarning,
            stacklevel=2,
        )
    degrees = {piece: degree_of(piece.h) for piece in pieces or [Piece(real_form(h), False)]}
    rows = []
    for (own, is_guarded), degree in degrees.items():
        if degree is None:  # such as the constant in Min(1 - x[0], 0.5)
            continue
        shown = h if is_guarded or None in degrees.values() else own
        retreat = None if is_plain else _retreat(own)
        way_back = degree_of(retreat) if retreat is not None else None
        is_rough = pieces is None or degree.is_weak or degree.lowest < degree.highest
        rows.append(
            Row(
                h=own if is_plain or degree.lowest == 1 else _round_tip(own),
                degree=degree,
                shown=shown,
                retreat=retreat if way_back else None,
                retreat_degree=way_back.lowest if way_back else 0,
                is_rough=is_rough or (not is_plain and changes_abruptly(own)),
            )
        )
    return tuple(rows)
