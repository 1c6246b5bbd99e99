"""Compiling the entry points that a filter needs: once for all processes, and on several cores.

Run as a script, it compiles those that are named as MODULE:FUNCTION.
"""

import importlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from safegym_cbf.child import start_script
from safegym_cbf.compiled.machine_code import is_cached, kernel_folders, require_compiler

# Functions that each compile or load entry points. Those of one job share kernels.
Job = Sequence[Callable[[], Any]]
_NOTICE = "safegym-cbf: compiling the filter for this machine. This can take a minute or so, once."


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _sole_right() -> Iterator[bool]:
    """Wait until no other process compiles; yield whether there is a cache to share.

    The system releases the lock of a process that is killed, and the next one then takes over.
    """
    from filelock import FileLock

    with ExitStack() as stack:
        is_held = False
        for folder in kernel_folders():
            with suppress(OSError, NotImplementedError):
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(folder / "compiling.lock"))
                is_held = True
                break
        yield is_held


def _missing(jobs: Sequence[Job]) -> list[Job]:
    return [own for job in jobs if (own := [each for each in job if not is_cached(each)])]


def _start_helpers(jobs: Sequence[Job], stack: ExitStack) -> list[Any]:
    count, helpers = min(_cores() - 1, len(jobs)), []
    for first in range(count):
        names = [f"{f.__module__}:{f.__name__}" for job in jobs[first::count] for f in job]
        with suppress(OSError):
            silent = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            helpers.append(stack.enter_context(start_script(__name__, names, **silent)))
            stack.callback(helpers[-1].kill)
    return helpers


def prepare(jobs: Sequence[Job]) -> None:
    """Load the entry points of `jobs`, and compile those that are not cached.

    This process takes the first job that is left, which should be the longest. Helpers leave the
    others in the cache. Whatever they fail at is compiled here after all, so its error is seen.
    """
    require_compiler()
    if not _missing(jobs):
        return
    with _sole_right() as has_cache, ExitStack() as stack:
        if not (jobs := _missing(jobs)):
            return
        with suppress(AttributeError, OSError, ValueError):  # there may be nowhere to say it
            sys.stderr.write(_NOTICE + "\n")
            sys.stderr.flush()
        helpers = _start_helpers(jobs[1:], stack) if has_cache else []
        for job in jobs:
            for entry_point in job:
                entry_point()
            for helper in helpers:
                helper.wait()


if __name__ == "__main__":
    for spec in sys.argv[1:]:
        module, _, name = spec.partition(":")
        getattr(importlib.import_module(module), name)()
    os._exit(0)  # taking the compiler's objects apart would take seconds
