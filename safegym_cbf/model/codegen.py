"""Python source, for Numba to compile, that evaluates a model and its barriers.

Barriers that differ only in their parameters and gains share one branch of the code, so the
source does not grow with the number of obstacles. The three functions are

    dynamics(x, out)                                       out = (f, g by rows)
    values(count, kinds, settings, x, t, ahead, out)       out[k] = (h, ‖∇h‖)
    chains(count, kinds, settings, x, t, ahead, jet, out)  out[k] = (ψᵣ, ∇ψᵣ₋₁·g, ψ₀…ψᵣ₋₁, ∇ψᵣ₋₁)

A row of `settings` holds a constraint's gains, then each parameter with its rate and
acceleration. ∇ψᵣ₋₁ is left out where there is no residual. Time and parameters are taken
`ahead` seconds into the future.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy
from sympy.printing.pycode import PythonCodePrinter

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.chain import (
    PARAMETER_DERIVATIVES,
    Chain,
    JetEntry,
    indices_of,
    symbols_of,
)
from safegym_cbf.model.symbolic import state_symbols
from safegym_cbf.model.systems import ControlAffine


@dataclass(frozen=True)
class Program:
    """Generated source, and the layout of the arrays that it reads and writes."""

    source: str
    jet: tuple[JetEntry, ...]
    max_degree: int
    settings_width: int
    chain_width: int


class _Printer(PythonCodePrinter):
    def _print_Float(self, number: sympy.Float) -> str:  # SymPy's default drops two digits
        return repr(float(number))

    def _print_Integer(self, number: sympy.Integer) -> str:  # keeps huge ones out of int64
        return str(number) if abs(number) < 2**31 else repr(float(number))

    def _print_Piecewise(self, pieces: sympy.Piecewise) -> str:  # NaN, not None, where undefined
        cases = [f"({self._print(e)}) if ({self._print(c)}) else " for e, c in pieces.args]
        return f"({''.join(cases)}math.nan)"


def _assign(targets: dict[str, sympy.Expr]) -> Iterator[str]:
    shared, results = sympy.cse(list(targets.values()), sympy.numbered_symbols("c"))
    printer = _Printer({"strict": True})
    try:
        for target, value in [*shared, *zip(targets, results, strict=True)]:
            yield f"{target} = {printer.doprint(value)}"
    except NotImplementedError as error:
        raise InvalidInputError(
            "The model or a barrier uses a function that cannot be compiled; keep to those of "
            f"Python's math module. {str(error).splitlines()[0]}"
        ) from error


def _read_settings(used: sympy.Basic, max_degree: int) -> Iterator[str]:
    for gain in symbols_of(used, "k"):
        yield f"{gain} = settings[row + {indices_of(gain)[0]}]"
    for parameter in symbols_of(used, "p"):
        index, order = indices_of(parameter)
        first = max_degree + PARAMETER_DERIVATIVES * index
        terms = [f"settings[row + {first + k}]" for k in range(order, PARAMETER_DERIVATIVES)]
        factors = ["", " * ahead", " * (0.5 * ahead * ahead)"]
        yield f"{parameter} = " + " + ".join(map(str.__add__, terms, factors))


def _indent(lines: Sequence[str]) -> list[str]:
    return ["    " + line for line in lines]


def generate(system: ControlAffine, chains: Sequence[Chain]) -> Program:
    """Write the three functions; `chains[i]` becomes the branch for `kinds[k] == i`."""
    n, m, x = system.n_states, system.n_inputs, state_symbols(system.n_states)
    everything = sympy.Tuple(*(psi for chain in chains for psi in chain.psi))
    derivatives = [indices_of(symbol) for symbol in symbols_of(everything, "d")]
    jet = (*((row,) for row in range(n)), *(entry for entry in derivatives if len(entry) > 1))
    with_residual = bool(derivatives)
    max_degree = max(chain.degree for chain in chains)
    n_parameters = 1 + max((indices_of(p)[0] for p in symbols_of(everything, "p")), default=-1)
    settings_width = max_degree + PARAMETER_DERIVATIVES * n_parameters
    chain_width = 1 + m + max_degree + n
    read_state = [f"x{i} = x[{i}]" for i in range(n)]

    def function(
        name: str, extra: str, width: int, outputs: list[dict[int, sympy.Expr]]
    ) -> list[str]:
        loop = [f"row = index * {settings_width}", f"at = index * {width}"]
        for kind, output in enumerate(outputs):
            used = sympy.Tuple(*output.values())
            body = [f"{d} = jet[{jet.index(indices_of(d))}]" for d in symbols_of(used, "d")]
            body += _read_settings(used, max_degree)
            body += _assign({f"out[at + {column}]": value for column, value in output.items()})
            loop += [f"{'elif' if kind else 'if'} kinds[index] == {kind}:", *_indent(body)]
        body = [*read_state, "t = t + ahead", "for index in range(count):", *_indent(loop)]
        return [f"def {name}(count, kinds, settings, x, t, ahead, {extra}out):", *_indent(body)]

    def value_row(chain: Chain) -> dict[int, sympy.Expr]:
        h = chain.psi[0]
        return {0: h, 1: sympy.sqrt(sum(h.diff(state) ** 2 for state in x))}

    def chain_row(chain: Chain) -> dict[int, sympy.Expr]:
        normal = sympy.Matrix([chain.gradient]) * system.input_matrix
        row = dict(enumerate([chain.psi[-1], *normal, *chain.psi[:-1]]))
        return row | dict(enumerate(chain.gradient, 1 + m + max_degree)) if with_residual else row

    model = {f"out[{i}]": entry for i, entry in enumerate([*system.drift, *system.input_matrix])}
    lines = ["import math", "def dynamics(x, out):", *_indent([*read_state, *_assign(model)])]
    lines += function("values", "", 2, [value_row(chain) for chain in chains])
    lines += function("chains", "jet, ", chain_width, [chain_row(chain) for chain in chains])
    return Program("\n".join(lines) + "\n", jet, max_degree, settings_width, chain_width)
