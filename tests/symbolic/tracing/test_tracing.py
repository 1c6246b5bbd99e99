"""Functions as users write them, against the same functions called on numbers."""

import math
import pickle
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import scipy.special
import sympy
import torch
from numpy import hypot
from plants import box

from safegym_cbf import (
    Barrier,
    Certifier,
    ControlAffine,
    DoubleIntegrator,
    InvalidInputError,
    SafetyWarning,
    Sphere,
)
from safegym_cbf.symbolic.numeric import evaluate
from safegym_cbf.symbolic.symbols import state_symbols

PLANE, X = DoubleIntegrator(2), list(state_symbols(4))
P, C = np.diag([1.0, 2, 3, 4]) + 0.1, np.array([0.3, -0.2])
CENTERS = np.random.default_rng(0).normal(size=(20, 2))


def gap(point, center):
    return math.sqrt(sum((point - center) ** 2))


def by_parts(x):
    mass = np.zeros((2, 2))
    mass[0, 0], mass[1, 1] = 2 + np.cos(x[1]), 1
    mass += 0.1
    return np.linalg.solve(mass, np.array([x[2], 1.0]))


def with_ifs(x):
    if x[0] > 0 and x[1] < x[2]:
        return 1 - x[0]
    return x[3] if abs(x[1]) > 0.5 else 2.0


class Robot:
    def clearance(self, x):
        return np.sqrt(np.sum(np.array([np.sin(x[0]), x[1]]) ** 2))


ROBOT = Robot()
WRITTEN = {
    "form": lambda x: 1 - x @ P @ x,
    "transposed": lambda x: 1 - x.T @ P @ x + np.dot(x, x) + x.dot(P[0]),
    "sine": lambda x: np.sin(x[0]) * np.exp(-x[1]) + np.arctan2(x[2], x[3]),
    "norm": lambda x: float(np.linalg.norm(x[:2] - C)) - 0.5,
    "other norms": lambda x: np.linalg.norm(x, np.inf) + np.linalg.norm(x, ord=1),
    "rows": lambda x: np.linalg.norm(x[:2] - CENTERS[:3], axis=1) - 1,
    "least": lambda x: np.min([np.linalg.norm(x[:2] - c) for c in CENTERS[:4]]),
    "builtins": lambda x: min(x[0] - c for c in CENTERS[:, 0]) + max(x[1], 0),
    "methods": lambda x: np.abs(x).max() + (x**2).mean() + x.reshape(2, 2).sum(axis=0).prod(),
    "choices": lambda x: np.where(x[:2] > 0, x[2:], -1) + np.clip(x[0], -0.5, 0.5) * (x[1] > 0),
    "wrapped": lambda x: (5 * x[0] + np.pi) % (2 * np.pi) - np.pi,
    "converted": lambda x: 1 - np.sum(np.square(np.asarray(x, dtype=float)[[0, 3]] - C)),
    "joined": lambda x: np.concatenate([1 - x[:2], np.cross(x[:3], [1, 2, 3])]),
    "terrain": lambda x: x[1] - np.interp(x[0], [-1, 0, 1], [0, 2, 1]),
    "imported": lambda x: hypot(x[0], x[1]) + scipy.special.erf(x[2]),
    "helper": lambda x: gap(x[:2], C) + math.cos(x[2]),
    "method": lambda x: ROBOT.clearance(x),
    "by parts": by_parts,
    "ifs": with_ifs,
}


def values_of(barrier, points):
    return evaluate(X, barrier.expressions(PLANE), np.transpose(points)).T


@pytest.mark.parametrize("name", WRITTEN)
def test_numpy_means_on_symbols_what_it_means_on_numbers(name):
    points = np.random.default_rng(1).normal(size=(40, 4))
    expected = [np.atleast_1d(WRITTEN[name](point)) for point in points]
    np.testing.assert_allclose(values_of(Barrier(WRITTEN[name]), points), expected, atol=1e-12)


def test_numpy_and_sympy_mix():
    mixed = Barrier(lambda x: np.exp(sympy.sin(x[0])) + sympy.cos(x[1]) * np.tanh(x[2]))
    assert values_of(mixed, [[1.0, 2, 3, 4]]) == pytest.approx(
        np.exp(np.sin(1)) + np.cos(2) * np.tanh(3)
    )


