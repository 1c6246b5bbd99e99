"""The C functions that evaluate a set of barriers, written out from SymPy.

Each loops over the constraints, and fills the arrays of `ConstraintState` that it names. Barriers
that differ only in their parameters and gains share one branch of the code, so the source does
not grow with the number of obstacles. Time and parameters are taken `ahead` seconds on.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache

import sympy

from safegym_cbf.compiled.cache import remembered
from safegym_cbf.model.chain import Chain, JetEntry, derive_chain, indices_of, symbols_of
from safegym_cbf.model.printing import assign, function, indent
from safegym_cbf.model.symbolic import state_symbols
from safegym_cbf.model.systems import ControlAffine

# One branch of the code: h, and its relative degree.
Kind = tuple[sympy.Expr, int]

_MOTION = ("parameters", "rates", "accelerations")
_SHARED_ARGUMENTS = {
    "count": "int",
    "kinds": "ints",
    **dict.fromkeys((*_MOTION, "x"), "reals"),
    "t": "real",
    "ahead": "real",
}


@dataclass(frozen=True)
class Program:
    """Generated source, and the entries of the residual's jet that it reads."""

    values: str
    chains: str
    jet: tuple[JetEntry, ...]


def _read_parameters(used: sympy.Basic, n_parameters: int) -> Iterator[str]:
    factors = ("", " * ahead", " * bend")
    for parameter in symbols_of(used, "p"):
        index, order = indices_of(parameter)
        terms = (f"{array}[row * {n_parameters} + {index}]" for array in _MOTION[order:])
        yield f"{parameter} = " + " + ".join(map(str.__add__, terms, factors))


def _for_each_row(n_states: int, branches: Sequence[Sequence[str]]) -> list[str]:
    loop = []
    for kind, branch in enumerate(branches):
        loop += [f"{'elif' if kind else 'if'} kinds[row] == {kind}:", *indent(branch)]
    start = [*(f"x{i} = x[{i}]" for i in range(n_states)), "t = t + ahead"]
    return [*start, "for row in range(count):", *indent(loop)]


def _entries(array: str, width: int, values: Sequence[sympy.Expr]) -> dict[str, sympy.Expr]:
    return {f"{array}[row * {width} + {index}]": value for index, value in enumerate(values)}


def generate(system: ControlAffine, chains: Sequence[Chain], n_parameters: int) -> Program:
    """Write the two functions; `chains[i]` becomes the branch for `kinds[row] == i`."""
    n, x = system.n_states, state_symbols(system.n_states)
    everything = sympy.Tuple(*(psi for chain in chains for psi in chain.psi))
    derivatives = [indices_of(symbol) for symbol in symbols_of(everything, "d")]
    jet = (*((row,) for row in range(n)), *(entry for entry in derivatives if len(entry) > 1))
    max_degree = max(chain.degree for chain in chains)

    def branch(outputs: Mapping[str, sympy.Expr]) -> list[str]:
        used = sympy.Tuple(*outputs.values())
        return [
            *(f"{d} = jet[{jet.index(indices_of(d))}]" for d in symbols_of(used, "d")),
            *(f"{k} = gains[row * {max_degree} + {k.name[1:]}]" for k in symbols_of(used, "k")),
            *_read_parameters(used, n_parameters),
            *assign(outputs),
        ]

    def value_outputs(chain: Chain) -> dict[str, sympy.Expr]:
        h = chain.psi[0]
        return {"h[row]": h, "steepness[row]": sympy.sqrt(sum(h.diff(state) ** 2 for state in x))}

    def chain_outputs(chain: Chain) -> dict[str, sympy.Expr]:
        normal = sympy.Matrix([chain.gradient]) * system.input_matrix
        return {
            "offsets[row]": chain.psi[-1],
            **_entries("normals", system.n_inputs, list(normal)),
            **_entries("psi", max_degree, chain.psi[:-1]),
            **_entries("gradients", n, chain.gradient if derivatives else ()),
        }

    value_arrays = ("h", "steepness")
    chain_arrays = ("gains", "jet", "offsets", "normals", "psi", "gradients")
    values, rows = (
        function(
            name,
            _SHARED_ARGUMENTS | dict.fromkeys(arrays, "reals"),
            ["bend = 0.5 * ahead * ahead", *_for_each_row(n, [branch(outputs(c)) for c in chains])],
        )
        for name, arrays, outputs in (
            ("values", value_arrays, value_outputs),
            ("chains", chain_arrays, chain_outputs),
        )
    )
    return Program(values, rows, jet)


@cache
def program_for(
    system: ControlAffine, kinds: tuple[Kind, ...], n_parameters: int, with_residual: bool
) -> Program:
    """The program for some kinds of barrier, from the disk if it was derived before."""

    def derive() -> dict[str, object]:
        chains = [derive_chain(system, *kind, with_residual) for kind in kinds]
        return asdict(generate(system, chains, n_parameters))

    problem = sympy.srepr((system.drift, system.input_matrix, kinds, with_residual))
    fields = remembered(problem, derive)
    return Program(**fields | {"jet": tuple(map(tuple, fields["jet"]))})


@cache
def clearances_source(n_states: int, expressions: tuple[sympy.Expr, ...], n_parameters: int) -> str:
    """A function for h alone. A parameter's acceleration counts `bend` [s²] times."""
    branches = [[*_read_parameters(h, n_parameters), *assign({"h[row]": h})] for h in expressions]
    arguments = _SHARED_ARGUMENTS | {"bend": "real", "h": "reals"}
    return function("clearances", arguments, _for_each_row(n_states, branches))
