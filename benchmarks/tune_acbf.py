"""Tune the HO-aCBF baseline on a grid, on seeds that the tables do not use.

python benchmarks/tune_acbf.py [flight]
"""

import itertools
import sys

import joblib
import numpy as np

from safegym_cbf.evaluation.paper import suites
from safegym_cbf.evaluation.paper.trials import Trial, run_trial


def score(scenarios, regressor, gain, window):
    wrap = suites.adaptive(regressor, gain=gain, window=window)
    runs = [run_trial(Trial(scenario, "aCBF", wrap, seed=100)) for scenario in scenarios]
    return np.mean([run["metrics"]["Avg.sDist"] for run in runs])


if __name__ == "__main__":
    task = (suites.PAPER_SCENARIOS, suites.informed_regressor)
    if sys.argv[1:] == ["flight"]:
        task = ([suites.FLIGHT], suites.flight_regressor)
    grid = list(itertools.product([1, 10, 1e2, 1e3, 1e4, 1e6], [0.01, 0.05, 0.1]))
    scores = joblib.Parallel(-1)(joblib.delayed(score)(*task, *point) for point in grid)
    for value, (gain, window) in sorted(zip(scores, grid, strict=True)):
        print(f"Avg.sDist {value:.4f}  gain {gain:g}  window {window:g} s")
