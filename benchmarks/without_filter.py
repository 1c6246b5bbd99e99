"""Train PPO behind the filter on ReachAvoid, and test it with no filter.

    python benchmarks/without_filter.py [FOLDER]

Finished runs in FOLDER (default: runs/without_filter) are reused.
"""

import sys
import warnings
from pathlib import Path

import gymnasium as gym
import joblib

from safegym_cbf import SafetyWarning
from safegym_cbf.agents import load_policy, train
from safegym_cbf.evaluation import rollout

ENV, STEPS, TEST_SEEDS = "ReachAvoid-TimeVarying-v0", 700_000, range(1000, 1100)
SEEDS = range(3, 6)  # the recommended setting was chosen on those before
SETTINGS = [{"toll": 4, "gains": 8}, {"penalty": 1}, {"penalty": 10, "gains": 8}, {}]


def train_and_test(folder, setting, seed):
    """Unsafe steps in training, and the test's episodes with no violation and with the goal."""
    warnings.simplefilter("ignore", SafetyWarning)
    output = folder / "_".join(f"{key}{value}" for key, value in (setting | {"seed": seed}).items())
    result = train(ENV, steps=STEPS, seed=seed, output=output, progress=False, **setting)
    env, policy = gym.make(ENV), load_policy(output)
    episodes = [rollout(env, policy, each) for each in TEST_SEEDS]
    safe = sum(not episode.cost.any() for episode in episodes)
    return result.unsafe_steps, safe, sum(bool(episode.info["is_success"]) for episode in episodes)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "runs/without_filter")
    jobs = [joblib.delayed(train_and_test)(folder, row, s) for row in SETTINGS for s in SEEDS]
    outcomes = joblib.Parallel(-1, return_as="generator")(jobs)
    for setting in SETTINGS:
        unsafe, safe, goals = zip(*(next(outcomes) for _ in SEEDS), strict=True)
        print(f"{setting}: unsafe steps {unsafe}; safe episodes {safe}; goals {goals}")
