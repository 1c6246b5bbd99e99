"""Train PPO and SAC with and without the filter, and score the results.

    python benchmarks/safe_rl.py [FOLDER]

Finished runs in FOLDER (default: runs/safe_rl) are reused.
"""

import itertools
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import joblib
import numpy as np
from matplotlib.figure import Figure

from safegym_cbf import PIDTracker, SafetyFilter, SafetyWarning
from safegym_cbf.agents import load_policy, train
from safegym_cbf.evaluation import rollout

CIRCLE, REACH = "CircleObstacle-TimeVarying-v0", "ReachAvoid-TimeVarying-v0"
METHODS = {"robust": "#0072B2", "hocbf": "#D55E00", None: "#777777"}
SEEDS = range(3)
TEST_SEEDS = {CIRCLE: range(1000, 1005), REACH: range(1000, 1100)}
FOLDER = Path(sys.argv[1] if sys.argv[1:] else "runs/safe_rl")


class RandomPolicy:
    hold = 10

    def __init__(self, env):
        self.space = env.action_space
        self.space.seed(0)

    def predict(self, observation, deterministic):
        return self.space.sample(), None


def score(env_id, method, make_agent):
    """Mean return, unsafe steps and the share of goals reached, on unseen seeds."""
    warnings.simplefilter("ignore", SafetyWarning)
    env = SafetyFilter(gym.make(env_id), method=method) if method else gym.make(env_id)
    agent = make_agent(env)
    episodes = [rollout(env, agent, seed) for seed in TEST_SEEDS[env_id]]
    returns, reached = np.mean([(e.reward.sum(), e.info.get("is_success", 0)) for e in episodes], 0)
    return returns, int(sum(e.cost.sum() for e in episodes)), reached


def train_and_score(env_id, algo, method, seed):
    warnings.simplefilter("ignore", SafetyWarning)
    output = FOLDER / f"{env_id}_{algo}_{method}_{seed}"
    result = train(env_id, algo, method=method, seed=seed, output=output, progress=False)
    return result, score(env_id, method, lambda env: load_policy(result.checkpoint))


def draw(results):
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    for column, algo in zip(figure.subplots(2, 2, sharex="col").T, ("ppo", "sac"), strict=True):
        for (method, color), seed in itertools.product(METHODS.items(), SEEDS):
            path = results[CIRCLE, algo, method, seed][0].curve
            curve = np.genfromtxt(path, delimiter=",", names=True)
            style = {"color": color, "label": (method or "no filter") if seed == 0 else None}
            column[0].plot(curve["steps"] / 1000, curve["mean_return"], **style)
            column[1].plot(curve["steps"] / 1000, curve["unsafe_steps"] / 1000, **style)
        column[0].set(title=algo.upper(), ylabel="return while exploring")
        column[1].set(xlabel="policy steps [thousands]", ylabel="unsafe steps so far [thousands]")
        column[1].legend(frameon=False)
    figure.savefig(FOLDER / "safe_rl.png", dpi=100)


if __name__ == "__main__":
    rows = [*itertools.product([CIRCLE], ["ppo", "sac"], METHODS), (REACH, "ppo", "robust")]
    runs = [(*row, seed) for row in rows for seed in SEEDS]
    outcomes = joblib.Parallel(-1)(joblib.delayed(train_and_score)(*run) for run in runs)
    results = dict(zip(runs, outcomes, strict=True))
    draw(results)
    for env_id in (CIRCLE, REACH):
        random, pid = (score(env_id, "robust", agent) for agent in (RandomPolicy, PIDTracker))
        print(f"{env_id}: random {random[0]:.0f}; PID {pid[0]:.0f}, {pid[2]:.0%} of goals")
        for row in (row for row in rows if row[0] == env_id):
            trained, scores = zip(*(results[(*row, seed)] for seed in SEEDS), strict=True)
            closed = [(s[0] - random[0]) / (pid[0] - random[0]) for s in scores]
            print(
                f"  {row[1]} {row[2]}: unsafe in training {[r.unsafe_steps for r in trained]},",
                f"in testing {[s[1] for s in scores]}; return {[round(s[0]) for s in scores]};",
                f"gap closed {[f'{share:.0%}' for share in closed]};",
                f"goals {[f'{s[2]:.0%}' for s in scores]}" if env_id == REACH else "",
            )
