"""Printing on a console whose encoding lacks some of our characters, or of the user's."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_HANDLER = "safegym_cbf_spell_out"
_LOOKALIKES = dict.fromkeys("─━╸╺–—−", "-") | dict.fromkeys("│┃", "|") | {"•": "*", "…": "..."}


def _in_ascii(letter: str) -> str:
    name = unicodedata.name(letter, "")
    if letter in _LOOKALIKES:
        return _LOOKALIKES[letter]
    if name.startswith("BOX DRAWINGS"):
        return "+"
    if name.startswith(("GREEK CAPITAL LETTER", "GREEK SMALL LETTER")) and name.count(" ") == 3:
        return name.split()[-1].title() if letter.isupper() else name.split()[-1].lower()
    return ascii(letter)[1:-1]


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


@contextmanager
def tolerant_streams() -> Iterator[None]:
    """Within the block, what the standard output and error cannot encode is spelled in ASCII."""
    codecs.register_error(_HANDLER, _spell_out)
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors=_HANDLER)
        yield
