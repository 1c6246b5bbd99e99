"""The two C functions of a `Model`, written out from f and g in SymPy."""

from collections.abc import Callable
from functools import cache

import sympy

from safegym_cbf.compiled.cache import c_function, remembered
from safegym_cbf.model.calculus import without_poles
from safegym_cbf.model.dynamics import Native
from safegym_cbf.model.printing import assign, function, indent
from safegym_cbf.model.symbolic import state_symbols

Writer = Callable[[sympy.Matrix, sympy.Matrix], str]


def rates_source(f: sympy.Matrix, g: sympy.Matrix) -> str:
    """f(x) and g(x)."""
    outputs = {f"f[{i}]": entry for i, entry in enumerate(f)}
    outputs |= {f"g[{i}]": entry for i, entry in enumerate(g)}
    body = [*(f"x{i} = x[{i}]" for i in range(f.rows)), *assign(outputs)]
    return function("rates", {"context": "int", "x": "reals", "f": "reals", "g": "reals"}, body)


def step_source(f: sympy.Matrix, g: sympy.Matrix) -> str:
    """One step of ẋ = f + g u + push by the classical Runge-Kutta method."""
    states, inputs = range(f.rows), sympy.Matrix(sympy.symbols(f"u:{g.cols}", real=True))
    rates = f + g * inputs + sympy.Matrix(sympy.symbols(f"push:{f.rows}", real=True))
    stage = [
        "lead = 0.0 if stage == 0 else dt if stage == 3 else 0.5 * dt",
        "weight = dt / 6.0 if stage == 0 or stage == 3 else dt / 3.0",
        *(f"{x} = x[{i}] + lead * rate{i}" for i, x in enumerate(state_symbols(f.rows))),
        *assign({f"rate{i}": rates[i] for i in states}),
        *(f"change{i} += weight * rate{i}" for i in states),
    ]
    body = [
        *(f"u{j} = u[{j}]" for j in range(g.cols)),
        *(f"push{i}, rate{i}, change{i} = push[{i}], 0.0, 0.0" for i in states),
        "for stage in range(4):",
        *indent(stage),
        *(f"end[{i}] = x[{i}] + change{i}" for i in states),
    ]
    arguments = {"context": "int", "x": "reals", "u": "reals", "push": "reals", "dt": "real"}
    return function("step", arguments | {"end": "reals"}, body)


@cache
def compile_system(write: Writer, f: sympy.Matrix, g: sympy.Matrix) -> Native:
    """The function that `write` writes. It holds all its numbers, so it needs no context."""
    problem = write.__name__ + sympy.srepr((f, g))
    source = remembered(problem, lambda: write(without_poles(f), without_poles(g)))
    return Native(address=c_function(source).address, context=0)
