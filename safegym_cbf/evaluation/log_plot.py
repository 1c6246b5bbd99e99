"""The figure for one or more logs: a point mass's path and residual, and what the filter did."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from safegym_cbf.envs.arena import Arena
from safegym_cbf.evaluation import figures
from safegym_cbf.evaluation.report_plot import PANEL_HEIGHT, count_panels, draw_report
from safegym_cbf.files import PathLike
from safegym_cbf.logs.header import Columns
from safegym_cbf.logs.reader import Log, read_log
from safegym_cbf.logs.report import read_report, running_time

_EXTRA = ("h", "d3", "d4", "dhat3", "dhat4")
_MOST_POINTS = 50_000
_SAME_H = 0.03  # h is of the true state, and the logged one has noise
_FLIGHT_HEIGHT = 4.8  # inches


def _curve(axes: Axes, log: Log, across: np.ndarray, up: np.ndarray, **style: Any) -> None:
    """Draw a line that is broken at resets and gaps."""
    is_linked = np.r_[log.is_step, False]
    every = -(-len(up) // _MOST_POINTS)
    axes.plot(
        across[::every], np.where(is_linked, up, np.nan)[::every], **{"linewidth": 1.2, **style}
    )


def plot_logs(
    paths: Mapping[str, PathLike], output: PathLike, columns: Columns | None = None
) -> None:
    """Draw the logs. Those of a point mass share their panels, and only the last has a report."""
    reports = {label: read_report(path) for label, path in paths.items()}
    flights = {label: paths[label] for label, r in reports.items() if not r or r.is_point_mass}
    hidden = list(flights)[:-1]
    shown = {label: report for label, report in reports.items() if report and label not in hidden}
    heights = [_FLIGHT_HEIGHT] if flights else []
    heights += [0.8 + PANEL_HEIGHT * count_panels(report) for report in shown.values()]
    figure = Figure(figsize=(11, sum(heights)), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.08)  # type: ignore[union-attr, call-arg]
    parts = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    if flights:
        _draw_flights(parts[0], flights, columns)
    for part, (label, report) in zip(parts[1:] if flights else parts, shown.items(), strict=True):
        part.suptitle(figures.literal(label), fontsize=11)
        draw_report(part, report)
    figures.save(figure, output)


def _has_other_obstacles(log: Log, arena: Arena) -> bool:
    """A log holds no shapes, but its h shows whether they were the environment's usual ones."""
    every = slice(None, None, -(-len(log.t) // _MOST_POINTS))
    usual = arena.measure(log.t[every], log.state[every])[0]
    gaps = np.abs(log.extra["h"][every] - usual) / (1 + np.abs(usual)) if "h" in log.extra else 0.0
    return bool(np.mean(gaps > _SAME_H) > 0.5)


def _draw_flights(figure: Any, paths: Mapping[str, PathLike], columns: Columns | None) -> None:
    logs = {label: read_log(path, columns=columns, extra=_EXTRA) for label, path in paths.items()}
    label, last = list(logs.items())[-1]
    panels = figure.subplot_mosaic([["path", "h"], ["path", "residual"]], width_ratios=[1, 1.35])
    everywhere = np.concatenate([log.state[:, :2] for log in logs.values()])
    arena = figures.arena_of(last.env)
    is_other = arena is not None and _has_other_obstacles(last, arena)
    height = np.nanmedian(last.state[:, 2])
    figures.draw_top_view(panels["path"], None if is_other else arena, height, everywhere)
    has_h = all("h" in log.extra for log in logs.values())
    for index, (name, log) in enumerate(logs.items()):
        color = figures.COLORS[(index + (len(logs) == 1)) % len(figures.COLORS)]
        _curve(
            panels["path"],
            log,
            log.state[:, 0],
            log.state[:, 1],
            color=color,
            label=figures.literal(name),
        )
        _curve(
            panels["h"],
            log,
            running_time(log.t),
            log.extra["h"] if has_h else log.state[:, 2],
            color=color,
        )
    panels["path"].legend(loc="best" if is_other else "center", frameon=False)
    note = "\n(its own obstacles are not drawn)" if is_other else ""
    panels["path"].set_title(figures.literal(last.env) + note)
    panels["h"].set(ylabel="h (unsafe below 0)" if has_h else "height [m]")
    if has_h:
        panels["h"].axhline(0, color="black", linewidth=0.6, zorder=0)
    _draw_residual(panels["residual"], label, last)


def _draw_residual(axes: Axes, label: str, log: Log) -> None:
    t, has_estimate = running_time(log.t), np.isfinite(log.extra.get("dhat3", np.nan)).any()
    for row, axis, color in ((3, "x", figures.COLORS[2]), (4, "y", figures.COLORS[3])):
        if np.isfinite(true := log.extra.get(f"d{row}", np.nan)).any():
            _curve(
                axes,
                log,
                t,
                np.asarray(true),
                color=color,
                alpha=0.3,
                linewidth=4.5,
                label=f"true {axis}",
            )
        values = log.extra[f"dhat{row}"] if has_estimate else log.action[:, row - 3]
        _curve(
            axes,
            log,
            t,
            values,
            color=color,
            linewidth=1.0,
            label=f"learned {axis}" if has_estimate else axis,
        )
    quantity = "residual" if has_estimate else "action"
    axes.set(xlabel="time [s]", ylabel=f"{quantity} [m/s²]")
    axes.legend(ncols=4, frameon=False, loc="lower right", bbox_to_anchor=(1, 0.97), fontsize=9)
    axes.set_title(figures.literal(label[:24]), loc="left", fontsize=10)
