"""Keeping machine code on disk, in the place of Numba's own cache.

That one raises where no folder is writable, ignores a folder that is read-only, and runs whatever
a damaged file holds.
"""

import pickle
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

from safegym_cbf.compiled import store
from safegym_cbf.compiled.dependencies import kernel_digest
from safegym_cbf.errors import SafeGymError

_may_compile = ContextVar("may_compile", default=True)


class _NotCachedError(Exception):
    pass


def is_cached(load: Callable[[], Any]) -> bool:
    """Call a function that makes entry points, unless it would have to compile one."""
    token = _may_compile.set(False)
    try:
        load()
    except _NotCachedError:
        return False
    finally:
        _may_compile.reset(token)
    return True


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
        if not _may_compile.get():
            raise _NotCachedError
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


def kernel_folders(home: Path = Path(__file__).parents[1]) -> list[Path]:
    """Where the kernels of the package or file in `home` are kept: there, or else by the user."""
    # Installations that share a folder must not keep replacing each other's files.
    own = f"kernels_{store.digest(str(home))}"
    folders = [folder / own for folder in _numba_folders()] or [home / "__pycache__"]
    return folders + [folder / own for folder in store.user_folders()]


def cache_for_kernel(function: Callable[..., Any]) -> DiskCache:
    """The cache of an entry point."""
    is_ours = function.__module__.partition(".")[0] == __name__.partition(".")[0]
    folders = (
        kernel_folders() if is_ours else kernel_folders(Path(function.__code__.co_filename).parent)
    )
    name = f"{function.__module__.partition('.')[2]}.{function.__name__}".lstrip(".")
    return DiskCache(name, kernel_digest(function), folders)
