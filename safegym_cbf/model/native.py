"""From barriers to machine code, with each stage cached on disk."""

import hashlib
import json
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import sympy
from numba import types

from safegym_cbf.compiled.jit import source_digest
from safegym_cbf.files import cache_directory, write_text
from safegym_cbf.model.chain import derive_chain
from safegym_cbf.model.codegen import Program, generate
from safegym_cbf.model.systems import ControlAffine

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


def _store(name: str, text: str) -> Path | None:
    try:
        path = cache_directory() / name
        if not path.exists():  # rewriting it would invalidate Numba's cache
            write_text(path, text)
    except (OSError, RuntimeError):  # no writable home: compile every time instead
        return None
    return path


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@cache
def program_for(
    system: ControlAffine, kinds: tuple[tuple[sympy.Expr, int], ...], with_residual: bool
) -> Program:
    """The source for each (h, relative degree). Deriving it can take SymPy many seconds."""
    problem = sympy.srepr((system.drift, system.input_matrix, kinds, with_residual))
    name = f"program_{_digest(problem + source_digest())}.json"
    with suppress(OSError, RuntimeError, ValueError):
        fields = json.loads((cache_directory() / name).read_text(encoding="utf-8"))
        return Program(**fields | {"jet": tuple(map(tuple, fields["jet"]))})
    program = generate(system, [derive_chain(system, *kind, with_residual) for kind in kinds])
    _store(name, json.dumps(vars(program)))
    return program


@cache
def compile_functions(source: str) -> dict[str, Any]:
    """The C functions that `codegen.generate` wrote, by name. They live as long as the process."""
    name = "safegym_cbf_generated_" + _digest(source)
    path = _store(f"{name}.py", source)
    module = sys.modules[name] = ModuleType(name)  # Numba's cache looks the module up by name
    exec(compile(source, str(path or name), "exec"), module.__dict__)
    options = {"cache": path is not None, "error_model": "numpy"}
    return {
        function: numba.cfunc(signature, **options)(getattr(module, function))
        for function, signature in _SIGNATURES.items()
    }
