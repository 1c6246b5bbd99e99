"""Reading what the filter did from one of our logs: clearances, corrections and barriers."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import PathLike
from safegym_cbf.logs import dialect
from safegym_cbf.logs.header import Columns, Header, find_header
from safegym_cbf.logs.reader import RowParser, read_head
from safegym_cbf.logs.rows import CLEARANCE


class Report(NamedTuple):
    """A row for each state."""

    is_point_mass: bool  # whether it is of one of our environments
    labels: list[str]
    clearances: np.ndarray  # (row, label)
    corrections: np.ndarray  # ‖action − desired‖; NaN where there was no action
    blockers: np.ndarray  # the place in `labels`; their count for another cause, and −1 for none
    t: np.ndarray  # running on through resets [s]


def running_time(t: np.ndarray) -> np.ndarray:
    """Time that runs on through resets."""
    return np.r_[0, np.nan_to_num(np.diff(t)).clip(min=0).cumsum()]


def _vector(header: Header, prefix: str) -> list[int]:
    """The places of the columns prefix0, prefix1, …"""
    names = (f"{prefix}{index}" for index in itertools.count())
    return list(map(header.names.index, itertools.takewhile(header.names.__contains__, names)))


def _key(label: str) -> str:
    """A label, without what our writer or a spreadsheet may have put around it."""
    return dialect.tidy(label).lstrip("' ").casefold()


def read_report(path: PathLike) -> Report | None:
    """None for a log that has no such columns. It may be in any dialect that `read_log` accepts."""
    with dialect.open_text(Path(path)) as file:
        head = read_head(file)
        try:
            header = find_header(head, Columns(action=["wish0"]), 1, 1, str(path))
        except InvalidInputError:  # `read_log` says what such a file lacks
            return None
        headings = [heading.strip() for heading in header.headings]
        shown = [k for k, text in enumerate(headings) if text.casefold().startswith(CLEARANCE)]
        actions, desired_actions = _vector(header, "u"), _vector(header, "wish")
        if not shown or len(actions) != len(desired_actions) or header.place("barrier") is None:
            return None
        parser = RowParser(header, [*actions, *desired_actions, *shown], header.place("barrier"))
        if not len(table := parser.read(head, file, path)):
            return None
    labels = [headings[place][len(CLEARANCE) :] for place in shown]
    similar = {_key(label): k for k, label in enumerate(labels)} | {"": -1}
    codes = {text: similar.get(_key(text), len(labels)) for text in set(parser.texts)}
    codes |= {label: k for k, label in enumerate(labels)}
    applied, desired, clearances = np.hsplit(table[:, 3:], [len(actions), 2 * len(actions)])
    return Report(
        is_point_mass=header.place("d0") is not None,
        labels=labels,
        clearances=clearances,
        corrections=np.linalg.norm(applied - desired, axis=1),
        blockers=np.array([codes[text] for text in parser.texts]),
        t=running_time(table[:, 2]),
    )
