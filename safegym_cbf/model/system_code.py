"""The two C functions of a `Model`, written out from f and g in SymPy."""

from collections.abc import Callable
from functools import cache

import sympy

from safegym_cbf.compiled.cache import c_function, remembered
from safegym_cbf.model.dynamics import Native
from safegym_cbf.model.stiffness import drift_jacobian
from safegym_cbf.symbolic.calculus import without_poles
from safegym_cbf.symbolic.printing import assign, function, indent
from safegym_cbf.symbolic.symbols import state_symbols

Writer = Callable[[sympy.Matrix, sympy.Matrix], str]
_STIFF_PARTS = 4  # each leaves at most a fifth of a fast transient, and four leave 0.2 %
_STEP_ARGUMENTS = {
    "context": "int",
    **dict.fromkeys(("x", "u", "push"), "reals"),
    "dt": "real",
    "end": "reals",
}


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
    return function("step", _STEP_ARGUMENTS, body)


def _eliminate(filled: set[tuple[int, int]], n: int) -> tuple[list[str], list[str]]:
    """Lines that factor a sparse W in place, with no pivoting, and lines that solve W k = k."""
    factor, forth, back = [], [], list[str]()
    for pivot in range(n):
        right = [j for j in range(pivot + 1, n) if (pivot, j) in filled]
        for i in (i for i in range(pivot + 1, n) if (i, pivot) in filled):
            factor.append(f"w{i}_{pivot} /= w{pivot}_{pivot}")
            forth.append(f"k{i} -= w{i}_{pivot} * k{pivot}")
            for j in right:
                old = f"w{i}_{j}" if (i, j) in filled else "0.0"
                factor.append(f"w{i}_{j} = {old} - w{i}_{pivot} * w{pivot}_{j}")
                filled.add((i, j))
        known = "".join(f" - w{pivot}_{j} * k{j}" for j in right)
        back.insert(0, f"k{pivot} = (k{pivot}{known}) / w{pivot}_{pivot}")
    return factor, forth + back


def stiff_step_source(f: sympy.Matrix, g: sympy.Matrix) -> str:
    """The same step in parts, by the Rosenbrock method ROS2 (Verwer et al.).

    With F = f + g u + push, W = I − γ dt ∂f/∂x and γ = 1 − 1/√2:
        W k₁ = F(x),   W k₂ = F(x + dt k₁) − 2 k₁,   x⁺ = x + dt (3 k₁ + k₂) / 2.
    """
    states, inputs = range(f.rows), sympy.Matrix(sympy.symbols(f"u:{g.cols}", real=True))
    rates = f + g * inputs + sympy.Matrix(sympy.symbols(f"push:{f.rows}", real=True))
    gamma = (1 - 0.5**0.5) * sympy.Symbol("dt", real=True)
    w = (sympy.eye(f.rows) - gamma * without_poles(drift_jacobian(f))).todok()
    factor, solve = _eliminate(set(w), f.rows)
    stage = [
        *assign({f"k{i}": rates[i] for i in states}),
        *(f"k{i} -= 2.0 * first{i}" for i in states),
        *solve,
        *(f"change{i} += (0.5 if stage else 1.5) * dt * k{i}" for i in states),
        *(f"first{i}, x{i} = k{i}, x{i} + dt * k{i}" for i in states),
    ]
    body = [
        *(f"u{j} = u[{j}]" for j in range(g.cols)),
        *(f"x{i}, push{i}, change{i} = x[{i}], push[{i}], 0.0" for i in states),
        f"dt = dt / {_STIFF_PARTS}",
        *assign({f"w{i}_{j}": entry for (i, j), entry in w.items()}),
        *factor,
        f"for part in range({_STIFF_PARTS}):",
        *indent(f"first{i}, x{i} = 0.0, x[{i}] + change{i}" for i in states),
        *indent(["for stage in range(2):", *indent(stage)]),
        *(f"end[{i}] = x[{i}] + change{i}" for i in states),
    ]
    return function("step", _STEP_ARGUMENTS, body)


@cache
def compile_system(write: Writer, f: sympy.Matrix, g: sympy.Matrix) -> Native:
    """The function that `write` writes. It holds all its numbers, so it needs no context."""
    problem = write.__name__ + sympy.srepr((f, g))
    source = remembered(problem, lambda: write(without_poles(f), without_poles(g)))
    return Native(address=c_function(source).address, context=0)
