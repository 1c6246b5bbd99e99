"""Learning curves."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from safegym_cbf.files import replacing, write_text

# Each row is a moment when episodes ended; the counts are totals, in steps of the plant.
COLUMNS = (
    "steps",
    "mean_return",
    "plant_steps",
    "unsafe_steps",
    "interventions",
    "infeasible_steps",
)


def write_curve(rows: Sequence[Sequence[float]], path: Path) -> None:
    """Write the curve as CSV at `path`, and as a picture beside it."""
    lines = [COLUMNS, *([f"{value:.10g}" for value in row] for row in rows)]
    write_text(path, "".join(",".join(line) + "\n" for line in lines))
    table = dict(zip(COLUMNS, np.reshape(rows, (-1, len(COLUMNS))).T, strict=True))
    share = np.diff(table["interventions"], prepend=0) / np.diff(table["plant_steps"], prepend=0)
    panels = {
        "return": table["mean_return"],
        "unsafe steps so far": table["unsafe_steps"],
        "share of steps corrected": share,
    }
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for axes, (label, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.plot(table["steps"] / 1000, values, marker=".")
        axes.set(xlabel="policy steps [thousands]", ylabel=label)
    with replacing(path.with_suffix(".png")) as scratch:
        figure.savefig(scratch, dpi=110)