def test_numpy_serves_models_paths_and_parameters_too():
    system = ControlAffine(
        lambda x: np.r_[x[2:], -np.linalg.norm(x[2:]) * x[2:]],
        lambda x: np.vstack([np.zeros((2, 2)), np.eye(2) * np.cos(x[0])]),
        4,
    )
    assert system.rate([0, 0, 3, 4], [1, 2]) == pytest.approx([3, 4, -14, -18])
    barriers = [
        Sphere(lambda t: np.array([np.cos(t), 0]) * 2, 1),
        Barrier(lambda x, form: 9 - x[:2] @ form @ x[:2], parameters={"form": np.eye(2)}),
    ]
    certifier = Certifier(system, barriers, box(9, 2), 0.01, method="hocbf")
    certifier.set_parameters(1, form=[[1, 2], [0, 3]])
    psi = certifier.constraints([1, 1, 0, 0], np.pi).psi
    assert [row[0] for row in psi] == pytest.approx([9, 3])


def test_what_sympy_alone_could_read_keeps_its_meaning():
    system = ControlAffine(lambda x: x[2:] + [0, np.pi], lambda x: sympy.eye(4)[:, 2:], 4)  # noqa: RUF005
    assert system.rate([1, 2, 3, 4], [0, 0]) == pytest.approx([3, 4, 0, np.pi])
    joined = Barrier(lambda x: sum(entry**2 for entry in x[:2] + x[2:]) - (x.T * x)[0, 0] + x[0])
    assert values_of(joined, [[1.0, 2, 3, 4]]) == 1


def test_a_function_with_two_meanings_is_read_as_numpy_and_warns():
    doubled = Barrier(lambda x: np.sum(np.square(2 * x[:2])))
    with pytest.warns(SafetyWarning, match="NumPy's reading is used"):
        assert values_of(doubled, [[1.0, 2, 0, 0]]) == 20


@dataclass
class Settings:
    limit: float = 0.0


def test_barriers_made_in_a_loop_keep_their_own_values():
    center, settings, barriers, scope = np.zeros(1), Settings(), [], {"Barrier": Barrier}

    def helper(x):
        return c - x[0]

    for c in (2, 6):
        center[0] = settings.limit = c
        barriers += [
            Barrier(lambda x: c - x[0]),  # noqa: B023
            Barrier(lambda x: helper(x)),
            Barrier(lambda x: center[0] - x[0]),
            Barrier(partial(lambda x, given: given.limit - x[0], given=settings)),
        ]
    exec("made = []\nfor c in (3, 7):\n    made += [Barrier(lambda x: c - x[0])]", scope)
    barriers += scope["made"]
    for each in (barriers, pickle.loads(pickle.dumps(barriers))):
        found = [values_of(barrier, [[0.0] * 4]).item() for barrier in each]
        assert found == [2] * 4 + [6] * 4 + [3, 7]


def test_a_name_may_still_be_defined_after_its_barrier():
    barrier = Barrier(lambda x: later - x[0])
    later = 5
    assert values_of(barrier, [[1.0, 0, 0, 0]]) == 4


@pytest.mark.parametrize("wrap", [lambda s: s, lambda s: [s], lambda s: ((s,),), np.atleast_1d])
def test_text_is_never_run(wrap, tmp_path):
    code = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch() or 1"
    with pytest.raises(InvalidInputError, match="text"):
        Barrier(lambda x: wrap(code)).expressions(PLANE)
    with pytest.raises(InvalidInputError, match="text"):
        ControlAffine(lambda x: [0], lambda x: wrap(code), 1)
    assert not (tmp_path / "ran").exists()


def test_every_trainer_evaluates_what_the_filter_compiles():
    def f(x):
        (v,) = x
        special = sympy.erf(v) + sympy.erfc(v) ** 2 + sympy.gamma(v) + sympy.loggamma(v**2)
        kinked = sympy.Max(v, 0.3) + sympy.Min(v, 0) * sympy.sign(v) + sympy.Heaviside(v - 1)
        stepped = sympy.floor(v) + sympy.ceiling(v) + sympy.Mod(v, 0.7) + sympy.sinc(v)
        cases = sympy.Piecewise((1, (v > 0) & (v < 1)), (sympy.sec(v), True))
        return [special + kinked + stepped + cases + sympy.sqrt(2) * sympy.atan2(v, 2)]

    system = ControlAffine(f, lambda x: [[1]], 1)
    certifier = Certifier(system, [Barrier(lambda x: x[0])], box(9, 1), 0.01, method="acbf")
    points = np.array([-1.3, -0.4, 0.2, 0.8, 1.7])
    expected = [float(f([sympy.Float(v)])[0]) for v in points]
    assert [certifier.constraints([v]).offsets[0] - 2 * v for v in points] == pytest.approx(
        expected
    )
    assert system.rate(points[:, None], np.zeros((5, 1)))[:, 0] == pytest.approx(expected)
    (rates,) = system.rate_function("torch")(torch.tensor(points), torch.zeros(5))
    assert rates.tolist() == pytest.approx(expected)
