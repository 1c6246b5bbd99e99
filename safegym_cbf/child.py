"""Calling a function in a process of our own, through its pipes.

Unlike `multiprocessing`, this neither forks a process with live threads nor imports the user's
main script again. The child ends when its parent does.
"""

import faulthandler
import os
import pickle
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def start_script(module: str, arguments: Sequence[str], **streams: Any) -> Any:
    """A process that runs `module` on one thread, and imports what this one would."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        start_new_session=True,  # Ctrl-C is for the parent to handle
        **streams,
    )


class Child:
    """Runs `module` as a script, which must call `serve`."""

    def __init__(self, module: str) -> None:
        self.process = start_script(module, [], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, _stop, self.process)
        # At exit the child must outlive other handlers, which may be landing a drone on it.
        self.close.atexit = False

    def call(self, *arguments: Any, timeout: float | None = None) -> Any:
        """The function's result; its exception is raised here. A time-out [s] ends the child."""
        with self._lock:
            began = time.monotonic()
            try:
                pickle.dump((timeout, arguments), self.process.stdin)
                self.process.stdin.flush()
                result = pickle.load(self.process.stdout)
            except (OSError, EOFError, ValueError, pickle.UnpicklingError) as error:
                if timeout is not None and time.monotonic() - began > timeout:
                    raise TimeoutError(f"nothing came in {timeout:g} s") from None
                raise ChildProcessError("its process ended") from error
        if isinstance(result, Exception):
            raise result
        return result


def _stop(process: Any) -> None:
    process.kill()
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            pipe.close()


def serve(function: Callable[..., Any]) -> None:
    """Answer calls until the parent closes the pipe."""
    # Whatever prints, a library's C code too, must not write among the replies.
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    nowhere = os.open(os.devnull, os.O_WRONLY)
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            timeout, arguments = pickle.load(requests)
            if timeout is not None:  # this watchdog needs neither the interpreter nor the parent
                faulthandler.dump_traceback_later(timeout, file=nowhere, exit=True)
            try:
                result = function(*arguments)
            except Exception as error:
                result = error
            faulthandler.cancel_dump_traceback_later()
            pickle.dump(result, replies)
            replies.flush()
    os._exit(0)
