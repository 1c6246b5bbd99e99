"""`train`, `run` and `plot` on a user's own filtered environment."""

import csv
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from safegym_cbf import DoubleIntegrator, HalfSpace, HoldAction, InvalidInputError, SafetyFilter
from safegym_cbf.agents import train
from safegym_cbf.agents.checkpoint import Checkpoint
from safegym_cbf.cli.main import main
from safegym_cbf.evaluation import read_log, run
from safegym_cbf.logs.report import read_report

REACHER = f"{Path(__file__).parents[2] / 'examples/reacher.py'}:make"
pytestmark = pytest.mark.filterwarnings("ignore::safegym_cbf.SafetyWarning")


class Rail(gym.Env):
    """A cart that is paid to go right, and is seen through a dict."""

    dt, action_space = 0.01, gym.spaces.Box(-10, 10, (1,))
    observation_space = gym.spaces.Dict(x=gym.spaces.Box(-np.inf, np.inf, (2,), float))

    def __init__(self, start):
        self.start = start

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array([self.start, 0.0])
        return {"x": self.x}, {}

    def step(self, u):
        self.x = self.x + self.dt * np.r_[self.x[1] + self.dt / 2 * u, u]
        return {"x": self.x}, self.x[0], False, False, {}


def rail(start=0.0):
    walls = [HalfSpace([1], -1, name="=left"), HalfSpace([-1], -1, name="right,\nfar")]
    env = gym.wrappers.TimeLimit(Rail(start), 200)
    return HoldAction(SafetyFilter(env, DoubleIntegrator(1), walls, state=lambda obs: obs["x"]), 5)


class Pushing:
    def __init__(self, push):
        self.push = push

    def predict(self, observation, deterministic):
        return np.array([self.push]), None


@pytest.mark.parametrize(("push", "blocker"), [(10.0, 1), (-10.0, 0)])
def test_a_run_logs_each_clearance_and_the_barrier_that_blocked(tmp_path, push, blocker):
    result = run(rail, Pushing(push), output=tmp_path)
    assert (result.steps, result.unsafe_steps, result.corrected_steps) == (200, 0, 200)
    report, log = read_report(result.log), read_log(result.log, 2, 1)
    assert report.labels == ["=left", "right, far"]
    assert report.clearances == pytest.approx(1 + log.state[:, :1] * [1, -1], abs=1e-5)
    assert report.corrections[:-1] == pytest.approx(np.abs(push - log.action[:-1, 0]))
    assert set(report.blockers[:-1]) == {blocker}
    cells = {row["barrier"] for row in csv.DictReader(result.log.read_text().splitlines())}
    assert cells == {"", ["'=left", "right, far"][blocker]}
    assert result.figure.stat().st_size > 10_000


def test_a_report_survives_a_spreadsheet(tmp_path):
    original = run(rail, Pushing(-10.0), seconds=0.2, output=tmp_path).log
    header, *rows = csv.reader(original.read_text().splitlines())
    with (tmp_path / "saved.csv").open("w", encoding="utf-16", newline="") as file:
        rows = [[cell.replace(".", ",").lstrip("'") for cell in row] for row in rows]
        csv.writer(file, delimiter=";", quoting=csv.QUOTE_ALL).writerows([["Rail"], header, *rows])
    np.testing.assert_equal(read_report(tmp_path / "saved.csv"), read_report(original))
    assert set(read_report(original).blockers) == {0, -1}


def test_without_a_cost_of_its_own_a_broken_barrier_counts(tmp_path):
    result = run(lambda: rail(start=1.2), Pushing(0.0), seconds=0.1, output=tmp_path)
    assert (result.steps, result.unsafe_steps > 0) == (10, True)


