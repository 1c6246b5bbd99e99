"""Taking one name from a file that the user points to, as FILE.py:NAME."""

import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from safegym_cbf.errors import InvalidInputError


def is_file_spec(spec: str) -> bool:
    """Whether `spec` is meant as FILE.py:NAME, and not as an environment's id."""
    return spec.endswith(".py") or spec.rpartition(":")[0].endswith(".py")


@contextmanager
def beside(spec: str) -> Iterator[None]:
    """Let the modules beside FILE.py be imported, for as long as its code may run."""
    folder = str(Path(spec.rpartition(":")[0]).resolve().parent)
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        with suppress(ValueError):  # the user's code has replaced the list
            sys.path.remove(folder)


def load_name(spec: str) -> Any:
    """Run the file, which may import its neighbours, and return what it calls NAME."""
    path, _, name = spec.rpartition(":")
    if not Path(path).is_file():
        raise InvalidInputError(f"{spec!r} must be FILE.py:NAME, of a file that exists.")
    with beside(spec):
        names = runpy.run_path(path)
    if name not in names:
        raise InvalidInputError(f"{path} defines no {name!r}; give FILE.py:NAME of a name in it.")
    return names[name]
