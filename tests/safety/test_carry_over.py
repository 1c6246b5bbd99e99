"""What a filter knows must survive questions, masks, refusals and files."""

import numpy as np
import pytest
import safetensors.numpy
from plants import box

from safegym_cbf import (
    KNODE,
    Actuator,
    Certifier,
    ControlAffine,
    DoubleIntegrator,
    Fence,
    InvalidInputError,
    Method,
    SafetyWarning,
)
from safegym_cbf.safety.engine.learners import Learners

DT = 0.01


def cart(limit=9, **options):
    return Certifier(DoubleIntegrator(1), [Fence([-5], [5])], box(limit, 1), DT, **options)


def weave(certifier, steps, push=0.0, gain=1.0, rate=np.inf, noise=0.0, between=None):
    x, sensed, acting, rng = np.zeros(2), np.zeros(2), 0.0, np.random.default_rng(0)
    for k in range(steps):
        desired = 8 * np.sin(1.5 * k * DT) - 4 * x[0] - 3 * x[1] + (3 if k // 20 % 2 else -3)
        u = certifier.certify(sensed, [desired]).action
        if between:
            between(sensed)
        acting = np.clip(u[0], acting - rate * DT, acting + rate * DT)
        total = gain * acting + push
        x = x + DT * np.array([x[1] + total * DT / 2, total])
        before, sensed = sensed, x + noise * rng.normal(size=2) * [0.1, 1]
        certifier.observe(before, u, sensed)
    return certifier


def margin(certifier):
    return certifier.certify([4, 0], [0]).margin


def test_a_rate_limit_that_is_given_is_not_taken_for_a_lag_too():
    told, untold = weave(cart(max_rate=40), 600, rate=40), weave(cart(), 600, rate=40)
    assert told.actuator.lag + told.actuator.delay < DT
    assert margin(told) < margin(untold) / 3


def test_a_plant_that_has_not_stepped_is_unharmed_by_anothers_round():
    certifier, x = cart(), np.zeros((2, 2))
    certifier.forget(plants=2)
    for k in range(400):
        desired = np.full((2, 1), 8 * np.sin(2 * k * DT) - 4 * x[0, 0] - 3 * x[0, 1])
        u, after = certifier.certify(x, desired).action, x.copy()
        total = u[0, 0] + 3 + 4 * np.exp(-10 * (x[0, 0] - 0.5) ** 2)
        after[0] += DT * np.array([x[0, 1] + total * DT / 2, total])
        certifier.observe(x, u, after, mask=[True, False])
        x = after
    assert certifier.learned([[0.5, 1]]).push[0, 1] > 1
    found = certifier.certify(x, np.zeros((2, 1)))
    assert found.status[1] == "certified" and np.isfinite(found.residual).all()


def test_a_masked_row_may_hold_anything():
    found = cart().certify([[0, 0], [np.nan, 0]], [[1], [np.inf]], mask=[True, False])
    assert found.action[0] == 1


def test_rounds_keep_their_distance_after_a_short_surprising_episode():
    certifier = weave(cart(), 25, push=4)
    certifier.reset()
    assert weave(certifier, 3200, noise=1e-3)._memory.runner.rounds < 20


def test_a_round_in_the_background_that_finds_nothing_is_no_new_model(monkeypatch):
    loads = []
    monkeypatch.setattr(Learners, "_load_outcome", lambda *arguments: loads.append(arguments))
    certifier = cart(method=Method(learner=KNODE(optimizer="greedy", background=True)))
    while certifier._memory.runner.rounds < 2:
        weave(certifier, 100).reset()
    certifier.close()
    assert not loads


def test_asking_for_the_constraints_changes_nothing():
    plain, asked = cart(np.inf), cart(np.inf)
    weave(plain, 200, noise=0.01), weave(asked, 200, noise=0.01, between=asked.constraints)
    assert margin(asked) == margin(plain)


def test_a_python_learners_estimate_is_what_was_learned():
    certifier = weave(cart(method="acbf"), 300, push=2)
    assert certifier.learned([[0, 0]]).push[0] == pytest.approx([0, 2], abs=0.1)


def test_a_file_brings_the_sensors_noise(tmp_path):
    certifier = weave(cart(), 500, noise=0.02)
    certifier.save(tmp_path / "model")
    certifier.reset()
    assert margin(cart(model=tmp_path / "model")) == pytest.approx(margin(certifier), rel=0.02)


@pytest.mark.filterwarnings("ignore:These parts")
def test_a_file_that_knows_nothing_slows_no_learning_under_other_gains(tmp_path):
    cart().save(tmp_path / "model")
    fresh, loaded = (
        weave(cart(gains=3, model=model), 80, gain=0.5, noise=3e-3).actuator.gain
        for model in (None, tmp_path / "model")
    )
    assert loaded == pytest.approx(fresh, abs=0.02) and fresh < 0.7


def test_a_refused_file_costs_nothing_that_was_learned(tmp_path):
    certifier, path = weave(cart(), 600, gain=0.6), tmp_path / "model"
    certifier.save(path)
    with safetensors.safe_open(path, "numpy") as file:
        metadata, tensors = file.metadata(), safetensors.numpy.load(path.read_bytes())
    tensors["state.noise"] = -np.ones_like(tensors["state.noise"])
    safetensors.numpy.save_file(tensors, tmp_path / "bad", metadata)
    with pytest.raises(InvalidInputError):
        certifier.load(tmp_path / "bad")
    assert certifier.actuator.gain == pytest.approx(0.6, abs=0.05)
    certifier.forget()
    assert certifier.actuator.gain == 1


@pytest.mark.parametrize("rate", [10, 30])
def test_a_slow_rate_limit_is_planned_for_or_warned_of(rate):
    wall = DoubleIntegrator(1), [Fence([-1], [1])], box(9, 1), DT
    with pytest.warns(SafetyWarning, match="lookahead=True"):
        Certifier(*wall, max_rate=rate, gains=4)
    certifier, x, acting = Certifier(*wall, max_rate=rate, lookahead=True), np.zeros(2), 0.0
    for _ in range(400):
        u = certifier.certify(x, [9.0]).action
        acting += np.clip(u[0] - acting, -rate * DT, rate * DT)
        certifier.observe(x, u, x := x + DT * np.array([x[1] + acting * DT / 2, acting]))
        assert abs(x[0]) < 1
    assert x[0] > 0.1


def test_the_timing_is_identified_by_a_method_with_no_other_part():
    certifier = weave(cart(method=Method(actuator=Actuator(gain=1))), 300, rate=40)
    assert certifier.actuator.lag + certifier.actuator.delay > DT


@pytest.mark.parametrize("lookahead", [False, True])
@pytest.mark.parametrize("given", [0.6, 1, None])
def test_a_gain_that_was_given_is_reported_and_any_other_is_learned(given, lookahead):
    spring = ControlAffine(lambda x: [x[1], -0.01 * x[0] ** 3], lambda x: [[0], [1]], 2)
    options = {"actuator_gain": given, "lookahead": lookahead}
    certifier = weave(Certifier(spring, [Fence([-5], [5])], box(9, 1), DT, **options), 400, 0, 0.6)
    assert certifier.actuator.gain == (given or pytest.approx(0.6, abs=0.05))


def test_a_new_model_just_after_a_wild_reading_keeps_the_disturbance():
    certifier, x, pushes = cart(lag=0, delay=0), np.zeros(2), []
    sensed, rng = x, np.random.default_rng(0)
    for k in range(310):
        safe = certifier.certify(sensed, [-4.0])
        x = x + DT * np.array([x[1] + (safe.action[0] + 4) * DT / 2, safe.action[0] + 4])
        before, sensed = sensed, x + rng.normal(size=2) * [1e-3, 1e-2] + [0, 3 * (k == 300)]
        certifier.observe(before, safe.action, sensed)
        certifier._memory.workspace.is_stale[0] |= k == 300
        pushes.append(safe.residual[1])
    assert pushes[295:] == pytest.approx([4] * 15, abs=1.5)
