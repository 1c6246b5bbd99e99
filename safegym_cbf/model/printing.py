"""SymPy expressions as lines of Python that Numba can compile."""

from collections.abc import Iterable, Iterator, Mapping

import sympy
from sympy.printing.pycode import PythonCodePrinter

from safegym_cbf.errors import InvalidInputError


class _Printer(PythonCodePrinter):
    def _print_Float(self, number: sympy.Float) -> str:  # SymPy's default drops two digits
        return repr(float(number))

    def _print_Integer(self, number: sympy.Integer) -> str:  # keeps huge ones out of int64
        return str(number) if abs(number) < 2**31 else repr(float(number))

    def _print_Piecewise(self, pieces: sympy.Piecewise) -> str:  # NaN, not None, where undefined
        cases = [f"({self._print(e)}) if ({self._print(c)}) else " for e, c in pieces.args]
        return f"({''.join(cases)}math.nan)"


def assign(targets: Mapping[str, sympy.Expr]) -> Iterator[str]:
    """Lines that give each target its value, with shared terms computed once."""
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


def indent(lines: Iterable[str]) -> list[str]:
    """The lines as the body of a block."""
    return ["    " + line for line in lines]


def function(name: str, arguments: Mapping[str, str], body: Iterable[str]) -> str:
    """A module for `c_function`; `arguments` maps each name to its C type."""
    listed = ", ".join(f"{argument}: {kind!r}" for argument, kind in arguments.items())
    return "\n".join(["import math", f"def {name}({listed}):", *indent(body), ""])
