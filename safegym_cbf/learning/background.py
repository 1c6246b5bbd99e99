"""Training rounds in another process (the paper's Algorithm 2).

The worker is this module run as a script. Unlike `multiprocessing`, that neither forks a process
with live threads nor imports the user's main script again.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import weakref
from contextlib import suppress
from typing import Any

from safegym_cbf.learning.rounds import train_round

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class BackgroundWorker:
    """Runs `train_round` on one job at a time. No method waits for the worker."""

    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # Ctrl-C is for the control process to handle
        )
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.is_busy = False
        ends = (self.process, self._jobs, self._results)
        threading.Thread(target=_relay, args=ends, daemon=True).start()
        self.close = weakref.finalize(self, _stop, self.process, self._jobs)

    def submit(self, *job: Any) -> None:
        """Start a round with the arguments of `train_round`."""
        self.is_busy = True
        self._jobs.put(job)

    def poll(self) -> Any:
        """The round's networks or its exception, once; None until it has finished."""
        if self._results.empty():
            return None
        self.is_busy = False
        return self._results.get()


def _relay(process: Any, jobs: queue.SimpleQueue[Any], results: queue.SimpleQueue[Any]) -> None:
    while (job := jobs.get()) is not None:
        try:
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            results.put(pickle.load(process.stdout))
        except (OSError, EOFError, pickle.PickleError):
            results.put(ChildProcessError("the training process ended"))
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            pipe.close()


def _stop(process: Any, jobs: queue.SimpleQueue[Any]) -> None:
    jobs.put(None)
    process.kill()
    process.wait()


def _serve() -> None:
    if hasattr(os, "nice"):
        os.nice(10)
    requests, replies, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    with suppress(EOFError, BrokenPipeError):
        while True:
            job = pickle.load(requests)
            try:
                result: Any = train_round(*job)
            except Exception as error:
                result = RuntimeError(str(error))
            pickle.dump(result, replies)
            replies.flush()


if __name__ == "__main__":
    _serve()
