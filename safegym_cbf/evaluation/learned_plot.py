"""The figure of what a filter has learned, and where it is unsure."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.evaluation import figures
from safegym_cbf.logs.header import Columns
from safegym_cbf.logs.reader import read_log
from safegym_cbf.safety.certifier import Certifier

_MOST_STATES, _MOST_ROWS, _POINTS = 400, 3, 120
_BEYOND = 0.2  # of the range that was visited, on each side


def _effects(certifier: Certifier, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Δf + Δg u (point, state)."""
    learned = certifier.learned(x)
    return learned.push + learned.input_matrix @ u


def _sweep(states: np.ndarray, through: np.ndarray, column: int, beyond: float) -> np.ndarray:
    low, high = states[:, column].min(), states[:, column].max()
    line = np.tile(through, (_POINTS, 1))
    line[:, column] = np.linspace(
        low - beyond * (high - low), high + beyond * (high - low), _POINTS
    )
    return line


def _draw_row(
    panels: list[Axes], certifier: Certifier, states: np.ndarray, u: np.ndarray, row: int
) -> None:
    """Along the state that the row's error depends on most, through where that is largest."""
    effects = _effects(certifier, states, u)[:, row]
    through = states[np.abs(effects - np.median(effects)).argmax()]
    lines = [_sweep(states, through, column, 0.0) for column in range(len(through))]
    column = int(np.argmax([np.ptp(_effects(certifier, line, u)[:, row]) for line in lines]))
    line = _sweep(states, through, column, _BEYOND)
    learned, across = certifier.learned(line), line[:, column]
    push, band = learned.push[:, row], 2 * learned.deviation[:, row]
    panels[0].fill_between(
        across,
        push - band,
        push + band,
        color=figures.COLORS[1],
        alpha=0.25,
        linewidth=0,
        label="± 2 deviations",
    )
    panels[0].plot(across, push, color=figures.COLORS[1], label="Δf")
    panels[0].plot(
        across,
        learned.input_matrix[:, row] @ u,
        color=figures.COLORS[0],
        label="Δg u, at the largest u",
    )
    panels[0].set(title=f"learned error of dx{row}/dt")
    panels[1].plot(across, learned.roughness, color=figures.COLORS[2])
    panels[1].set(xlabel=f"x{column}", ylim=(0, 1.2 * learned.roughness.max() + 0.5))
    for axes in panels:
        for edges in (
            (across[0], lines[column][0, column]),
            (lines[column][-1, column], across[-1]),
        ):
            axes.axvspan(
                *edges,
                color="#d9dce1",
                zorder=0,
                linewidth=0,
                label="not visited" if edges[0] == across[0] else "",
            )


def plot_learned(certifier: Certifier, log: Path) -> Path | None:
    """Beside a log, for its states. None, with no figure, if no error depends on the state."""
    sizes = certifier.system.n_states, certifier.action_space.shape[0]
    try:
        read = read_log(log, *sizes, Columns(time_unit="s"))
    except InvalidInputError:  # it holds no whole states, as when only positions are measured
        return None
    states = read.state[np.isfinite(read.state).all(axis=1)]
    states = states[:: -(-len(states) // _MOST_STATES)]
    u = certifier.ctrl_of(states[0], np.nan_to_num(np.abs(read.action)).max(axis=0))
    rates = np.abs(np.diff(states, axis=0)).mean(axis=0) if len(states) > 1 else 1.0
    variation = np.ptp(_effects(certifier, states, u), axis=0)
    order = np.argsort(-variation / (rates + 1e-300))
    if not (rows := sorted(order[variation[order] > 0][:_MOST_ROWS].tolist())):
        return None
    figure = Figure(figsize=(1.5 + 4 * len(rows), 5), layout="constrained")
    grid = figure.subplots(2, len(rows), squeeze=False, sharex="col", height_ratios=[3, 1])
    for panels, row in zip(grid.T, rows, strict=True):
        _draw_row(list(panels), certifier, states, u, row)
    grid[1, 0].set(ylabel="roughness")
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
        fontsize=9,
    )
    figures.save(figure, path := log.with_name(f"{log.stem}_learned.png"))
    return path
