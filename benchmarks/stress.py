"""Run the default filter on random plants: field, policy, noise, gain, lag, delay and time step.

python benchmarks/stress.py [COUNT]
"""

import sys
import warnings
from pathlib import Path

import joblib
import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import plants

CHOICES = {
    "field": [plants.calm, plants.tide, plants.squall, plants.headwind, plants.vent],
    "policy": ["orbit", "orbit", "ram", "random"],
    "noise": [0, 0.002, 0.01, 0.02, 0.05],
    "gain": [0.6, 0.8, 1, 1, 1.25, 1.5],
    "lag": [0, 0, 0.02, 0.05, 0.1, 0.2],
    "delay": [0, 0, 1, 2, 4, 8],
    "dt": [0.005, 0.01, 0.01, 0.02],
}


def trial(seed):
    rng = np.random.default_rng(seed)
    puck = plants.Puck(**{key: row[rng.integers(len(row))] for key, row in CHOICES.items()})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return puck, puck.run(puck.certifier(), seed).min(), bool(caught)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 500
    results = joblib.Parallel(-1)(joblib.delayed(trial)(seed) for seed in range(count))
    unsafe = [(puck, closest) for puck, closest, _ in results if closest < 0]
    for puck, closest in unsafe:
        settings = {key: getattr(puck, key) for key in CHOICES} | {"field": puck.field.__name__}
        print(f"{-closest:.3f} m inside: {settings}")
    warned = sum(warned for *_, warned in results)
    print(f"{len(unsafe)} of {count} plants had a violation; {warned} had an infeasible step")
