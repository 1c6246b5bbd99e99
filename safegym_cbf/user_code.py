"""Taking one name from a file that the user points to, as FILE.py:NAME."""

import runpy
import sys
from pathlib import Path
from typing import Any

from safegym_cbf.errors import InvalidInputError


def is_file_spec(spec: str) -> bool:
    """Whether `spec` is meant as FILE.py:NAME, and not as an environment's id."""
    return spec.endswith(".py") or spec.rpartition(":")[0].endswith(".py")


def load_name(spec: str) -> Any:
    """Run the file, which may import its neighbours, and return what it calls NAME."""
    path, _, name = spec.rpartition(":")
    if not Path(path).is_file():
        raise InvalidInputError(f"{spec!r} must be FILE.py:NAME, of a file that exists.")
    sys.path.insert(0, folder := str(Path(path).resolve().parent))
    try:
        names = runpy.run_path(path)
    finally:
        sys.path.remove(folder)
    if name not in names:
        raise InvalidInputError(f"{path} defines no {name!r}; give FILE.py:NAME of a name in it.")
    return names[name]
