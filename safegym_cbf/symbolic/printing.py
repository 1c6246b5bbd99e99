"""SymPy expressions as lines of Python that Numba can compile."""

from collections.abc import Iterable, Iterator, Mapping

import sympy
from sympy.printing.pycode import PythonCodePrinter

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.symbolic.calculus import real_form, rewritten
from safegym_cbf.symbolic.symbols import Select

_IMPORTS = ("import math", "from safegym_cbf.compiled import selection")


class Best(sympy.Function):
    """The place of the first largest key that is not NaN."""


class Pick(sympy.Function):
    """Pick(place, value₀, value₁, …): the value in that place."""


class Printer(PythonCodePrinter):
    """Writes with the functions of the math module, for one number at a time."""

    def choice(self, condition: str, yes: str, no: str) -> str:
        """`yes` where the condition holds, and `no` elsewhere."""
        return f"(({yes}) if ({condition}) else ({no}))"

    def _print_Float(self, number: sympy.Float) -> str:  # SymPy's default drops two digits
        return repr(float(number))

    def _print_Integer(self, number: sympy.Integer) -> str:  # keeps huge ones out of int64
        return str(number) if abs(number) < 2**31 else repr(float(number))

    def _print_Pow(self, power: sympy.Pow, rational: bool = False) -> str:
        if power.exp.is_Integer and power.exp < 0:  # Numba would raise at a pole, and write nothing
            return f"(1.0 / ({self._print(sympy.Pow(power.base, -power.exp, evaluate=False))}))"
        return str(super()._print_Pow(power, rational))

    def _print_Infinity(self, _: sympy.Expr) -> str:
        return "math.inf"

    def _print_NegativeInfinity(self, _: sympy.Expr) -> str:
        return "(-math.inf)"

    def _print_NaN(self, _: sympy.Expr) -> str:
        return "math.nan"

    def _print_Floor(self, floor: sympy.Expr) -> str:  # math.floor would give an integer
        return f"(({self._print(floor.args[0])}) // 1.0)"

    def _print_factorial(self, factorial: sympy.Expr) -> str:
        return str(self._print(sympy.gamma(factorial.args[0] + 1)))

    def _print_Piecewise(self, pieces: sympy.Piecewise) -> str:  # NaN, not None, where undefined
        text = "math.nan"
        for value, condition in reversed(pieces.args):
            shown = self._print(value)
            is_default = condition is sympy.true
            text = f"({shown})" if is_default else self.choice(self._print(condition), shown, text)
        return text

    def _print_Best(self, best: Best) -> str:
        return f"selection.best(({', '.join(map(self._print, best.args))}))"

    def _print_Pick(self, pick: Pick) -> str:
        place, *values = map(self._print, pick.args)
        return f"selection.pick({place}, ({', '.join(values)}))"


def _share_keys(node: sympy.Basic) -> sympy.Basic:
    """A Select and its derivatives have the same keys, which are then compared only once."""
    return Pick(Best(*node.args[::2]), *node.args[1::2]) if isinstance(node, Select) else node


def assign(targets: Mapping[str, sympy.Expr], printer: type[Printer] = Printer) -> Iterator[str]:
    """Lines that give each target its value, with shared terms computed once."""
    values = list(rewritten(real_form(sympy.Tuple(*targets.values())), _share_keys))
    shared, results = sympy.cse(values, sympy.numbered_symbols("c"), order="none")
    writer = printer({"strict": True})
    try:
        for target, value in [*shared, *zip(targets, results, strict=True)]:
            yield f"{target} = {writer.doprint(value)}"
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
    return "\n".join([*_IMPORTS, f"def {name}({listed}):", *indent(body), ""])
