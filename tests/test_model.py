"""Systems and barriers: their values, their motion, and what they refuse."""

import numpy as np
import pytest
import sympy
from plants import box, coast

from safegym_cbf import (
    Barrier,
    Certifier,
    ControlAffine,
    Cylinder,
    DoubleIntegrator,
    Fence,
    HalfSpace,
    SafeGymError,
    SpeedLimit,
    Sphere,
)  # fmt: skip
from safegym_cbf.model.native import compile_functions


def certifier_for(*barriers, system=None, **options):
    return Certifier(
        system or DoubleIntegrator(3), barriers, box(15), 0.01, **{"method": "hocbf"} | options
    )


def test_the_shapes_and_their_degrees():
    shapes = [
        Sphere([1, 0, 0], 2),
        Cylinder([0, 1], 0.5),
        HalfSpace([0, 3, 4], 5),
        SpeedLimit(3),
        Fence([-np.inf, -1, -np.inf], [5, np.inf, np.inf]),
    ]
    psi = certifier_for(*shapes).constraints([1, 2, 3, 0, 2, 1]).psi
    assert [row[0] for row in psi] == pytest.approx([9, 1.75, 2.6, 4, 3, 4])
    assert [len(row) for row in psi] == [2, 2, 2, 1, 2, 2]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ControlAffine(lambda x: [np.sin(x[0])], lambda x: [[1]], 1), "SymPy's functions"),
        (lambda: ControlAffine(lambda x: [x[1]], lambda x: [[0], [1]], 2), "dimensions"),
        (lambda: ControlAffine(lambda x: [sympy.Symbol("m")], lambda x: [[1]], 1), "free symbols"),
        (lambda: Sphere([0, np.nan, 0], 1), "finite"),
        (lambda: Sphere([0, 0, 0], -1), "radius"),
        (lambda: Fence([1], [0]), "low < high"),
        (lambda: HalfSpace([0, 0, 0], 1), "normal"),
        (lambda: Barrier(lambda x: x[0], gains=0), "gains"),
        (lambda: certifier_for(), "at least one"),
        (lambda: certifier_for(lambda x: x[0]), "Barrier"),
        (lambda: certifier_for(Sphere([0, 0], 1)), "dimensions"),
        (lambda: certifier_for(Barrier(lambda x: x[9])), "dimensions"),
        (lambda: certifier_for(Barrier(lambda x: 1, name="ceiling")), "No input affects.*ceiling"),
        (lambda: certifier_for(SpeedLimit(1, gains=[1, 2])), "relative degree 1"),
        (lambda: certifier_for(Barrier(lambda x: sympy.besselj(0, x[0]))), "cannot be compiled"),
        (lambda: certifier_for(SpeedLimit(1), gains=500), "overshoot"),
        (lambda: certifier_for(SpeedLimit(1), method="best"), "Unknown method"),
        (lambda: certifier_for(SpeedLimit(1), risk=0.1), "no part that risk"),
        (lambda: certifier_for(SpeedLimit(1), solver="nope"), "not installed"),
        (
            lambda: certifier_for(Barrier(lambda x, t: x[0] - t)).certify(np.ones(6), np.ones(3)),
            "pass t=",
        ),
        (lambda: certifier_for(SpeedLimit(1)).set_parameters(0, radius=2), "no parameter"),
    ],
)
def test_refusals_name_the_cause(build, message):
    with pytest.raises(ValueError, match=message) as caught:
        build()
    assert isinstance(caught.value, SafeGymError)


def chase(certifier, path, update):
    """The closest approach of a ball that flies at a robot which wants to stay put."""
    x, closest = np.zeros(6), np.inf
    for step in range(1500):
        t = step / 100
        if update:
            certifier.set_parameters("ball", center=path(t, np))
        action = certifier.certify(x, -4 * x[:3] - 4 * x[3:], t).action
        x, before = coast(x, action), x
        certifier.observe(before, action, x)
        closest = min(closest, np.linalg.norm(x[:3] - path(t + 0.01, np)) - 1)
    return closest


@pytest.mark.parametrize("update", [False, True], ids=["by time", "by parameters"])
def test_a_moving_obstacle_is_anticipated(update):
    def path(t, lib):
        return [3 * lib.cos(0.8 * t), 0.3, 0.1]

    ball = Sphere(path(0, np) if update else lambda t: path(t, sympy), 1, name="ball")
    certifier = certifier_for(ball, method="robust")
    compiled = compile_functions.cache_info().misses
    assert 0 < chase(certifier, path, update) < 0.3
    assert compile_functions.cache_info().misses == compiled


def test_an_obstacle_that_is_placed_elsewhere_has_no_speed():
    ball = Sphere([9, 0, 0], 1)
    certifier, state = certifier_for(ball), np.array([0, 0, 0, 1.0, 0, 0])
    certifier.set_parameters(ball, center=[3, 0, 0])
    expected = certifier_for(Sphere([3, 0, 0], 1)).constraints(state).offsets
    assert certifier.constraints(state).offsets == pytest.approx(expected)
    assert ball.parameters["center"].tolist() == [9, 0, 0]
