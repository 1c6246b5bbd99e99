"""What is compiled is what a function computes on plain numbers, or the user is told."""

import importlib
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pytest
import scipy.interpolate
import sympy
from plants import box

from safegym_cbf import (
    Barrier,
    Certifier,
    ControlAffine,
    DoubleIntegrator,
    InvalidInputError,
    SafetyWarning,
)
from safegym_cbf.symbolic.numeric import evaluate
from safegym_cbf.symbolic.symbols import state_symbols

pytestmark = pytest.mark.filterwarnings("error:(?!.*NumPy's reading is used)")
POINTS = 2 * np.random.default_rng(1).normal(size=(30, 4))


def assert_as_on_numbers(h):
    found = evaluate(list(state_symbols(4)), Barrier(h).expressions(DoubleIntegrator(2)), POINTS.T)
    expected = [np.ravel(h(point.copy())) for point in POINTS]
    np.testing.assert_allclose(found.T, expected, rtol=1e-9, atol=1e-9)


class Link:
    def __init__(self, length):
        self.length, self.buffer = length, np.zeros(2)

    def tip(self, angle):
        place = np.zeros(2)
        place[0], place[1] = math.cos(angle), math.sin(angle)
        return self.length * place

    def buffered(self, x):
        self.buffer[:] = x[:2]
        return self.buffer @ self.buffer


class Arm(Link):
    @staticmethod
    def lift(angle):
        return math.sin(angle)

    @cached_property
    def reach(self):
        return 2 * self.length

    def __call__(self, x):
        return super().tip(x[0])[1] + self.lift(x[1]) + self.reach


@dataclass(frozen=True)
class Pose:
    angle: float

    @property
    def height(self):
        return math.sin(self.angle)


@lru_cache
def identity():
    return np.eye(2)


def imports_late(x):
    import math as late

    return late.cos(x[0])


def fills_a_matrix(x):
    matrix = np.array([[1.0, 0], [0, 2]])
    matrix[0, 1] = x[0]
    return matrix @ identity() @ x[2:]


ARM = Arm(0.5)
WRITTEN = {
    "initial": lambda x: np.max(x[:2], initial=0) + x.min(initial=-1) + np.sum(x, initial=2),
    "where": lambda x: np.sum(x**2, where=[True, False, True, False]) + x.prod(where=x > 0),
    "both": lambda x: np.max(x, where=x < 1, initial=-9) + np.mean(x, where=[1 > 0, 0 > 1] * 2),
    "out": lambda x: np.divide(x[:2], 4, out=np.ones(2), where=x[2:] > 0),
    "casts": lambda x: x.astype(int) + np.array(x, dtype=int) + x[1].astype(int),
    "truth": lambda x: (x > 0).astype(float) + np.sum(x, dtype=int) + np.trunc(x).astype(bool),
    "rounding": lambda x: np.round(x, 1) + x.round() + round(x[0]),
    "median": lambda x: np.median(x[:3]) + np.round(x[3], decimals=1, out=None),
    "ends": lambda x: np.interp(x[0], [-1, 1], [0, 2], left=5, right=-5),
    "method": lambda x: ARM.tip(x[0]),
    "bound": ARM.tip.__self__,
    "made inside": lambda x: Pose(x[0]).height + Link(2).tip(x[1])[0],
    "buffer": lambda x: ARM.buffered(x),
    "late import": imports_late,
    "matrix": fills_a_matrix,
}


@pytest.mark.parametrize("name", WRITTEN)
def test_keywords_casts_and_helpers_mean_what_they_do_on_numbers(name):
    assert_as_on_numbers(WRITTEN[name])
    assert ARM.buffer.dtype == float


