"""Finding a log's header, and the columns that matter in it."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.logs.dialect import DELIMITERS, as_unit, name_and_unit, split
from safegym_cbf.logs.rows import numbered

TIME_UNITS = {"s": 1, "sec": 1, "seconds": 1, "ms": 10**3, "us": 10**6, "μs": 10**6, "ns": 10**9}
_TIME_NAMES = ("t", "time", "timestamp")
_POINT_MASS_STATES = ("px py pz vx vy vz".split(), "x y z vx vy vz".split())  # noqa: SIM905
_HEADER_LINES = 100
_SMALL_UNITS = ("mm", "cm", "deg", "°")


@dataclass(frozen=True)
class Columns:
    """What the columns of your own log are called. Letter case does not matter.

    Attributes:
        time: default: t, time or timestamp.
        state: default: x0, x1, …; or px, py, pz, vx, vy, vz.
        action: the command applied from that row's time on. Default: u0, u1, …; or ux, uy, uz.
        episode: a column that changes at each reset. Default: episode, if there is one.
        time_unit: "s", "ms", "us" or "ns". Default: from the heading, as in "t [ms]", or from
            the size of a Unix timestamp, or else seconds.
    """

    time: str | None = None
    state: Sequence[str] = ()
    action: Sequence[str] = ()
    episode: str | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        if self.time_unit not in (None, *TIME_UNITS):
            raise InvalidInputError(f"time_unit must be s, ms, us or ns, not {self.time_unit!r}.")


@dataclass(frozen=True)
class Header:
    """Where things are in a file. `numbers` holds the places of the state, then the action.

    `line` is the header's last, which may be a row of units.
    """

    line: int
    delimiter: str
    names: list[str]
    time: int
    time_unit: str | None
    numbers: list[int]
    episode: int | None
    headings: list[str]  # as they were written

    def place(self, name: str) -> int | None:
        """The place of an optional column."""
        key = name_and_unit(name)[0]
        return self.names.index(key) if key in self.names else None


def _choices(columns: Columns, n_states: int, n_inputs: int) -> dict[str, list[Sequence[str]]]:
    for kind, names, size in (
        ("state", columns.state, n_states),
        ("action", columns.action, n_inputs),
    ):
        if names and (len(names) != size or len(set(names)) != size):
            raise InvalidInputError(
                f"The system needs {size} different {kind} columns, not {list(names)}."
            )
    is_point_mass = (n_states, n_inputs) == (6, 3)
    choices: dict[str, list[Sequence[str]]] = {
        "time": [[columns.time]] if columns.time else [[name] for name in _TIME_NAMES],
        "state": [columns.state]
        if columns.state
        else [numbered("x", n_states), *_POINT_MASS_STATES * is_point_mass],
        "action": [columns.action]
        if columns.action
        else [numbered("u", n_inputs), *[["ux", "uy", "uz"]] * is_point_mass],
    }
    return choices | ({"episode": [[columns.episode]]} if columns.episode else {})


def find_header(
    lines: list[str], columns: Columns, n_states: int, n_inputs: int, source: str
) -> Header:
    """The first of `lines` that names every column needed, with whichever separator."""
    choices = _choices(columns, n_states, n_inputs)
    nearest: tuple[tuple[int, int], int, list[str], list[str]] = ((0, 0), 1, [], list(choices))
    for number, line in enumerate(lines[:_HEADER_LINES], 1):
        for delimiter in DELIMITERS:
            try:
                headings: list[str] = next(split([line], delimiter), [])
            except csv.Error:
                continue
            names = [name_and_unit(heading)[0] for heading in headings]
            found = {
                kind: keys
                for kind, options in choices.items()
                for option in reversed(options)
                if set(keys := [name_and_unit(name)[0] for name in option]) <= set(names)
            }
            if len(found) == len(choices):
                if merged := _with_units(headings, lines[number : number + 1], delimiter, found):
                    return _describe(number + 1, delimiter, merged, found, columns, source)
                return _describe(number, delimiter, headings, found, columns, source)
            if (likeness := (len(found), len(names))) > nearest[0]:
                nearest = (
                    likeness,
                    number,
                    headings,
                    [kind for kind in choices if kind not in found],
                )
    _, number, headings, missing = nearest
    wanted = "; ".join(f"{kind}: {', '.join(choices[kind][0])}" for kind in missing)
    raise InvalidInputError(
        f"{source}, line {number}: no header with the columns needed ({wanted}); "
        f"found {str(headings)[:300]}. "
        f"Name yours with {' and '.join(f'--{kind}' for kind in missing)}, or with Columns(...)."
    )


def _with_units(
    headings: list[str], below: list[str], delimiter: str, found: dict[str, list[str]]
) -> list[str] | None:
    """The headings as "name [unit]", if the line below them is a row of units."""
    try:
        cells: list[str] = next(split(below, delimiter), [])
    except csv.Error:
        return None
    names = [name_and_unit(heading)[0] for heading in headings]
    units = dict(zip(names, map(as_unit, cells), strict=False))
    needed = [units.get(name) for keys in found.values() for name in keys]
    if None in needed or units[found["time"][0]] not in ("", *TIME_UNITS):
        return None
    return [
        f"{heading} [{units[name]}]"
        if units.get(name) and not name_and_unit(heading)[1]
        else heading
        for heading, name in zip(headings, names, strict=True)
    ]


def _describe(
    line: int,
    delimiter: str,
    headings: list[str],
    found: dict[str, list[str]],
    columns: Columns,
    source: str,
) -> Header:
    names, units = map(list, zip(*map(name_and_unit, headings), strict=True))
    for name in (name for keys in found.values() for name in keys):
        if names.count(name) > 1:
            raise InvalidInputError(
                f"{source}, line {line}: two columns are called {name!r}; rename one."
            )
    time, numbers = (
        names.index(found["time"][0]),
        [names.index(name) for name in found["state"] + found["action"]],
    )
    for place in numbers if not columns.state else ():
        if units[place].startswith(_SMALL_UNITS):
            raise InvalidInputError(
                f"{source}, line {line}: {headings[place]!r} is not in SI units. Convert it, or, "
                "if the model uses that unit, name the columns with --state."
            )
    unit = columns.time_unit or units[time] or None
    if unit not in (None, *TIME_UNITS):
        raise InvalidInputError(
            f"{source}, line {line}: unknown time unit {unit!r}; pass --time-unit."
        )
    episode = found.get("episode", ["episode"])[0]
    return Header(
        line,
        delimiter,
        names,
        time,
        unit,
        numbers,
        names.index(episode) if episode in names else None,
        headings,
    )
