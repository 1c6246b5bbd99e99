"""The panels that show what a filter did: each barrier's clearance, and each correction."""

from typing import Any

import numpy as np

from safegym_cbf.evaluation import figures
from safegym_cbf.logs.report import Report

PANEL_HEIGHT = 1.25  # inches
_MOST_PANELS, _LONGEST_TITLE = 8, 110
_MOST_STRETCHES = 5000
_OTHER = "#777777"


def _shown(report: Report) -> list[int]:
    """Of many barriers, those that blocked most often, and then the nearest."""
    blocks = [(report.blockers == k).sum() for k in range(len(report.labels))]
    nearest = np.nan_to_num(report.clearances, nan=np.inf).min(axis=0)
    return sorted(np.lexsort((nearest, np.negative(blocks)))[:_MOST_PANELS].tolist())


def _thinned(report: Report) -> Report:
    """Of a long log, the rows with each stretch's least clearances and largest correction."""
    size = -(-len(report.t) // _MOST_STRETCHES)
    extremes = np.nan_to_num(np.c_[report.clearances, -report.corrections], nan=np.inf)
    starts = range(0, len(extremes), size)
    rows = np.unique([start + extremes[start : start + size].argmin(axis=0) for start in starts])
    return Report(*report[:2], *(column[rows] for column in report[2:]))


def count_panels(report: Report) -> int:
    """How many `draw_report` draws."""
    return len(_shown(report)) + 1


def draw_report(figure: Any, report: Report) -> None:
    """A panel for each barrier, since each has its own unit, and one for the corrections."""
    *panels, last = figure.subplots(count_panels(report), 1, sharex=True)
    whole, report = report, _thinned(report)
    is_other = report.corrections > 0
    for axes, k, color in zip(panels, _shown(whole), figures.COLORS, strict=False):
        h, is_blocking = report.clearances[:, k], report.blockers == k
        axes.plot(report.t, np.where(np.isfinite(h), h, np.nan), color=color, linewidth=1.2)
        axes.axhline(0, color="black", linewidth=0.6, zorder=0)
        title = (
            f"{report.labels[k][:_LONGEST_TITLE]}: blocked {np.sum(whole.blockers == k)} step(s)"
        )
        axes.set_title(figures.literal(title), loc="left", fontsize=10, color=color)
        axes.set(ylabel="h")
        last.vlines(report.t[is_blocking], 0, report.corrections[is_blocking], color, linewidth=1.2)
        is_other &= ~is_blocking
    # A cast to the action's type is no correction.
    is_other &= (report.blockers >= 0) | (
        report.corrections > 1e-5 * np.nanmax(report.corrections, initial=0)
    )
    last.vlines(report.t[is_other], 0, report.corrections[is_other], _OTHER, linewidth=1.2)
    last.set_title(
        "corrections, in the colour of the barrier that called for each", loc="left", fontsize=10
    )
    last.set(xlabel="time [s]", ylabel="‖action − desired‖", ylim=(0, None))
