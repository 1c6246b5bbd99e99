"""Writing text that may come from anywhere, so that it stays text."""

import csv
import io
import unicodedata
from collections.abc import Iterable
from typing import Any

_LONGEST_CELL = 32_766  # with a quote before it, the most that a cell in Excel holds
_FORMULA_SIGNS = ("=", "+", "-", "@")


def as_text(value: str) -> str:
    """Keep a spreadsheet from running a cell as a formula, or from dropping a part of it."""
    value = value[:_LONGEST_CELL]
    # Spreadsheets skip blanks and control characters, and take full-width signs for plain ones.
    visible = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", value))).lstrip()
    is_risky = visible.startswith(_FORMULA_SIGNS) or value.startswith(("\t", "\r", "\n"))
    return f"'{value}" if is_risky else value


def csv_line(cells: Iterable[Any]) -> str:
    """One row of a CSV file, ended by a line feed."""
    buffer = io.StringIO()
    # Before Python 3.13, a cell is quoted only for the line breaks that are in the terminator.
    csv.writer(buffer, lineterminator="\r\n").writerow(cells)
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def one_line(text: str) -> str:
    """`text` for a table or a figure: blanks become a space, and control codes are spelled out."""
    return "".join(
        ascii(letter)[1:-1] if _is_control(letter) else letter for letter in " ".join(text.split())
    )


def _is_control(letter: str) -> bool:
    return unicodedata.category(letter) in ("Cc", "Cs", "Cn")