@pytest.mark.parametrize("has_sixth_value", [False, True])
def test_unsafe_steps_in_the_middle_of_a_held_action_count(tmp_path, has_sixth_value):
    class Jolted(Rail):
        """Beyond the wall after the second and the third of each five steps."""

        steps = 0

        def step(self, u):
            self.steps += 1
            is_out = self.steps % 5 in (2, 3)
            cost = [float(is_out)] * has_sixth_value
            return {"x": np.array([1.5 * is_out, 0.0])}, 0.0, *cost, False, False, {}

    def jolted():
        wall = [HalfSpace([-1], -1)]
        env = SafetyFilter(Jolted(0.0), DoubleIntegrator(1), wall, state=lambda obs: obs["x"])
        return HoldAction(env, 5)

    result = run(jolted, Pushing(0.0), seconds=0.2, output=tmp_path)
    assert (result.steps, result.unsafe_steps) == (20, 8)


def test_training_resumes_with_what_the_filter_learned_and_its_policy_runs(tmp_path):
    settings = {"output": tmp_path, "progress": False, "env_settings": {"start": 0.5}}
    first = train(rail, "sac", steps=200, **settings)
    saved = Checkpoint.load(first.checkpoint)
    assert (first.steps, first.unsafe_steps, saved.manifest["totals"]["steps"]) == (200, 0, 1000)
    assert saved.filter
    assert train(rail, "sac", steps=480, **settings).steps == 480
    assert len(first.curve.read_text().splitlines()) > len(saved.manifest["curve"]) + 1
    assert run(rail, tmp_path, output=tmp_path).unsafe_steps == 0
    with pytest.raises(InvalidInputError, match="is from a run with"):
        train(lambda start: rail(), "sac", steps=4096, **settings)
    for name, value in {"toll": 1.0, "algo_settings": {"gamma": 0.9}}.items():
        with pytest.raises(InvalidInputError, match=f"is from a run with {{'{name}': None}}"):
            train(rail, "sac", steps=480, **settings, **{name: value})


def test_a_toll_rises_early_in_a_run_but_not_at_once(tmp_path, monkeypatch):
    tolls = []
    monkeypatch.setattr(SafetyFilter, "set_toll", lambda _, toll: tolls.append(toll))
    train(rail, "sac", steps=32, toll=2.0, output=tmp_path, progress=False)
    assert tolls[::4] == pytest.approx([0, 0.8, 1.8, 2, 2, 2, 2, 2])  # of four copies
    with pytest.raises(InvalidInputError, match=r"is from a run with.*toll"):
        train(rail, "sac", steps=64, output=tmp_path, progress=False)


def test_a_baseline_trains_with_no_filter_and_counts_its_own_cost(tmp_path):
    class Costly(Rail):
        def step(self, u):
            *outcome, _ = super().step(u)
            return *outcome, {"cost": 1.0}

    def bare():
        return gym.wrappers.TimeLimit(Costly(0.0), 20)

    result = train(bare, steps=100, method=None, output=tmp_path, progress=False)
    assert (result.steps, result.unsafe_steps) == (4096, 4096)  # one whole rollout
    assert not Checkpoint.load(result.checkpoint).filter


def test_the_command_takes_a_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["train", REACHER, "--algo", "sac", "--steps", "200", "-o", "agent"]) == 0
    assert main(["run", REACHER, "--policy", "agent"]) == 0
    assert "50 steps: 0 unsafe" in capsys.readouterr().out
    assert main(["plot", "runs/reacher_py_make_seed0.csv", "-o", "again.png"]) == 0
    assert Path("again.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        ("nowhere.py:make", {}, "of a file that exists"),
        (REACHER + "r", {}, "defines no 'maker'"),
        (lambda: Rail(0), {}, "with a SafetyFilter in it"),
        (rail, {"method": None}, "with no filter"),
        (rail, {"method": None, "toll": 1.0}, "belong to the filter"),
        (rail, {"gains": 8.0}, "builds its own filter"),
        (rail, {"algo_settings": {"use_sde": True}}, "any of learning_rate, gamma"),
        (rail, {"algo_settings": {"gamma": 99}}, "gamma must be at most 1"),
        (rail, {"algo_settings": {"n_steps": 0.5}}, "n_steps must be a whole number"),
        (Rail(0), {}, "Give a function"),
        (rail, {"penalty": 1.0}, "builds its own filter"),
    ],
)
def test_a_wrong_source_is_named(tmp_path, env, settings, message):
    with pytest.raises(InvalidInputError, match=message):
        train(env, steps=1, output=tmp_path, progress=False, **settings)
