"""Many environments."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from plants import TIME_VARYING, Puck, coast

from safegym_cbf import Barrier, ControlAffine, SafetyFilter, VectorSafetyFilter

pytestmark = pytest.mark.filterwarnings("ignore::safegym_cbf.SafetyWarning")
SETTINGS = {"max_episode_steps": 120, "noise": 0.01, "lag": 0.02, "delay": 0.01}


def make(name, count, mode, kind, **settings):
    if kind == "native":
        return gym.make_vec(name, count, autoreset_mode=mode, **settings)
    return gym.make_vec(name, count, kind, {"autoreset_mode": mode}, **settings)


def play(env, mode, steps):
    """The results of each step. An action that a reset will ignore is made absurd."""
    env.reset(seed=5)
    results, done = [], np.zeros(env.num_envs, bool)
    for _ in range(steps):
        actions = np.full(env.action_space.shape, -7.0)
        actions[done & (mode == AutoresetMode.NEXT_STEP)] = 15
        results.append(env.step(actions))
        done = results[-1][2] | results[-1][3]
        if mode == AutoresetMode.DISABLED and done.any():
            env.reset(options={"reset_mask": done.copy()})
    env.close()
    return results


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("name", ["CircleObstacle-Wind-v0", "ReachAvoid-TimeVarying-v0"])
def test_the_native_batch_equals_gymnasiums(name, mode):
    native, looped = (
        play(make(name, 3, mode, kind, **SETTINGS), mode, 260) for kind in ("native", "sync")
    )
    for ours, theirs in zip(native, looped, strict=True):
        assert set(ours[4]) == set(theirs[4])
        np.testing.assert_allclose(
            np.column_stack([*ours[:4], ours[4]["h"]]),
            np.column_stack([*theirs[:4], theirs[4]["h"]]),
            atol=1e-6,
        )


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    ("kind", "name"), [("native", "ReachAvoid-TimeVarying-v0"), ("sync", TIME_VARYING)]
)
def test_a_vector_of_one_agrees_with_the_single_wrapper(kind, name, mode):
    results = play(
        VectorSafetyFilter(make(name, 1, mode, kind, **SETTINGS), penalty=1.0, toll=0.3), mode, 400
    )
    moved = [
        (result[1][0], result[4]["safety"]["action"][0])
        for result in results
        if result[4]["_safety"][0]
    ]
    single = SafetyFilter(gym.make(name, **SETTINGS), penalty=1.0, toll=0.3)
    single.reset(seed=5)
    assert len(moved) > 0.9 * len(results)
    for reward, action in moved:
        _, expected, _, truncated, info = single.step([-7.0] * 3)
        assert reward == pytest.approx(expected)
        assert (action == info["safety"]["action"]).all()
        if truncated:
            single.reset()


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", ["sync", "async"])
def test_no_transition_spans_a_reset_in_anyones_environment(kind, mode):
    env = VectorSafetyFilter(
        make("Pendulum-v1", 3, mode, kind, max_episode_steps=7, g=0.0),
        system=ControlAffine(lambda x: [0], lambda x: [[3]], 1),
        barriers=[Barrier(lambda x: 6 + x[0])],
        state=lambda obs: obs[2:],
        dt=0.05,
        method="node",
    )
    moves = sum(result[4]["_safety"].sum() for result in play(env, mode, 40))
    data = env.certifier._memory.workspace.queue.content()
    assert len(data.dt) == moves == (105 if mode == AutoresetMode.NEXT_STEP else 120)
    assert np.abs(data.residual).max() < 1e-4  # the model is exact, so any error is a false step


def test_each_plant_has_its_own_observer():
    certifier, pushes = Puck().certifier(), np.array([[1.0, 0], [-2, 3], [0, 0]])
    x = np.tile([3.5, 0, 0, 0.0], (3, 1))
    for _ in range(100):
        certificate = certifier.certify(x, np.zeros((3, 2)))
        x, before = coast(x, certificate.action + pushes), x
        certifier.observe(before, certificate.action, x)
    assert certificate.residual[:, 2:] == pytest.approx(pushes, abs=0.02)
    with pytest.raises(ValueError, match="follows 3 plant"):
        certifier.certify(x[:2], np.zeros((2, 2)))


@pytest.mark.parametrize("kind", ["sync", "async"])
def test_rescaling_inside_the_sub_environments_is_refused(kind):
    rescale = [lambda env: gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1))]
    envs = gym.make_vec(TIME_VARYING, 2, kind, wrappers=rescale)
    with pytest.raises(ValueError, match="RescaleAction"):
        VectorSafetyFilter(envs)
    envs.close()