def test_a_neighbouring_module_may_use_math(tmp_path, monkeypatch):
    source = "import math, numpy\ndef lift(a):\n b = numpy.zeros(1)\n b[0] = math.sin(a)\n return b"
    (tmp_path / "neighbour_of_h.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    neighbour = importlib.import_module("neighbour_of_h")
    assert_as_on_numbers(lambda x: 1 - neighbour.lift(x[0]))
    assert neighbour.math is math


@pytest.mark.parametrize(
    "h",
    [
        lambda x: 1 - np.abs(2 * x[:2]),
        lambda x: 1 - np.abs(x[:2] + x[2:]),
        lambda x: 1 - sum(entry**2 for entry in x[:2] * 2),
    ],
)
def test_slices_are_scaled_and_added_as_in_numpy(h):
    with pytest.warns(SafetyWarning, match="on plain numbers.*NumPy's reading is used"):
        assert_as_on_numbers(h)


def test_the_number_of_states_tells_which_reading_of_f_is_meant():
    g = lambda x: np.eye(4)[:, 2:]  # noqa: E731
    damped = ControlAffine(lambda x: np.concatenate([x[2:], -2 * x[2:]]), g, 4)
    assert damped.rate([1, 2, 3, 4], [0, 0]) == pytest.approx([3, 4, -6, -8])
    joined = ControlAffine(lambda x: np.array(x[2:] + x[:2]), g, 4)
    assert joined.rate([1, 2, 3, 4], [0, 0]) == pytest.approx([3, 4, 1, 2])


def test_slices_that_are_joined_as_lists_keep_that_meaning():
    plane, x = DoubleIntegrator(2), state_symbols(4)
    in_sympy = Barrier(lambda x: 1 - sympy.Matrix(x[:1] + x[2:3]).norm() ** 2)
    assert in_sympy.expressions(plane) == [1 - x[0] ** 2 - x[2] ** 2]
    with pytest.warns(SafetyWarning, match="SymPy's reading is used"):
        found = Barrier(lambda x: [1 - entry for entry in x[:1] + x[2:3]]).expressions(plane)
    assert found == [1 - x[0], 1 - x[2]]


@pytest.mark.filterwarnings("error")
def test_sympys_products_and_single_precision_are_not_doubted():
    plane, x, turn = DoubleIntegrator(2), state_symbols(4), np.array([[0.0, 1], [-1, 0]])
    assert Barrier(lambda x: 1 - (x.T * x)[0]).expressions(plane) == [1 - x.dot(x)]
    system = ControlAffine(lambda x: turn * x, lambda x: [[0], [1]], 2)
    assert system.rate([1, 2], [0]) == pytest.approx([2, -1])
    far = np.float32([100, 200])
    narrow = Barrier(lambda x: np.linalg.norm(np.asarray(x[:2], np.float32) - far) - 223.6)
    assert len(narrow.expressions(plane)) == 1


def test_an_error_that_a_function_swallows_does_not_become_its_meaning():
    def h(x):
        try:
            return 1 - math.cos(x[0])
        except Exception:
            return 1.0

    with pytest.warns(SafetyWarning, match="NumPy's reading is used"):
        assert_as_on_numbers(h)


def test_a_function_that_is_compiled_to_something_else_is_warned_of_with_both_values():
    two_faced = Barrier(lambda x: 1 - x[0] if isinstance(x[0], float) else 2 - x[0])
    with pytest.warns(SafetyWarning, match=r"at \[0.1257.*\[0.8743\] on plain.*\[1.8743\] on"):
        two_faced.expressions(DoubleIntegrator(2))


SPLINE, TABLE = scipy.interpolate.CubicSpline([0, 1, 2], [0, 1, 0]), [1.0, 2.0, 3.0]


@pytest.mark.parametrize(
    ("h", "cause"),
    [
        (lambda x: TABLE[int(abs(x[0])) % 3], "on symbols.*TABLE.*used as an index"),
        (lambda x: SPLINE(x[0]), r"on symbols.*SPLINE\(x\[0\]\).*as a plain number"),
        (lambda x: x[:2] @ np.ones(3), "fails at .*ValueError: matmul"),
        (lambda x: 1 - x[7], r"not there at .*x\[7\].*mismatch of dimensions"),
    ],
)
def test_a_refusal_names_the_line_and_the_cause(h, cause):
    with pytest.raises(InvalidInputError, match=cause) as caught:
        Barrier(h).expressions(DoubleIntegrator(2))
    assert f"test_plain_numbers.py, line {h.__code__.co_firstlineno}," in str(caught.value)


PAIRS = [
    *("x[:2]", "x[2:]", "x[::2]", "x[[3, 0]]", "np.array([x[1], {s}])", "np.array([0.5, -2.0])"),
    *("2 * {v}", "{v} * 3", "({v} + {v})", "({v} - {v})", "{v} * {v}", "({v} / (1 + {v} ** 2))"),
    *("np.abs({v})", "np.sin({v})", "np.tanh({v})", "np.maximum({v}, {s})", "np.clip({v}, -1, 2)"),
    *("np.where({v} > {s}, {v}, 1.5)", "np.cumsum({v})", "np.concatenate([{v}, {v}])[1:3]"),
    *("(np.array([[1, 2], [0, -1]]) @ {v})", "np.asarray(0.7 * {v} + x[:2] / 7).astype(int)"),
]
NUMBERS = [
    *("x[0]", "x[3]", "0.3", "math.cos({s})", "min({s}, {s})", "np.dot({v}, {v})", "sum({v})"),
    *("np.linalg.norm({v})", "np.max({v}, initial=0)", "np.sum({v}, where=[False, True])"),
    *("np.mean({v})", "({s} if x[1] > 0 else {s})", "np.hypot({s}, {s})"),
]


def random_expression(rng, forms, depth):
    text = rng.choice([form for form in forms if depth or "{" not in form])
    while "{" in text:
        hole = text[text.index("{") :][:3]
        inner = random_expression(rng, PAIRS if hole == "{v}" else NUMBERS, depth - 1)
        text = text.replace(hole, f"({inner})", 1)
    return text


@pytest.mark.filterwarnings("ignore:.*NumPy's reading is used")
def test_random_expressions_are_read_and_compiled_as_numpy_computes_them():
    rng, functions = np.random.default_rng(0), []
    for _ in range(60):
        text = f"lambda x: np.add({random_expression(rng, PAIRS, 3)}, x[2])"
        functions.append(eval(text, {"np": np, "math": math}))
        assert_as_on_numbers(functions[-1])
    system = ControlAffine(
        lambda x: np.concatenate([sum(f(x) for f in functions[k:12:2]) for k in (0, 1)]),
        lambda x: np.eye(4),
        4,
    )
    barriers = [Barrier(lambda x, i=i: x[i]) for i in range(4)]
    certifier = Certifier(system, barriers, box(9, 4), 1e-6, method="hocbf", gains=1)
    for x in POINTS:  # ψ₁ = f + x, from the machine code
        expected = np.concatenate([sum(f(x) for f in functions[k:12:2]) for k in (0, 1)])
        assert certifier.constraints(x).offsets - x == pytest.approx(expected)
