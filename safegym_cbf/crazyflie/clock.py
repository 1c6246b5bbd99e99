"""Time, as the flight code uses it. Tests put a clock in its place that they drive themselves."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress


class Bell:
    """Wakes one waiting thread. A ring with nobody waiting is kept for the next.

    `threading.Event` and `Condition` take their locks in Python code. A Ctrl-C at the wrong moment
    leaves one held, and the pilot then waits for ever. This makes a single call to a bare lock.
    """

    def __init__(self) -> None:
        self._silence = threading.Lock()
        self._silence.acquire()

    def ring(self) -> None:
        """Wake the waiter."""
        with suppress(RuntimeError):  # it has been rung already
            self._silence.release()

    def wait(self, seconds: float) -> bool:
        """Whether it was rung in time."""
        return self._silence.acquire(timeout=seconds)


class Clock:
    """Real time [s]."""

    def now(self) -> float:
        """From an arbitrary start."""
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        """Let time pass."""
        time.sleep(seconds)

    def wait(self, bell: Bell, seconds: float) -> None:
        """Let time pass, until the bell rings at the latest."""
        bell.wait(seconds)

    def repeat(self, name: str, pause: float, task: Callable[[], bool]) -> None:
        """Run `task` in the background, with a pause between runs, until it returns False."""

        def run() -> None:
            while task():
                time.sleep(pause)

        threading.Thread(target=run, name=name, daemon=True).start()
