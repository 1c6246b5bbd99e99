"""A model file opens whole wherever numbers round otherwise, and says so where it cannot."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import safetensors
import safetensors.numpy
from plants import FIXTURES, assert_migrated, ball_certifier, box, loop

from safegym_cbf import (
    Barrier,
    Certifier,
    ControlAffine,
    DoubleIntegrator,
    Fence,
    InvalidInputError,
    SafetyFilter,
    SafetyWarning,
    Sphere,
)

START = np.array([3.0, 0, 0, 0, 0, 0])
OPENERS = {
    "model_v1": lambda **options: (
        SafetyFilter(gym.make("CircleObstacle-Attractive-v0"), **options).certifier
    ),
    "model_v1_lookahead": lambda **options: Certifier(
        DoubleIntegrator(1), [Fence([-1], [1])], box(10, 1), 0.01, lookahead=True, **options
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("error", [-4e-15, 0, 4e-15])
@pytest.mark.parametrize("name", OPENERS)
def test_each_releases_model_opens_whole_under_another_rounding(name, error, tmp_path, monkeypatch):
    geomspace, released = np.geomspace, FIXTURES / f"{name}.safetensors"
    monkeypatch.setattr(np, "geomspace", lambda *given: geomspace(*given) * (1 + error))
    OPENERS[name](model=released).save(tmp_path / "again")
    first, second = map(safetensors.numpy.load_file, (released, tmp_path / "again"))
    assert first["state.noise"].any()
    assert_migrated(first, second)


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    path, certifier = tmp_path_factory.mktemp("model") / "ball", ball_certifier()
    loop(certifier, START, lambda x: np.sin(9 * x[:3] + 1), 100)
    certifier.save(path)
    return path


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gains": 3}, r"margin.*noise.*\(learned with other barriers or gains\)"),
        ({"lag": 0.1}, "lag or delay"),
        (
            {"method": "observer"},
            r"noise.*\(learned with another method\); memory \(this filter has no",
        ),
        ({"lookahead": True}, r"unused: margin \(a filter that looks ahead"),
    ],
)
def test_each_part_that_goes_unused_is_named_once(learned, options, message):
    with pytest.warns(SafetyWarning, match=message) as caught:
        ball_certifier(model=learned, **options).forget(3)
    assert len(caught) == 1


def test_a_dt_may_differ_by_rounding_and_by_no_more(learned):
    parts = DoubleIntegrator(3), [Sphere([0, 0, 0], 1)], box(15)
    with warnings.catch_warnings(action="error"):
        certifier = Certifier(*parts, np.nextafter(0.01, 1), model=learned)
    assert certifier.actuator == ball_certifier(model=learned).actuator
    with pytest.warns(SafetyWarning, match="another dt"):
        Certifier(*parts, 0.0101).load(learned)


def linear(coupling, stiffness, shift=0.5):
    system = ControlAffine(
        lambda x: [x[1] + coupling * x[0], -stiffness * np.sin(x[0] + shift) / (2 + x[1] ** 2)],
        lambda x: [[coupling], [1]],
        2,
    )
    return lambda **options: Certifier(
        system, [Barrier(lambda x: 1 - x[1])], box(5, 1), 0.01, method="hocbf", **options
    )


def test_coefficients_may_differ_by_rounding_and_by_no_more(tmp_path):
    tie = 1.234567890125  # halfway between two texts of twelve digits
    linear(3e-17, tie * (1 + 1e-15))().save(tmp_path / "model")
    for same in (linear(0, tie * (1 - 1e-15)), linear(-1e-17, tie, 0.5 + 1e-11)):
        same(model=tmp_path / "model")
    for other in (linear(1e-6, tie), linear(0, 1.234568), linear(0, -tie), linear(0, tie, 0.51)):
        with pytest.raises(InvalidInputError, match="equations differ"):
            other(model=tmp_path / "model")


@pytest.mark.parametrize("text", ["", "f=[", "1), (2", "f=[x1], g=[[0]]", "(" * 500, "\0"])
def test_equations_that_are_no_model_match_none(text):
    assert not DoubleIntegrator(1).has_equations(text)
