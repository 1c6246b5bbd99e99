"""SafetyFilter and HoldAction."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from plants import TIME_VARYING, drive

from safegym_cbf import (
    Barrier,
    ControlAffine,
    HoldAction,
    InvalidInputError,
    PIDTracker,
    SafetyFilter,
)

RAM = np.array([-15.0, 0, 0])


def pendulum(env=None, **changes):
    settings = {
        "system": ControlAffine(lambda x: [x[1], 0], lambda x: [[0], [3]], 2),
        "barriers": [Barrier(lambda x: 9 - x[1])],
        "state": lambda obs: [np.arctan2(obs[1], obs[0]), obs[2]],
        "dt": 0.05,
    }
    return SafetyFilter(env or gym.make("Pendulum-v1"), **settings | changes)


def heights(env, steps=200, seed=0):
    env.reset(seed=seed)
    return [env.step(RAM)[-1]["h"] for _ in range(steps)]


def test_the_report():
    env = SafetyFilter(gym.make(TIME_VARYING))
    before = env.reset(seed=0)[1]
    safety = env.step(RAM)[-1]["safety"]
    assert list(safety) == [
        "action",
        "desired_action",
        "intervened",
        "status",
        "h",
        "margin",
        "residual",
        "barrier",
    ]
    assert (safety["action"] == env.unwrapped.last_action).all()
    assert (safety["desired_action"] == RAM).all()
    assert (safety["intervened"], safety["status"], safety["h"]) == (
        True,
        "certified",
        pytest.approx(6 - before["state"][0]),
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SafetyFilter(gym.make("CartPole-v1")), "continuous action space.*Discrete"),
        (lambda: SafetyFilter(gym.make("Pendulum-v1")), "system=, barriers="),
        (lambda: pendulum(gym.make("MountainCarContinuous-v0"), dt=None), "dt="),
        (lambda: SafetyFilter(gym.make(TIME_VARYING), dt=0.05), "steps by 0.01"),
        (lambda: pendulum(state=None), "dimensions.*state="),
        (
            lambda: pendulum(system=ControlAffine(lambda x: [0, 0], lambda x: [[1, 0], [0, 1]], 2)),
            "dimensions",
        ),
        (
            lambda: pendulum(wrappers.NormalizeObservation(gym.make("Pendulum-v1"))),
            "NormalizeObservation",
        ),
        (
            lambda: SafetyFilter(
                wrappers.RescaleAction(gym.make(TIME_VARYING), np.float32(-1), np.float32(1))
            ),
            "RescaleAction",
        ),
        (lambda: SafetyFilter(wrappers.StickyAction(gym.make(TIME_VARYING), 0.5)), "StickyAction"),
        (lambda: SafetyFilter(HoldAction(gym.make(TIME_VARYING), 2)), "HoldAction"),
        (lambda: SafetyFilter(gym.make_vec(TIME_VARYING, 2)), "VectorSafetyFilter"),
    ],
)
def test_construction_refuses_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "inner",
    [
        wrappers.NormalizeObservation,
        wrappers.ClipAction,
        lambda env: wrappers.FrameStackObservation(env, 3),
    ],
)
def test_harmless_wrappers_underneath_change_nothing(inner):
    assert heights(SafetyFilter(inner(gym.make(TIME_VARYING)))) == heights(
        SafetyFilter(gym.make(TIME_VARYING))
    )


@pytest.mark.parametrize("action", [[np.nan, 0, 0], [1, 2], [[1, 2, 3]], None, "left"])
def test_a_bad_action_raises_before_the_plant_moves(action):
    env = SafetyFilter(gym.make(TIME_VARYING))
    expected = heights(env, 50)
    heights(env, 49)
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    assert env.step(RAM)[-1]["h"] == expected[-1]


def test_a_bad_state_raises_before_the_plant_moves_on_it():
    readings = iter([[0, 0], [0, 0], [np.nan, 0], [0, 0], [0, 0]])
    env = pendulum(state=lambda _: next(readings))
    env.reset(seed=0)
    env.step([0.0])
    env.step([0.0])
    plant_state = env.unwrapped.state.copy()
    with pytest.raises(ValueError, match=r"state.*finite"):
        env.step([0.0])
    assert (env.unwrapped.state == plant_state).all()
    env.reset()
    assert np.isfinite(env.step([0.0])[-1]["safety"]["residual"]).all()


def test_spec_round_trips():
    env = SafetyFilter(gym.make(TIME_VARYING, noise=0.01), method="node", gains=3.0)
    for spec in (env.spec, EnvSpec.from_json(env.spec.to_json())):
        assert heights(gym.make(spec)) == heights(env)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(
    "make", [pendulum, lambda: SafetyFilter(gym.make(TIME_VARYING, noise=0.01))]
)
def test_a_copy_in_mid_episode_carries_on_identically(clone, make):
    env = make()
    env.reset(seed=0)
    desired = env.action_space.low
    for _ in range(170):
        env.step(desired)
    twin = clone(env)
    first, second = ([each.step(desired)[0] for _ in range(170)] for each in (env, twin))
    assert np.array_equal(first, second)


def test_one_seed_one_run():
    env = SafetyFilter(gym.make("CircleObstacle-Wind-v0", noise=0.02))
    first, other, second = (drive(env, PIDTracker(env), 500, seed)[-1]["h"] for seed in (1, 2, 1))
    assert first == second != other


def test_the_penalty():
    results = []
    for penalty in (0.0, 2.0):
        env = SafetyFilter(gym.make(TIME_VARYING), penalty=penalty)
        env.reset(seed=0)
        results.append(env.step(RAM))
    change = (results[0][-1]["safety"]["action"] - RAM) / 15
    assert results[0][1] - results[1][1] == pytest.approx(2 * change @ change)


def test_the_toll_is_nearly_flat_and_can_be_raised_later():
    def step(desired, toll, later=None):
        env = SafetyFilter(gym.make(TIME_VARYING), toll=toll)
        env.reset(seed=0)
        if later is not None:
            env.set_toll(later)
        _, reward, *_, info = env.step(desired)
        return reward, info["safety"]["action"]

    free, action = step(RAM, 0)
    nudged = action + 1.5 * (RAM - action) / np.linalg.norm(RAM - action)  # a tenth of 15
    assert free - step(RAM, 0, later=0.5)[0] == pytest.approx(0.5, rel=0.01)
    assert free - step(nudged, 0.5)[0] == pytest.approx(0.5 * (1 - 1 / np.e), rel=1e-3)
    assert step(action - (nudged - action), 0.5)[0] == pytest.approx(free, abs=1e-3)
    with pytest.raises(InvalidInputError, match="toll"):
        step(RAM, 0, later=-1)


def test_a_held_action_is_certified_at_every_step():
    plain, held = (
        SafetyFilter(gym.make(TIME_VARYING)),
        HoldAction(SafetyFilter(gym.make(TIME_VARYING, max_episode_steps=25)), 10),
    )
    for env in (plain, held):
        env.reset(seed=0)
    steps, holds = [plain.step(RAM) for _ in range(25)], [held.step(RAM) for _ in range(3)]
    assert sum(step[1] for step in holds) == pytest.approx(sum(step[1] for step in steps))
    assert (holds[-1][0] == steps[-1][0]).all()
    assert holds[-1][3]
    assert holds[-1][-1]["held"] == {"steps": 5, "intervened": 5, "infeasible": 0}
