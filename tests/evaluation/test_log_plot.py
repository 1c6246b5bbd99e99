"""A log's figure shows no obstacle that was not there."""

import gymnasium as gym
import matplotlib
import pytest

from safegym_cbf import Cylinder, PIDTracker
from safegym_cbf.evaluation import RecordLog, rollout
from safegym_cbf.evaluation.log_plot import plot_logs


@pytest.mark.parametrize("obstacles", [None, [Cylinder((0, 0.5), 0.25)]], ids=["usual", "own"])
def test_the_usual_obstacles_are_drawn_only_if_they_were_in_use(tmp_path, obstacles):
    drone = gym.make("CrazyflieSim-v0", obstacles=obstacles, max_episode_steps=20)
    with RecordLog(drone, tmp_path / "log.csv") as env:
        rollout(env, PIDTracker(env), 0)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot_logs({"flight": tmp_path / "log.csv"}, tmp_path / "figure.svg")
    figure = (tmp_path / "figure.svg").read_text("utf-8")
    assert ("not drawn" in figure, "#d9dce1" in figure) == (bool(obstacles), not obstacles)
