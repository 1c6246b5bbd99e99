"""Violations and stand-off against episodes of practice, on the worlds of stress.py.

python benchmarks/learning.py [SEEDS] [FIGURE]
"""

import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
from matplotlib.figure import Figure

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from worlds import KINDS, World

from safegym_cbf.evaluation import figures

EPISODES = 6
FILTERS = {
    "the default": {},
    '`"observer"`': {"method": "observer"},
    '`"node"`': {"method": "node"},
    "told the equations": {"told": True},
}
SHOWN = ("jet", "vent")  # on the other kinds, a filter that crashes has no stand-off to compare


def practise(kind, seed):
    world = World.draw(kind, seed)
    with warnings.catch_warnings(action="ignore"):
        return [
            world.practise(world.certifier(**options), EPISODES) for options in FILTERS.values()
        ]


if __name__ == "__main__":
    seeds, kinds = int(sys.argv[1]) if sys.argv[1:] else 4, [k for k in KINDS if "MuJoCo" not in k]
    jobs = (joblib.delayed(practise)(kind, seed) for kind in kinds for seed in range(seeds))
    results = np.reshape(joblib.Parallel(-1)(jobs), (len(kinds), seeds, len(FILTERS), EPISODES, 3))
    unsafe = (results[..., 0] < 0).sum(axis=(0, 1))
    gaps = results[np.isin(kinds, SHOWN)][..., 1].mean(axis=(0, 1))
    episodes = np.arange(1, EPISODES + 1)
    print(f"| filter | {' | '.join(map(str, episodes))} |\n|:--|{'--:|' * EPISODES}")
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, counts, own, color in zip(FILTERS, unsafe, gaps, figures.COLORS, strict=False):
        cells = (f"{count}; {gap:.2f}" for count, gap in zip(counts, own, strict=True))
        print(f"| {name} | {' | '.join(cells)} |")
        left.plot(episodes, counts, "o-", color=color, label=name.replace("`", ""))
        right.plot(episodes, own, "o-", color=color)
    left.set(xlabel="episode", ylabel=f"worlds with a violation, of {len(kinds) * seeds}")
    left.yaxis.get_major_locator().set_params(integer=True)
    right.set(xlabel="episode", ylabel="stand-off beside a jet or vent [m]")
    figure.legend(loc="outside upper center", ncols=len(FILTERS), frameon=False)
    figures.save(figure, sys.argv[2] if sys.argv[2:] else "runs/practice.png")
