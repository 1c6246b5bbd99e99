"""NumPy's and the math module's elementwise functions, by name, on SymPy expressions."""

import operator
from collections.abc import Callable
from typing import Any

import sympy
from sympy.logic.boolalg import BooleanAtom, BooleanFunction

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SAME_NAME = ("exp", "log", "sqrt", "floor", "sign", "erf", "erfc", "gamma", "atan2")


def is_condition(value: sympy.Basic) -> bool:
    """Whether an expression is true or false, and not a number."""
    return isinstance(value, sympy.Rel | BooleanAtom | BooleanFunction)


def as_condition(value: sympy.Basic) -> sympy.Basic:
    """A number's truth, as in Python."""
    return value if is_condition(value) else sympy.Ne(value, 0)


def as_number(value: sympy.Basic) -> sympy.Expr:
    """A condition's 1 or 0, as in Python."""
    return sympy.Piecewise((1, value), (0, True)) if is_condition(value) else value


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    # With 2.0 or 0.5 as a float, SymPy would not see a square or a root.
    is_simple = exponent.is_Float and float(2 * exponent).is_integer()
    return base ** (sympy.Rational(exponent) if is_simple else exponent)


def _trunc(a: sympy.Expr) -> sympy.Expr:
    return sympy.sign(a) * sympy.floor(abs(a))


ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(sympy, name) for name in (*_TRIGONOMETRIC, *_SAME_NAME)},
    **{a + name: getattr(sympy, "a" + name) for name in _TRIGONOMETRIC for a in ("a", "arc")},
    **dict.fromkeys(("absolute", "fabs"), sympy.Abs),
    **dict.fromkeys(("minimum", "fmin"), sympy.Min),
    **dict.fromkeys(("maximum", "fmax"), sympy.Max),
    **dict.fromkeys(("power", "float_power", "pow"), _power),
    **dict.fromkeys(("positive", "conjugate"), operator.pos),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * sympy.pi / 180),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * 180 / sympy.pi),
    **dict.fromkeys(("gammaln", "lgamma"), sympy.loggamma),
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "reciprocal": lambda a: 1 / a,
    "square": lambda a: a**2,
    "cbrt": lambda a: sympy.sign(a) * sympy.cbrt(abs(a)),
    "hypot": lambda *sides: sympy.sqrt(sum(side**2 for side in sides)),
    "arctan2": sympy.atan2,
    "exp2": lambda a: 2**a,
    "expm1": lambda a: sympy.exp(a) - 1,
    "expit": lambda a: (1 + sympy.tanh(a / 2)) / 2,
    "log2": lambda a: sympy.log(a, 2),
    "log10": lambda a: sympy.log(a, 10),
    "log1p": lambda a: sympy.log(1 + a),
    "logaddexp": lambda a, b: sympy.log(sympy.exp(a) + sympy.exp(b)),
    "clip": lambda a, low, high: sympy.Min(sympy.Max(a, low), high),
    "copysign": lambda a, b: sympy.Piecewise((-abs(a), b < 0), (abs(a), True)),
    "heaviside": sympy.Heaviside,
    "ceil": sympy.ceiling,
    "trunc": _trunc,
    "rint": lambda a: sympy.floor(a + sympy.S.Half),  # a tie goes up, and not to the even number
    "remainder": lambda a, b: sympy.Mod(a, b, evaluate=False),
    "fmod": lambda a, b: a - b * _trunc(a / b),
    "floor_divide": lambda a, b: sympy.floor(a / b),
    "greater": sympy.Gt,
    "greater_equal": sympy.Ge,
    "less": sympy.Lt,
    "less_equal": sympy.Le,
    "equal": sympy.Eq,
    "not_equal": sympy.Ne,
}
LOGIC: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("logical_and", "bitwise_and"), sympy.And),
    **dict.fromkeys(("logical_or", "bitwise_or"), sympy.Or),
    **dict.fromkeys(("logical_not", "invert"), sympy.Not),
}


def operate(name: str, *operands: sympy.Basic) -> sympy.Basic:
    """Apply the function of that name."""
    if name == "where":
        condition, yes, no = operands
        return sympy.Piecewise((as_number(yes), as_condition(condition)), (as_number(no), True))
    if name in LOGIC:
        return LOGIC[name](*map(as_condition, operands))
    if name not in ARITHMETIC:
        raise TypeError(f"{name} has no symbolic form")
    return ARITHMETIC[name](*map(as_number, operands))
