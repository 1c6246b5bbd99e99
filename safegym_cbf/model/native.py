"""Compiling generated source to machine code, with a cache on disk."""

import hashlib
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba import types

from safegym_cbf.files import cache_directory, write_text

_REALS = types.CPointer(types.float64)
_BARRIER_ARGUMENTS = (
    *(types.int64, types.CPointer(types.int64), _REALS),  # count, kinds, settings
    *(_REALS, types.float64, types.float64),  # x, t, ahead
)
_SIGNATURES = {
    "dynamics": types.void(_REALS, _REALS),
    "values": types.void(*_BARRIER_ARGUMENTS, _REALS),
    "chains": types.void(*_BARRIER_ARGUMENTS, _REALS, _REALS),
}


def _store(name: str, source: str) -> Path | None:
    try:
        path = cache_directory() / f"{name}.py"
        if not path.exists():  # rewriting it would invalidate Numba's cache
            write_text(path, source)
    except (OSError, RuntimeError):  # no writable home: compile every time instead
        return None
    return path


@cache
def compile_functions(source: str) -> dict[str, Any]:
    """The C functions that `codegen.generate` wrote, by name. They live as long as the process."""
    name = "safegym_cbf_generated_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    path = _store(name, source)
    module = sys.modules[name] = ModuleType(name)  # Numba's cache looks the module up by name
    exec(compile(source, str(path or name), "exec"), module.__dict__)
    options = {"cache": path is not None, "error_model": "numpy"}
    return {
        function: numba.cfunc(signature, **options)(getattr(module, function))
        for function, signature in _SIGNATURES.items()
    }
