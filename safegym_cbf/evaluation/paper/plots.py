"""The benchmark's figures: trajectories, and the residual's error over time."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from safegym_cbf.evaluation import figures
from safegym_cbf.evaluation.paper.tables import Results
from safegym_cbf.files import PathLike

# Rows that would only hide the others.
_NOT_DRAWN = ("HOCBF, no residual", "aCBF, Γ = 1", "observer")


def _styles(results: Results) -> dict[str, dict[str, Any]]:
    names = dict.fromkeys(
        name for methods in results.values() for name in methods if name not in _NOT_DRAWN
    )
    looks = itertools.cycle(itertools.product(("-", "--", ":"), figures.COLORS))
    return {
        name: {
            "linestyle": dashes,
            "color": color,
            "linewidth": 1.0,
            "label": figures.literal(name),
        }
        for name, (dashes, color) in zip(names, looks, strict=False)
    }


def plot_trajectories(results: Results, env_ids: Mapping[str, str], output: PathLike) -> None:
    """The first seed's path for each method, a panel for each scenario."""
    figure, styles = (
        Figure(figsize=(max(4.0 * len(results), 6), 4.9), layout="constrained"),
        _styles(results),
    )
    lines: dict[str, Any] = {}
    for axes, (scenario, methods) in zip(
        figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True
    ):
        paths = {
            name: np.array(runs[0]["path"]) for name, runs in methods.items() if name in styles
        }
        height = 0.7 if env_ids[scenario].startswith("Crazyflie") else 1.0
        figures.draw_top_view(
            axes, figures.arena_of(env_ids[scenario]), height, np.concatenate(list(paths.values()))
        )
        lines |= {name: axes.plot(*path.T, **styles[name])[0] for name, path in paths.items()}
        axes.set_title(scenario)
    figure.legend(
        list(lines.values()),
        [line.get_label() for line in lines.values()],
        loc="outside lower center",
        ncols=min(2 * len(results) + 1, 5),
        frameon=False,
    )
    figures.save(figure, output)


def mean_and_interval(samples: Sequence[Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
    """The mean over seeds, and the half-width of its 95 % interval by Student's t."""
    length = min(map(len, samples))
    values = np.array([sample[:length] for sample in samples])
    if len(values) == 1:
        return values[0], np.zeros(length)
    return values.mean(axis=0), stats.t.ppf(0.975, len(values) - 1) * stats.sem(values, axis=0)


def plot_prediction_error(results: Results, scenario: str, output: PathLike) -> None:
    """‖d − d̂‖ over time in one scenario, with 95 % intervals."""
    figure, styles = Figure(figsize=(10, 4.2), layout="constrained"), _styles(results)
    axes = figure.subplots()
    for name, runs in results[scenario].items():
        if name in styles:
            mean, spread = mean_and_interval([run["error"] for run in runs])
            t = runs[0]["t"][: len(mean)]
            axes.plot(t, mean, **styles[name])
            axes.fill_between(
                t, mean - spread, mean + spread, color=styles[name]["color"], alpha=0.2, linewidth=0
            )
    axes.set(
        yscale="log", ylim=(1e-4, 10), xlabel="time [s]", ylabel="‖d − d̂‖ [m/s²]", title=scenario
    )
    figure.legend(loc="outside right center", frameon=False)
    figures.save(figure, output)
