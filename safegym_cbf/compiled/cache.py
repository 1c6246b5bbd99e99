"""Keeping generated source, and the machine code made from it, on disk."""

import hashlib
import json
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba import types

from safegym_cbf.files import cache_directory, write_text

_COMPILED_FOLDERS = ("compiled", "model", "learning", "estimation", "safety")
_C_TYPES = {
    "int": types.int64,
    "real": types.float64,
    "ints": types.CPointer(types.int64),
    "reals": types.CPointer(types.float64),
}


@cache
def source_digest() -> str:
    """A hash of every file that compiled code is made from."""
    root = Path(__file__).parents[1]
    paths = (path for name in _COMPILED_FOLDERS for path in sorted((root / name).rglob("*.py")))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _store(name: str, text: str) -> Path | None:
    try:
        path = cache_directory() / name
        if not path.exists():  # rewriting it would invalidate Numba's cache
            write_text(path, text)
    except (OSError, RuntimeError):  # no writable home: compile every time instead
        return None
    return path


def remembered(problem: str, derive: Callable[[], Any]) -> Any:
    """What `derive` returns, as JSON data, kept under `problem`. SymPy can take many seconds."""
    name = f"program_{_digest(problem + source_digest())}.json"
    with suppress(OSError, RuntimeError, ValueError):
        return json.loads((cache_directory() / name).read_text(encoding="utf-8"))
    text = json.dumps(derive())
    _store(name, text)
    return json.loads(text)


@cache
def c_function(source: str) -> Any:
    """Compile the one function in `source`, which lives as long as the process.

    Each argument is annotated as "int", "real", or a pointer to "ints" or "reals".
    """
    name = "safegym_cbf_generated_" + _digest(source)
    path = _store(f"{name}.py", source)
    module = sys.modules[name] = ModuleType(name)  # Numba's cache looks the module up by name
    exec(compile(source, str(path or name), "exec"), module.__dict__)
    (function,) = (value for value in vars(module).values() if callable(value))
    signature = types.void(*(_C_TYPES[kind] for kind in function.__annotations__.values()))
    return numba.cfunc(signature, cache=path is not None, error_model="numpy")(function)
