"""Barriers with kinks, holes and rounding errors."""

import numpy as np
import pytest
import sympy
from plants import box, coast, loop
from sympy import Max, Min, Piecewise, sqrt

from safegym_cbf import Barrier, Certifier, ControlAffine, DoubleIntegrator
from safegym_cbf.barriers.degree import Step, relative_degree
from safegym_cbf.symbolic.kinks import pieces_of
from safegym_cbf.symbolic.numeric import evaluate
from safegym_cbf.symbolic.symbols import state_symbols

pytestmark = pytest.mark.filterwarnings("ignore::safegym_cbf.SafetyWarning")
X = a, b, v, w = tuple(state_symbols(4))


def run(h, start, desired, steps=400, system=None, **options):
    system = system or DoubleIntegrator(len(desired))
    certifier = Certifier(system, [Barrier(h)], box(10, len(desired)), 0.01, **options)
    return loop(certifier, np.array(start, float), lambda x: desired, steps)


@pytest.mark.parametrize(
    ("kinked", "walls"),
    [
        (Min(1 - a, 1 - b), {1 - a, 1 - b}),
        (1 - abs(a), {1 - a, 1 + a}),
        (1 - sqrt(a**2), {1 - a, 1 + a}),
        (1 - a * sympy.sign(a), {1 - a, 1 + a}),
        (2 - 2 * Max(abs(a), b), {2 - 2 * a, 2 + 2 * a, 2 - 2 * b}),
        (1 - abs(a) - abs(b), {1 - a - b, 1 - a + b, 1 + a - b, 1 + a + b}),
        (sympy.tanh(Min(a, 1e7 - b)), {sympy.tanh(a), sympy.tanh(1e7 - b)}),
        (Piecewise((1 - a, a > b), (1 - b, True)), {1 - a, 1 - b}),
        (Max(Min(a, b), v), {Max(a, v), Max(b, v)}),
        *(
            (harmless, {harmless})
            for harmless in (abs(a) - 1, Max(a, b), 1 - a - v * abs(v), 1 - a - Max(v, 0) ** 2)
        ),
    ],
)
def test_a_downward_kink_is_split_into_its_walls(kinked, walls):
    assert {piece.h for piece in pieces_of(kinked)} == walls


@pytest.mark.parametrize(
    "h",
    [
        b - Piecewise((1, a > 0), (0, True)),
        1 - b - 2 * sympy.Heaviside(a - 1) + sympy.sign(v),
        1 - b * abs(a),
        Piecewise((sqrt(a) - b, a > 0), (1 - b, (a < -1) | (v > 0)), (b, True)),
        Piecewise((1 - b, a < 1)),
    ],
)
def test_the_pieces_describe_the_same_safe_set(h):
    points = np.random.default_rng(0).normal(0, 2, (4, 3000))
    pieces = evaluate(X, [piece.h for piece in pieces_of(h)], points)
    assert len(pieces) > 1
    assert ((pieces >= 0).all(axis=0) == (evaluate(X, [h], points)[0] >= 0)).all()


@pytest.mark.parametrize("method", ["robust", "hocbf"])
def test_a_minimum_acts_as_the_list_does(method):
    kinked, listed = (
        run(h, [0, -3, 0, 0], [10, 10], method=method)[0]
        for h in (lambda x: Min(1 - x[0], 1 - x[1]), lambda x: [1 - x[0], 1 - x[1]])
    )
    assert kinked == pytest.approx(listed)
    assert 0.9 < kinked[:, :2].max() <= 1


@pytest.mark.parametrize("method", ["robust", "hocbf"])
@pytest.mark.parametrize(
    "h",
    [
        2 - b - Piecewise((3, a > 2), (0, True)),  # a step in the ceiling
        Max(1 - a, 0.5 - w),  # branches of two degrees
        Min(1 - a, 0.5),
        1 - sqrt(a**2 + b**2),  # a cone, entered at its tip
    ],
)
def test_kinks_are_safe_and_report_the_users_h(h, method):
    states, certificates = run(lambda x: h, [0, 0, 0, 0], [10, 10], method=method)
    values = evaluate(X, [h], states.T)[0]
    assert -1e-3 < values.min() < 0.5
    assert [c.h for c in certificates] == pytest.approx(values[:-1])


