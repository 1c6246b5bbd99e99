"""Results as Markdown and as CSV."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from safegym_cbf.evaluation.paper import reported
from safegym_cbf.evaluation.rollout import METRICS
from safegym_cbf.logs.text import as_text, csv_line, one_line

# scenario -> method -> one result for each seed
Results = dict[str, dict[str, list[dict[str, Any]]]]
_FORMATS = ("{:.3f}", "{:.1%}", "{:.3f}", "{:.4f}", "{:.1e}")


def format_metrics(metrics: Mapping[str, float]) -> list[str]:
    """The five metrics as text."""
    values = zip(_FORMATS, (metrics[name] for name in METRICS), strict=True)
    return ["–" if np.isnan(value) else style.format(value) for style, value in values]


def mean_metrics(runs: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """Each metric's mean over the seeds; unsafe steps are summed."""
    names = runs[0]["metrics"]
    means = {name: float(np.mean([run["metrics"][name] for run in runs])) for name in names}
    return means | {"unsafe_steps": sum(run["metrics"]["unsafe_steps"] for run in runs)}


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table whose first column may hold a user's text."""
    escaped = [
        [re.sub(r"([\\|`*_<>\[\]&!~])", r"\\\1", one_line(name)), *rest] for name, *rest in rows
    ]
    lines = [header, [":--", *["--:"] * (len(header) - 1)], *escaped]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A CSV file's content, in which text stays text."""
    cells = ([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return "".join(map(csv_line, [header, *cells]))


def _beside(ours: str, theirs: float | None, unit: str = "") -> str:
    return ours if theirs is None else f"{ours} ({theirs:.3g}{unit})"


def metric_tables(results: Results) -> str:
    """A table for each scenario, with the paper's figure in brackets where it has one."""
    sections = []
    for scenario, methods in results.items():
        rows = []
        for method, runs in methods.items():
            means, theirs = mean_metrics(runs), reported.CELLS.get((scenario, method), (None,) * 5)
            cells = map(_beside, format_metrics(means), theirs, ("", "%", "", "", ""))
            rows.append([method, *cells, f"{means['unsafe_steps']:.0f}"])
        sections.append(
            f"### {scenario}\n\n" + markdown(["method", *METRICS, "unsafe steps"], rows)
        )
    return "\n".join(sections)


def metric_csv(results: Results) -> str:
    """A row for each run."""
    rows = (
        [scenario, method, seed, *run["metrics"].values()]
        for scenario, methods in results.items()
        for method, runs in methods.items()
        for seed, run in enumerate(runs)
    )
    return to_csv(["scenario", "method", "seed", *METRICS, "unsafe_steps"], rows)


def runtime_csv(times: Mapping[str, tuple[float, float | None]]) -> str:
    """A row for each method."""
    rows = ([method, *values] for method, values in times.items())
    return to_csv(["method", "control_ms", "training_ms"], rows)


def runtime_table(times: Mapping[str, tuple[float, float | None]]) -> str:
    """Table II, with the paper's figure in brackets."""
    rows = []
    for method, ours in times.items():
        pairs = zip(ours, reported.RUNTIMES.get(method, (None, None)), strict=True)
        rows.append(
            [
                method,
                *(
                    "–" if mine is None else f"{mine:.3g}" + (f" ({theirs:g})" if theirs else "")
                    for mine, theirs in pairs
                ),
            ]
        )
    return markdown(["method", "control step [ms]", "training round [ms]"], rows)
