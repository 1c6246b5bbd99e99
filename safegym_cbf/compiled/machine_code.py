"""Keeping machine code on disk, in the place of Numba's own cache.

That one raises where no folder is writable, ignores a folder that is read-only, and runs whatever
a damaged file holds.
"""

import pickle
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

from safegym_cbf.compiled import store
from safegym_cbf.errors import SafeGymError

_COMPILED_FOLDERS = ("compiled", "model", "learning", "estimation", "safety")


@cache
def source_digest() -> str:
    """A hash of every file that compiled code is made from."""
    root = Path(__file__).parents[1]
    paths = (path for name in _COMPILED_FOLDERS for path in sorted((root / name).rglob("*.py")))
    return store.digest("".join(path.read_text(encoding="utf-8") for path in paths))


def require_compiler() -> None:
    """Refuse to go on if Numba is switched off."""
    if numba.config.DISABLE_JIT:
        raise SafeGymError(
            "NUMBA_DISABLE_JIT is set, but the filter's kernels work on machine addresses and "
            "cannot run as Python. Unset NUMBA_DISABLE_JIT, or set it to 0."
        )


class DiskCache(caching.NullCache):
    """One function's machine code, in the first of `folders` that has it or takes it.

    `version` says what the code is made from. A new version takes the old one's file.
    """

    def __init__(self, name: str, version: str, folders: Sequence[Path]) -> None:
        self._name, self._version, self._folders = name, version, folders

    def _entry(self, signature: Any, codegen: Any) -> tuple[list[Path], str]:
        tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        target = codegen.magic_tuple(), numba.config.BOUNDSCHECK
        name = f"{self._name}-{store.digest(repr((str(signature), tools, target)))}.nbc"
        return [folder / name for folder in self._folders], name + self._version

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or None, on which Numba compiles it."""
        context.refresh()
        content = store.load_any(*self._entry(signature, context.codegen()))
        if content is not None:
            with suppress(Exception):  # compiling is the mend, whatever the cause
                return compiler.CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Keep what Numba has compiled, unless it holds addresses of this process."""
        if not result.library.has_dynamic_globals:
            content = serialize.dumps(result._reduce())
            store.save_anywhere(*self._entry(signature, result.codegen), content)


def _numba_folders() -> list[Path]:
    return [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []


def cache_for_generated(name: str, source: str) -> DiskCache:
    """The cache of a generated function, which calls nothing of ours but `selection`."""
    version = source + Path(__file__).with_name("selection.py").read_text(encoding="utf-8")
    return DiskCache(name, version, _numba_folders() + store.user_folders())


def cache_for_kernel(function: Callable[..., Any]) -> caching.NullCache:
    """The cache of a function in a file: beside that file, or else in the user's folder."""
    file = Path(function.__code__.co_filename)
    try:
        source = file.read_bytes()
        if file.parent.name == "mujoco":  # its kernels are outside the digest, like its extra
            source += b"".join(path.read_bytes() for path in sorted(file.parent.glob("*.py")))
    except OSError:  # nothing would show that it was edited
        return caching.NullCache()
    closure = serialize.dumps([cell.cell_contents for cell in function.__closure__ or ()])
    version = repr((source, function.__code__.co_firstlineno, closure, source_digest()))
    # Installations that share a folder must not keep replacing each other's files.
    own = f"kernels_{store.digest(str(file.parent))}"
    folders = [folder / own for folder in _numba_folders()] or [file.parent / "__pycache__"]
    folders += [folder / own for folder in store.user_folders()]
    name = f"{file.stem}.{function.__qualname__}".replace("<", "").replace(">", "")
    return DiskCache(name, version, folders)