def test_the_middle_of_a_cone_is_passed_freely():
    _, certificates = run(lambda x: 9 - np.linalg.norm(x[:2]), [-0.2, 1e-3, 1, 0], [0, 0], 40)
    assert not any(certificate.intervened for certificate in certificates)


@pytest.mark.parametrize("method", ["robust", "hocbf"])
def test_a_speed_is_differentiable_at_rest(method):
    def h(x):
        return 2 - sqrt(x[2] ** 2 + x[3] ** 2)

    _, certificates = run(h, [0, 0, 0, 0], [0, 0], 3, method=method)
    assert [(c.status, *c.action) for c in certificates] == [("certified", 0, 0)] * 3
    states, _ = run(h, [0, 0, 0, 0], [10, -10], method=method)
    assert 1.8 < np.hypot(*states[:, 2:].T).max() <= 2


@pytest.mark.parametrize("options", [{}, {"method": "hocbf"}, {"lookahead": True}])
@pytest.mark.parametrize(
    "h", [sqrt(1 - a) - 0.1, sympy.log(1 - a) + 2, 1.4 - sympy.asin(a), sqrt(4 - 4 * a) - b]
)
def test_it_returns_from_where_h_is_undefined(h, options):
    states, certificates = run(lambda x: h, [1.05, 0], [10], **options)
    assert (certificates[0].status, certificates[0].h) == ("infeasible", -np.inf)
    assert certificates[0].action < 0
    assert states[:, 0].max() == 1.05
    assert states[-1, 0] < 1.001


def test_the_desired_action_is_dropped_where_nothing_leads_back():
    _, (certificate,) = run(lambda x: 1 / (1 - x[0]) - 0.1 * sympy.exp(x[0]), [1, 0], [10], 1)
    assert (certificate.status, certificate.action) == ("infeasible", 0)


@pytest.mark.parametrize("method", ["robust", "hocbf"])
@pytest.mark.parametrize("leak", [np.cos(np.pi / 2), -1e-7])
def test_rounding_acts_as_an_exact_zero(leak, method):
    leaky = ControlAffine(lambda x: [x[1], 0], lambda x: [[leak], [1]], 2)
    exact, in_g = (
        run(lambda x: 1 - x[0], [0, 0], [10], system=s, method=method)[0] for s in (None, leaky)
    )
    in_h, _ = run(lambda x: 1 - x[0] + leak * x[1], [0, 0], [10], method=method)
    assert (in_g == exact).all()
    assert in_h == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e15])
def test_the_degree_has_no_unit(unit):
    step = Step(0.01, (10.0,))
    for leak, degree in ((1e-16, 2), (1.0, 1)):
        system = ControlAffine(lambda x: [unit * x[1], 0], lambda x: [[unit * leak], [1]], 2)  # noqa: B023
        assert relative_degree(system, unit - a, step).lowest == degree


def test_a_weak_hold_on_h_is_safe():
    states, _ = run(lambda x: 1 - x[0] - 0.01 * x[1], [0, 0], [10])
    assert 0 < (1 - states @ [1, 0.01]).min() < 0.1


@pytest.mark.parametrize("lookahead", [False, True])
@pytest.mark.parametrize(("dtype", "desired"), [(np.float16, 1e5), (np.float32, -1e300)])
def test_the_action_fits_its_type(dtype, desired, lookahead):
    walls = [Barrier(lambda x: 1e9 + np.sign(desired) * x[0])]
    certifier = Certifier(
        DoubleIntegrator(1), walls, box(np.inf, 1, dtype), 0.01, lookahead=lookahead
    )
    action = certifier.certify([0, 0], [desired]).action
    assert action.dtype == dtype
    assert 6e4 < action * np.sign(desired) < np.inf
    certifier.observe([0, 0], action, coast(np.zeros(2), action.astype(float)))
