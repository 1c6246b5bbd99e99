"""How often the errors exceed the quantile that `risk` sets, on the plants of stress.py.

python benchmarks/risk.py [COUNT]
"""

import sys
import warnings

import joblib
import numpy as np
from stress import PUCKS, machines, plants

RISKS, START_UP, STEPS = (0.05, 0.01, 0.001), 400, 2000


def exceedances(kind, seed, risk):
    """The shares of steps on which the median of three, and the score itself, exceeded q."""
    rng, seen = np.random.default_rng(seed), []
    puck = plants.Puck(**{key: row[rng.integers(len(row))] for key, row in PUCKS.items()})
    plant = puck if kind == "pucks" else machines.Machine.draw(seed)
    certifier = plant.certifier(risk=risk, method="observer")  # so that no round rescales q

    def watch(step, reading, *_):
        quantile = certifier._engine.quantile()
        seen.append([quantile.level[0].copy(), quantile.last_score[0].copy()])
        return reading

    with warnings.catch_warnings(action="ignore"):
        if kind == "pucks":
            plant.run(certifier, seed, tamper=watch)
        else:
            plant.run(certifier, STEPS, watch)
    levels, scores = np.swapaxes(seen[START_UP:], 0, 1)
    return (levels[1:] > levels[:-1]).mean(), (scores[1:] > levels[:-1]).mean()


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 24
    print("| plants | risk | the median exceeds q | the score does |\n|:--|--:|--:|--:|")
    for kind in ("pucks", "machines"):
        for risk in RISKS:
            jobs = (joblib.delayed(exceedances)(kind, seed, risk) for seed in range(count))
            median, score = np.mean(joblib.Parallel(-1)(jobs), axis=0)
            print(f"| {kind} | {risk:g} | {median:.4f} | {score:.4f} |", flush=True)
