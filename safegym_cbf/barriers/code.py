"""The C functions that evaluate a set of barriers, written out from SymPy.

Each loops over the constraints, and fills the arrays of `ConstraintState` that it names. Barriers
that differ only in their parameters and gains share one branch of the code, so the source does
not grow with the number of obstacles. A row of no kind is absent, and holds with room to spare.
Time and parameters are taken `ahead` seconds on.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache

import sympy

from safegym_cbf.barriers.chain import Chain, JetEntry, derive_chain, gain_symbol
from safegym_cbf.barriers.rows import Row
from safegym_cbf.compiled.cache import remembered
from safegym_cbf.model.systems import ControlAffine
from safegym_cbf.symbolic.calculus import slope, without_poles
from safegym_cbf.symbolic.printing import assign, function, indent
from safegym_cbf.symbolic.symbols import indices_of, state_symbols, symbols_of

ABSENT = 1e100  # the h of a barrier that is not there; sums and squares of it stay finite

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


def _for_each_row(
    n_states: int, branches: Sequence[Sequence[str]], absent: Iterable[str]
) -> list[str]:
    loop = []
    for kind, branch in enumerate(branches):
        loop += [f"{'elif' if kind else 'if'} kinds[row] == {kind}:", *indent(branch)]
    loop += ["else:", *indent(absent)]
    start = [*(f"x{i} = x[{i}]" for i in range(n_states)), "t = t + ahead"]
    return [*start, "for row in range(count):", *indent(loop)]


def _entries(array: str, width: int, values: Sequence[sympy.Expr]) -> dict[str, sympy.Expr]:
    return {f"{array}[row * {width} + {index}]": value for index, value in enumerate(values)}


def generate(
    system: ControlAffine, kinds: Sequence[Row], n_parameters: int, with_residual: bool
) -> Program:
    """Write the two functions; `kinds[i]` becomes the branch for `kinds[row] == i`."""
    n, m, x = system.n_states, system.n_inputs, state_symbols(system.n_states)
    chains = [derive_chain(system, row.h, *row.degree[:2], with_residual) for row in kinds]
    retreats = {
        kind: derive_chain(
            system, row.retreat, row.retreat_degree, row.retreat_degree, with_residual
        )
        for kind, row in enumerate(kinds)
        if row.retreat is not None
    }
    everything = sympy.Tuple(*(psi for chain in [*chains, *retreats.values()] for psi in chain.psi))
    derivatives = [indices_of(symbol) for symbol in symbols_of(everything, "d")]
    jet = (*((row,) for row in range(n)), *(entry for entry in derivatives if len(entry) > 1))
    max_degree = max(chain.degree for chain in chains)

    def lines(outputs: Mapping[str, sympy.Expr]) -> list[str]:
        used = sympy.Tuple(*outputs.values())
        return [
            *(f"{d} = jet[{jet.index(indices_of(d))}]" for d in symbols_of(used, "d")),
            *(f"{k} = gains[row * {max_degree} + {k.name[1:]}]" for k in symbols_of(used, "k")),
            *_read_parameters(used, n_parameters),
            *assign(outputs),
        ]

    def constraint(chain: Chain) -> dict[str, sympy.Expr]:
        normal = sympy.Matrix([chain.gradient]) * system.input_matrix
        outputs = {
            "offsets[row]": chain.psi[-1],
            **_entries("normals", m, list(normal)),
            **_entries("gradients", n, chain.gradient if derivatives else ()),
        }
        return {target: without_poles(value) for target, value in outputs.items()}

    def value_branch(h: sympy.Expr) -> list[str]:
        square = without_poles(sum(slope(h, state) ** 2 for state in x))
        return lines({"h[row]": h, "steepness[row]": sympy.sqrt(square)})

    def chain_branch(kind: int) -> list[str]:
        h, *higher, _ = chains[kind].psi
        psi = _entries("psi", max_degree, [h, *map(without_poles, higher)])
        branch = lines(constraint(chains[kind]) | psi)
        if kind in retreats:
            first_gain = {gain_symbol(k): gain_symbol(0) for k in range(retreats[kind].degree)}
            outputs = {key: v.xreplace(first_gain) for key, v in constraint(retreats[kind]).items()}
            branch += [f"if math.isnan(psi[row * {max_degree}]):", *indent(lines(outputs))]
        return branch

    absent = {"offsets[row]": ABSENT} | _entries("psi", max_degree, [ABSENT] * max_degree)
    absent |= _entries("normals", m, [0] * m) | _entries("gradients", n, [0] * n)
    values, rows = (
        function(
            name,
            _SHARED_ARGUMENTS | dict.fromkeys(arrays, "reals"),
            ["bend = 0.5 * ahead * ahead", *_for_each_row(n, branches, assign(otherwise))],
        )
        for name, arrays, branches, otherwise in (
            (
                "values",
                ("h", "steepness"),
                [value_branch(row.h) for row in kinds],
                {"h[row]": ABSENT, "steepness[row]": 0},
            ),
            (
                "chains",
                ("gains", "jet", "offsets", "normals", "psi", "gradients"),
                [chain_branch(kind) for kind in range(len(kinds))],
                absent,
            ),
        )
    )
    return Program(values, rows, jet)


@cache
def program_for(
    system: ControlAffine, kinds: tuple[Row, ...], n_parameters: int, with_residual: bool
) -> Program:
    """The program for some kinds of barrier, from the disk if it was derived before."""
    rows = [(row.h, *row.degree[:2], row.retreat, row.retreat_degree) for row in kinds]
    problem = sympy.srepr((system.drift, system.input_matrix, rows, n_parameters, with_residual))
    fields = remembered(
        problem, lambda: asdict(generate(system, kinds, n_parameters, with_residual))
    )
    return Program(**fields | {"jet": tuple(map(tuple, fields["jet"]))})


@cache
def clearances_source(n_states: int, expressions: tuple[sympy.Expr, ...], n_parameters: int) -> str:
    """A function for h alone. A parameter's acceleration counts `bend` [s²] times."""
    branches = [[*_read_parameters(h, n_parameters), *assign({"h[row]": h})] for h in expressions]
    arguments = _SHARED_ARGUMENTS | {"bend": "real", "h": "reals"}
    return function(
        "clearances", arguments, _for_each_row(n_states, branches, [f"h[row] = {ABSENT}"])
    )
