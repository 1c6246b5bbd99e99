"""The compiled constraint against torch's autograd."""

import numpy as np
import pytest
import sympy
import torch
from plants import box

from safegym_cbf import Barrier, Certifier, ControlAffine, DoubleIntegrator, Sphere
from safegym_cbf.learning.network import Network
from safegym_cbf.safety.model_files.format import SavedModel, save_model


def drift(x, lib):
    return [x[1] + 0.3 * lib.sin(x[0]), x[2] - 0.2 * x[0] * x[1], -x[2] * x[1] + lib.cos(x[0])]


def inputs(x, lib):
    return [[0, 0], [0, 0], [2 + lib.cos(x[0]), x[1]]]


SYSTEM = ControlAffine(lambda x: drift(x, sympy), lambda x: inputs(x, sympy), 3)
BARRIERS = {
    1: lambda x, t, lib: 4 - x[2] ** 2 - x[0] * lib.sin(t),
    2: lambda x, t, lib: 3 - (x[1] - lib.cos(t)) ** 2 + x[0],
    3: lambda x, t, lib: 2 - x[0] ** 2 * lib.exp(-t / 3),
}


def stack(rows):
    return torch.stack([torch.as_tensor(entry, dtype=torch.float64) for entry in rows])


def by_autograd(h, gains, members, state, time):
    x, t = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (state, time))
    field = stack(drift(x, torch))
    for weight, member in zip(np.exp([-2, -1, 0]), members, strict=True):
        w1, b1, w2, b2 = map(torch.tensor, vars(member).values())
        field = field + weight * (w2 @ torch.tanh(w1 @ x + b1) + b2)
    chain = [h(x, t, torch)]
    for gain in gains:
        gradient, rate = torch.autograd.grad(chain[-1], (x, t), create_graph=True)
        chain.append(rate + gradient @ field + gain * chain[-1])
    normal = gradient @ torch.stack([stack(row) for row in inputs(x, torch)])
    return stack(chain).detach().numpy(), normal.detach().numpy()


def test_degrees_one_to_three_with_a_random_network(tmp_path):
    rng = np.random.default_rng(0)
    shapes = ((16, 3), 16, (3, 16), 3)
    members = tuple(Network(*(rng.normal(0, 0.5, shape) for shape in shapes)) for _ in range(3))
    save_model(tmp_path / "model", SYSTEM, SavedModel(members))
    gains = {1: [1.5], 2: [2.0, 0.7], 3: [1.0, 2.0, 3.0]}
    barriers = [Barrier(lambda x, t, h=h: h(x, t, sympy), gains[r]) for r, h in BARRIERS.items()]
    certifier = Certifier(
        SYSTEM, barriers, box(5, 2), 0.01, method="node", model=tmp_path / "model"
    )
    for state, time in zip(rng.normal(size=(20, 3)), rng.uniform(0, 5, 20), strict=True):
        found = certifier.constraints(state, time)
        for row, (degree, h) in enumerate(BARRIERS.items()):
            chain, normal = by_autograd(h, gains[degree], members, state, time)
            assert np.r_[found.psi[row], found.offsets[row]] == pytest.approx(chain, abs=1e-8)
            assert found.normals[row] == pytest.approx(normal, abs=1e-8)


def test_the_sphere_in_closed_form():
    center, p, v = np.array([1.0, -2, 0.5]), np.array([3.0, 1, 2]), np.array([-1.0, 0.5, 2])
    certifier = Certifier(
        DoubleIntegrator(3), [Sphere(center, 2)], box(9), 0.01, method="hocbf", gains=[2, 3]
    )
    found, r = certifier.constraints(np.r_[p, v]), p - center
    assert found.normals[0] == pytest.approx(2 * r)
    assert found.offsets[0] == pytest.approx(2 * v @ v + 5 * 2 * r @ v + 6 * (r @ r - 4))


def test_a_term_that_cancels_does_not_lower_the_degree():
    hidden_zero = lambda x: sympy.sin(x[0]) ** 2 + sympy.cos(x[0]) ** 2 - 1  # noqa: E731
    system = ControlAffine(lambda x: [x[1], 0], lambda x: [[hidden_zero(x)], [1]], 2)
    certifier = Certifier(system, [Barrier(lambda x: 1 - x[0])], box(1, 1), 0.01, method="hocbf")
    assert len(certifier.constraints([0, 0]).psi[0]) == 2


def test_kinks_and_pieces_compile():
    barriers = [
        Barrier(lambda x: 1 - sympy.Abs(x[0])),
        Barrier(lambda x: sympy.Piecewise((2 - x[0], x[0] > 0), (2, True))),
        Barrier(lambda x: 3 - sympy.Max(x[0], -2 * x[0])),
    ]
    found = Certifier(DoubleIntegrator(1), barriers, box(9, 1), 0.01, method="hocbf").constraints(
        [-0.5, 1]
    )
    # Each bends downwards, so each face has a row; the constant one needs none.
    rows = sorted(zip(found.normals.ravel(), found.offsets, strict=True))
    assert np.ravel(rows) == pytest.approx(
        [-1, -4 + 6, -1, -4 + 10, -1, -4 + 14, 1, 4 + 2, 2, 8 + 8]
    )
