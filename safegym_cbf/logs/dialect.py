"""CSV as people and spreadsheets save it: encodings, separators and ways to write numbers."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TextIO

from safegym_cbf.errors import InvalidInputError

DELIMITERS = ",;\t| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_UNIT = re.compile(r"\s*[\[(]([^\])]*)[\])]$")


def open_text(path: Path) -> TextIO:
    """Open a file in the encoding that it shows. Digits read the same in every legacy code page."""
    try:
        raw = path.open("rb")
    except OSError as error:
        raise InvalidInputError(f"Cannot read the log {path}: {error.strerror}.") from error
    head = raw.read(65536)
    raw.seek(0)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
            encoding = "utf-8-sig"
        except UnicodeDecodeError:
            encoding = "cp1252"
    return io.TextIOWrapper(raw, encoding, errors="replace", newline="")


def split(lines: Iterable[str], delimiter: str) -> Any:
    """The rows of `lines`."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def tidy(cell: str) -> str:
    """A cell without padding, invisible marks, or typographic digits and signs."""
    return (
        unicodedata.normalize("NFKC", cell)
        .replace("−", "-")
        .strip()
        .strip("\ufeff\u200b\x1a")
        .strip()
    )


def name_and_unit(heading: str) -> tuple[str, str]:
    """("time", "ms") for "Time [ms]". Case, spaces and underscores in the name do not count."""
    text = tidy(heading).lstrip("#% ").casefold()
    unit = _UNIT.search(text)
    return re.sub(r"[\s_-]", "", _UNIT.sub("", text)), unit[1].strip() if unit else ""


def as_unit(cell: str) -> str | None:
    """The unit in a cell such as "[m/s]"; "" if it is blank, and None if it holds a number."""
    text = tidy(cell).strip("[]() ").casefold()
    if text in _MISSING:
        return ""
    return None if re.match(r"[-+.,]*(\d(?!/)|inf)", text) else text


def _evident_mark(cells: Iterable[str]) -> str | None:
    """The point or the comma, from the first cell that reads only one way; None if none does."""
    for cell in map(tidy, cells):
        found = re.fullmatch(r"[-+]?([\d.,' ]*)([.,])(\d+)([eE][-+]?\d+)?", cell)
        if found and found[2] not in found[1]:
            may_be_thousands = (
                len(found[3]) == 3 and re.fullmatch(r"[1-9]\d{0,2}", found[1]) and not found[4]
            )
            if not may_be_thousands:
                return found[2]
    return None


def decimal_marks(columns: list[list[str]], delimiter: str) -> list[str]:
    """Each column's decimal mark: its own where that is evident, else that of the others."""
    evident = [_evident_mark(cells) for cells in columns]
    text = "".join(cell for cells in columns for cell in cells)
    by_custom = "," if delimiter == ";" and "." not in text else "."
    usual = next((mark for mark in evident if mark), by_custom)
    return [mark or usual for mark in evident]


def plain_number(cell: str, mark: str) -> str:
    """A cell rewritten as Python reads numbers; "nan" if it is empty.

    Raises:
        ValueError: it is not a number, or could be two.
    """
    text = tidy(cell)
    if text.casefold() in _MISSING:
        return "nan"
    other = "," if mark == "." else "."
    grouped = re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{other}' ’]\d{{3}})+([{mark}]\d*)?", text)
    if grouped and (grouped[2] or text.count(other) != 1):
        text = re.sub(rf"[{other}' ’]", "", text)
    if other in text:
        raise ValueError(
            f"{cell!r} has {other!r}, but its column's decimal mark is {mark!r}; "
            "use one mark throughout"
        )
    text = text.replace(",", ".")
    try:
        is_finite = math.isfinite(float(text))
    except ValueError:
        raise ValueError(f"{cell!r} is not a number; correct it, or leave the cell empty") from None
    return text if is_finite else "nan"
