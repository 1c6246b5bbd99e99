"""Training rounds in another process (the paper's Algorithm 2), which runs this module."""

import os
import queue
import threading
import weakref
from typing import Any

from safegym_cbf.child import Child, serve
from safegym_cbf.learning import greedy_round, rounds  # noqa: F401  (ready before the first job)


class BackgroundWorker:
    """Runs one job at a time. No method waits for a round."""

    def __init__(self) -> None:
        self.child = Child(__name__)
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.is_busy = False
        threading.Thread(
            target=_relay, args=(self.child, self._jobs, self._results), daemon=True
        ).start()
        self.close = weakref.finalize(self, _stop, self.child, self._jobs)

    def submit(self, *job: Any) -> None:
        """Start a round: a function, and its arguments."""
        self.is_busy = True
        self._jobs.put(job)

    def poll(self) -> Any:
        """The round's result or its exception, once; None until it has finished."""
        if self._results.empty():
            return None
        self.is_busy = False
        return self._results.get()


def _relay(child: Child, jobs: queue.SimpleQueue[Any], results: queue.SimpleQueue[Any]) -> None:
    while (job := jobs.get()) is not None:
        try:
            results.put(child.call(*job))
        except Exception as error:
            results.put(error)


def _stop(child: Child, jobs: queue.SimpleQueue[Any]) -> None:
    jobs.put(None)
    child.close()


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(10)
    serve(lambda function, *arguments: function(*arguments))
