"""Deriving and compiling generated source once, and taking it from the disk after that."""

import json
import sys
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

from numba import types
from numba.core.ccallback import CFunc

from safegym_cbf.compiled import store
from safegym_cbf.compiled.dependencies import module_digest
from safegym_cbf.compiled.jit import without_collection
from safegym_cbf.compiled.machine_code import cache_for_generated, require_compiler

_C_TYPES = {
    "int": types.int64,
    "real": types.float64,
    "ints": types.CPointer(types.int64),
    "reals": types.CPointer(types.float64),
}


def remembered(problem: str, derive: Callable[[], Any]) -> Any:
    """What `derive` returns, as JSON data, kept under `problem`. SymPy can take many seconds."""
    key = problem + module_digest(derive.__module__)
    paths = [folder / f"program_{store.digest(key)}.json" for folder in store.user_folders()]
    content = store.load_any(paths, key)
    if content is None:
        content = json.dumps(derive()).encode()
        store.save_anywhere(paths, key, content)
    return json.loads(content)


@cache
def c_function(source: str) -> Any:
    """Compile the one function in `source`, which lives as long as the process.

    Each argument is annotated as "int", "real", or a pointer to "ints" or "reals".
    """
    require_compiler()
    name = "safegym_cbf_generated_" + store.digest(source)
    module = sys.modules[name] = ModuleType(name)  # cached code looks its module up by name
    exec(compile(source, name, "exec"), module.__dict__)
    (function,) = (value for value in vars(module).values() if callable(value))
    arguments = tuple(_C_TYPES[kind] for kind in function.__annotations__.values())
    compiled: Any = CFunc(function, (arguments, types.void), {}, {"error_model": "numpy"})
    compiled._cache = cache_for_generated(name, source)
    with without_collection():
        compiled.compile()
    return compiled


def run(function: Any, *arguments: Any) -> None:
    """Call a `c_function` from Python. Its arrays must be contiguous, and of its own types."""
    pairs = zip(arguments, function.ctypes.argtypes, strict=True)
    function.ctypes(*(a.ctypes.data_as(kind) if hasattr(a, "ctypes") else a for a, kind in pairs))
