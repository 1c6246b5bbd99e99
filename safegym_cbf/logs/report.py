"""Reading what the filter did from one of our own logs: clearances, wishes and barriers."""

import csv
import re
from array import array
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import PathLike
from safegym_cbf.logs import dialect
from safegym_cbf.logs.rows import CLEARANCE, numbered
from safegym_cbf.logs.text import as_text


class Report(NamedTuple):
    """A row for each state."""

    is_point_mass: bool  # whether it is of one of our environments
    labels: list[str]
    clearances: np.ndarray  # (row, label)
    corrections: np.ndarray  # ‖action − wish‖; NaN where there was no action
    blockers: np.ndarray  # the place in `labels`; their count for another cause, and −1 for none
    t: np.ndarray  # running on through resets [s]


def running_time(t: np.ndarray) -> np.ndarray:
    """Time that runs on through resets."""
    return np.r_[0, np.nan_to_num(np.diff(t)).clip(min=0).cumsum()]


def read_report(path: PathLike) -> Report | None:
    """None for a log that has no such columns."""
    with dialect.open_text(Path(path)) as file:
        line = file.readline(1 << 20)
        if not line.startswith("t,x0,") or ",wish0," not in line:
            return None
        file.seek(0)
        rows = dialect.split(file, ",")
        names = next(rows)
        m = sum(bool(re.fullmatch(r"u\d+", name)) for name in names)
        labelled = [name for name in names if name.startswith(CLEARANCE)]
        labels = [name.removeprefix(CLEARANCE) for name in labelled]
        codes, values = {as_text(label): k for k, label in enumerate(labels)} | {"": -1}, array("d")
        try:
            wanted = ("t", *numbered("u", m), *numbered("wish", m), *labelled)
            places, blocker = [names.index(name) for name in wanted], names.index("barrier")
            for row in rows:
                if len(row) == len(names) and row != names:  # a crash may cut the last one short
                    values.extend([float(row[place] or "nan") for place in places])
                    values.append(codes.get(row[blocker], len(labels)))
        except (ValueError, csv.Error) as error:
            raise InvalidInputError(f"{path}, line {rows.line_num}: {error}.") from error
    if not len(table := np.array(values).reshape(-1, len(places) + 1)) or not labels:
        return None
    t, actions, wishes, clearances, blockers = np.hsplit(table, [1, 1 + m, 1 + 2 * m, -1])
    elapsed = running_time(t[:, 0])
    corrections = np.linalg.norm(actions - wishes, axis=1)
    return Report("d0" in names, labels, clearances, corrections, blockers[:, 0], elapsed)
