"""Gymnasium's normalising wrappers, and a user's file with modules beside it."""

import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import NormalizeObservation, RescaleObservation

from safegym_cbf import Cylinder, SafetyFilter, SafetyWarning, Scene, VectorSafetyFilter
from safegym_cbf.agents import load_policy, train
from safegym_cbf.agents.checkpoint import Checkpoint
from safegym_cbf.evaluation import run
from safegym_cbf.mujoco import At

pytestmark = pytest.mark.filterwarnings("error::safegym_cbf.SafetyWarning")
QUICK = {"steps": 64, "algo_settings": {"n_steps": 16, "batch_size": 16}, "progress": False}


def around(read):
    return Scene(At("fingertip", Cylinder((0, 0), 0.03)), read, most=1)


def true_h(plant):
    gap = plant.data.body("fingertip").xpos[:2] - plant.data.qpos[2:]
    return gap @ gap - 0.03**2


@pytest.mark.parametrize("source", ["observation", "noisy", "undone by hand", "simulator"])
def test_a_scene_over_normalised_observations_reads_true_positions(source):
    inner = NormalizeObservation(gym.make("Reacher-v5"))
    read = {
        "observation": lambda obs: [obs[4:6]],
        "noisy": lambda obs: [obs[4:6] + inner.np_random.normal(0, 1e-12, 2)],
        "undone by hand": lambda obs: [
            (obs * (inner.obs_rms.var + 1e-8) ** 0.5 + inner.obs_rms.mean)[4:6]
        ],
        "simulator": lambda obs: [inner.unwrapped.data.qpos[2:]],
    }[source]
    env = SafetyFilter(inner, scene=around(read))
    for seed in range(3):
        env.reset(seed=seed)
        assert env.step([0, 0])[-1]["safety"]["h"] == pytest.approx(
            true_h(inner.unwrapped), abs=1e-4
        )


def test_so_does_a_vectors_and_what_cannot_be_undone_is_named():
    plants = gym.make_vec("Reacher-v5", 2, "sync", wrappers=[NormalizeObservation])
    envs = VectorSafetyFilter(plants, scene=around(lambda obs: [obs[4:6]]))
    envs.reset(seed=0)
    expected = [true_h(member.unwrapped) for member in plants.envs]
    assert envs.step(np.zeros((2, 2)))[-1]["safety"]["h"] == pytest.approx(expected, abs=1e-4)
    plant = gym.make("Reacher-v5")
    plant.observation_space = gym.spaces.Box(-9, 9, (10,), float)
    env = SafetyFilter(RescaleObservation(plant, -1.0, 1.0), scene=around(lambda obs: [obs[4:6]]))
    with pytest.warns(SafetyWarning, match="RescaleObservation is underneath"):
        env.reset(seed=0)


MADE = []


def normalised():
    plant = gym.make("CircleObstacle-Nominal-v0")
    MADE.append(NormalizeObservation(SafetyFilter(plant)))
    return MADE[-1]


def test_a_checkpoint_holds_the_statistics_of_normalisation(tmp_path):
    MADE.clear()
    path = train(normalised, output=tmp_path, **QUICK).checkpoint
    trained = MADE[0].obs_rms
    run(normalised, path, seconds=0.1, output=tmp_path)
    np.testing.assert_equal(vars(MADE[-1].obs_rms), vars(trained))
    with pytest.warns(SafetyWarning, match=r"policy.prepare\(env\)"):
        load_policy(path).predict(MADE[-1].reset()[0])
    done = Checkpoint.load(path).manifest["steps"]
    train(normalised, output=tmp_path, **QUICK | {"steps": 2 * done})
    assert MADE[-1].obs_rms.count > 1.9 * trained.count

    saved = Checkpoint.load(path)
    for name in [name for name in saved.policy if name.startswith("wrapper.")]:
        del saved.policy[name]
    saved.save(path)
    with pytest.warns(SafetyWarning, match="has the statistics of 0"):
        run(normalised, path, seconds=0.1, output=tmp_path)
    with pytest.warns(SafetyWarning, match="The filter in .* goes unused"):
        run(lambda: normalised().env, path, seconds=0.1, output=tmp_path)


@pytest.mark.parametrize("command", ["run", "train"])
def test_a_users_file_may_import_its_neighbours_while_it_runs(tmp_path, command):
    (tmp_path / f"late_{command}.py").write_text("ACTION = 0")
    (tmp_path / f"arm_{command}.py").write_text(f"""
import gymnasium as gym
class Arm(gym.Wrapper):
    def __init__(self):
        super().__init__(gym.make("CircleObstacle-Nominal-v0"))
    def step(self, action):
        import late_{command}
        return self.env.step(action)
""")
    (tmp_path / "task.py").write_text(f"""
from safegym_cbf import SafetyFilter
def make():
    from arm_{command} import Arm
    return SafetyFilter(Arm())
""")
    before, spec = sys.path.copy(), f"{tmp_path / 'task.py'}:make"
    if command == "run":
        assert run(spec, seconds=0.1, output=tmp_path).steps == 10
    else:
        assert train(spec, output=tmp_path, **QUICK).steps >= 64
    assert sys.path == before
