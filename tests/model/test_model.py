"""Systems and barriers: their values, and what they refuse."""

import numpy as np
import pytest
import sympy
from plants import box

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
        (lambda: ControlAffine(lambda x: [int(x[0])], lambda x: [[1]], 1), "SymPy's functions"),
        (lambda: ControlAffine(lambda x: [x[1]], lambda x: [[0], [1]], 2), "dimensions"),
        (lambda: ControlAffine(lambda x: [sympy.Symbol("m")], lambda x: [[1]], 1), "free symbols"),
        (lambda: Sphere([0, np.nan, 0], 1), "finite"),
        (lambda: Sphere([0, 0, 0], -1), "radius"),
        (lambda: Fence([1], [0]), "low < high"),
        (lambda: HalfSpace([0, 0, 0], 1), "normal"),
        (lambda: Barrier(lambda x: x[0], gains=0), "gains"),
        (lambda: certifier_for(Barrier(lambda x: x[0] > 1)), "real expressions"),
        (
            lambda: certifier_for(Fence([0, 0, 0], [1, 1, np.inf])).set_parameters(
                0, high=[1, 1, 1]
            ),
            "closed later",
        ),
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
