"""Reading our logs, and users' own."""

import csv
import itertools
import math
import sys
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Context, Decimal
from pathlib import Path
from typing import TextIO

import numpy as np

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import PathLike
from safegym_cbf.logs import dialect
from safegym_cbf.logs.header import TIME_UNITS, Columns, Header, find_header
from safegym_cbf.logs.rows import LOG_VERSION

MOST_ROWS = 10_000_000
_SAMPLE_LINES = 2000
_GAP = 3.0  # a step this many times the median is a gap in the record
_EXACT = Context(prec=40)


@dataclass(frozen=True, eq=False)
class Log:
    """A log's rows. Missing numbers are NaN.

    Attributes:
        t: seconds since the first row.
        is_step: for each row but the last, whether it and the next are one step of the plant.
        extra: the optional columns that were asked for and found.
        env: the environment's id, in our own logs.
    """

    t: np.ndarray
    state: np.ndarray
    action: np.ndarray
    is_step: np.ndarray
    extra: dict[str, np.ndarray]
    env: str


class _Clock:
    """Seconds since the first row, subtracted exactly, so that Unix timestamps lose no digits."""

    def __init__(self, unit: str | None, mark: str) -> None:
        self._per_second, self._mark = TIME_UNITS.get(unit or ""), mark
        self._origin: Decimal | None = None
        self.is_guessed = False

    def read(self, cell: str) -> float:
        if ":" in cell:
            value, self._per_second = self._read_date(dialect.tidy(cell)), 1
        else:
            is_plain = self._mark == "." and cell.replace(".", "", 1).isdecimal()
            value = Decimal(cell if is_plain else dialect.plain_number(cell, self._mark))
        if value.is_nan():
            return math.nan
        if self._origin is None:
            self._origin, self.is_guessed = value, self._per_second is None and value < 10**9
            self._per_second = self._per_second or 1000 ** min(
                max((value.adjusted() - 8) // 3, 0), 3
            )
        assert self._per_second is not None
        return float(_EXACT.subtract(value, self._origin)) / self._per_second

    @staticmethod
    def _read_date(text: str) -> Decimal:
        dashed = text.replace("/", "-") if text[4:5] == "/" else text  # only if the year is first
        try:
            moment = datetime.fromisoformat(dashed if "-" in dashed[:5] else f"1970-01-01T{text}")
        except ValueError:
            raise ValueError(
                f"{text!r} is not a time; use seconds, or ISO 8601 as in 2026-01-31T12:00:00.01"
            ) from None
        whole = moment.replace(microsecond=0, tzinfo=moment.tzinfo or UTC).timestamp()
        return _EXACT.add(int(whole), Decimal(moment.microsecond).scaleb(-6, _EXACT))


def read_head(file: TextIO) -> list[str]:
    """The first lines, which show the header and how numbers are written."""
    return list(itertools.islice(iter(lambda: file.readline(1 << 20), ""), _SAMPLE_LINES))


def read_log(
    path: PathLike,
    n_states: int = 6,
    n_inputs: int = 3,
    columns: Columns | None = None,
    extra: Sequence[str] = (),
) -> Log:
    """Read a CSV log of time, state and action; docs/formats.md lists what is accepted.

    Raises:
        InvalidInputError: the file is unusable or ambiguous; the message names the line.
    """
    with dialect.open_text(Path(path)) as file:
        head = read_head(file)
        header = find_header(head, columns or Columns(), n_states, n_inputs, str(path))
        extras = {name: place for name in extra if (place := header.place(name)) is not None}
        parser = RowParser(header, [*header.numbers, *extras.values()])
        table = parser.read(head, file, path)
    for column in table.T:  # one at a time, since a long log fills the memory
        column[np.isinf(column)] = np.nan
    lines, episode, t = table[:, :3].T
    state, action, rest = np.split(table[:, 3:], [n_states, n_states + n_inputs], axis=1)
    dt, is_known = np.diff(t), np.isfinite(state.sum(axis=1))
    is_same_episode = np.diff(episode) == 0
    if header.episode is not None and (backwards := is_same_episode & (dt < 0)).any():
        raise InvalidInputError(
            f"{path}, line {lines[backwards.argmax() + 1]:.0f}: "
            "time runs backwards within an episode. "
            "Sort the rows by time, or give each episode its own number."
        )
    is_step = (
        is_same_episode
        & (dt > 0)
        & is_known[:-1]
        & is_known[1:]
        & np.isfinite(action[:-1]).all(axis=1)
    )
    if is_step.sum() <= (is_same_episode & (dt <= 0)).sum():
        raise InvalidInputError(
            f"{path}, from line {header.line + 1}: "
            "too few rows hold a state and an action and are followed "
            "by a later time. Check that the rows are in order, "
            "and that the times have enough digits."
        )
    usual = np.median(dt[is_step])
    if parser.clock.is_guessed and usual >= 1:
        raise InvalidInputError(
            f"{path}, line {header.line + 1}: rows are {usual:g} apart, which could be seconds or "
            "milliseconds. Pass --time-unit."
        )
    is_step &= dt < _GAP * usual * (1 - 1e-6)
    return Log(t, state, action, is_step, dict(zip(extras, rest.T, strict=True)), parser.env)


class RowParser:
    """Reads the numbers at `places` of each row, and into `texts` the cell at `text_place`."""

    def __init__(self, header: Header, places: list[int], text_place: int | None = None) -> None:
        self._header, self.places, self._text_place = header, places, text_place
        self.values, self.line, self.env = array("d"), header.line, ""
        self.texts: list[str] = []

    def read(self, head: list[str], rest: Iterator[str], path: PathLike) -> np.ndarray:
        """A row of (line, episode, time, numbers) for each of the file's."""
        try:
            self._parse(head[self._header.line :], rest)
        except (ValueError, csv.Error) as error:
            raise InvalidInputError(f"{path}, line {self.line}: {error}.") from error
        return np.frombuffer(self.values).reshape(-1, 3 + len(self.places))

    def _parse(self, sample: list[str], rest: Iterator[str]) -> None:
        header, needed = self._header, max(self._header.time, self._text_place or 0, *self.places)
        rows_seen = [row for row in dialect.split(sample, header.delimiter) if len(row) > needed]
        columns = [[row[place] for row in rows_seen] for place in (header.time, *self.places)]
        time_mark, *marks = dialect.decimal_marks(columns, header.delimiter)
        self.clock = _Clock(header.time_unit, time_mark)
        reader = dialect.split(itertools.chain(sample, rest), header.delimiter)
        episode, label, previous, cut_line, rows = 0, None, None, None, 0
        for row in reader:
            if (
                row == previous
                or not "".join(row).strip(" \t\r\n\x1a\0\xa0")
                or row[0].startswith("# ")
            ):
                continue
            if cut_line:  # only the last row may be short: that is how a crash leaves a file
                raise ValueError("the row has too few cells; complete it or delete it")
            self.line, previous = header.line + reader.line_num, row
            if len(row) <= needed:
                cut_line = self.line
                continue
            if any(map(str.strip, row[len(header.names) :])):
                raise ValueError(
                    "the row has more cells than the header; quote decimal commas, "
                    "or separate by semicolons"
                )
            if (
                row[header.time][-1:] not in "0123456789"
                and dialect.name_and_unit(row[header.time])[0] == header.names[header.time]
            ):
                episode += 1  # the header again: two logs were joined
                continue
            if not rows:
                self._read_first_row(row)
            if (
                header.episode is not None
                and header.episode < len(row)
                and (new := row[header.episode].strip())
            ):
                episode, label = episode + (new != label), new
            self.values.extend(
                [self.line, episode, self.clock.read(row[header.time]), *self._numbers(row, marks)]
            )
            if self._text_place is not None:
                self.texts.append(sys.intern(row[self._text_place]))
            if (rows := rows + 1) > MOST_ROWS:
                raise ValueError(f"a log may have at most {MOST_ROWS:,} rows; split the file")

    def _numbers(self, row: list[str], marks: list[str]) -> list[float]:
        try:
            if "," not in marks:
                return [float(row[place]) for place in self.places]
        except ValueError:
            pass
        cells = zip(self.places, marks, strict=True)
        return [float(dialect.plain_number(row[place], mark)) for place, mark in cells]

    def _read_first_row(self, row: list[str]) -> None:
        cells = dict(zip(self._header.names, map(dialect.tidy, row), strict=False))
        self.env, version = cells.get("env", ""), cells.get("logversion") or "0"
        if float(version.replace(",", ".")) > LOG_VERSION:
            raise ValueError(
                f"the log has format version {version}, which is newer than this release; "
                "upgrade safegym-cbf"
            )
