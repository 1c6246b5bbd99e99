"""Running training rounds, here or in another process, so that a failure never stops control."""

import time
import warnings
from collections.abc import Callable
from typing import Any

from safegym_cbf.errors import SafetyWarning
from safegym_cbf.learning.background import BackgroundWorker


class RoundRunner:
    """Runs one round at a time.

    Attributes:
        rounds: how many were started.
        seconds: the time that they took from the caller.
    """

    def __init__(self, in_background: bool) -> None:
        self._in_background = in_background
        self._worker = BackgroundWorker() if in_background else None
        self._has_warned = False
        self.restart()

    def restart(self) -> None:
        """Count from zero, and drop the result of a round that is still running."""
        self.rounds, self.seconds, self._result_is_stale = 0, 0.0, self.is_busy

    @property
    def is_busy(self) -> bool:
        """Whether a round's result is yet to be fetched by `poll`."""
        return self._worker is not None and self._worker.is_busy

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call `function` with a seed as its last argument. None if it fails, or runs elsewhere."""
        self.rounds += 1
        if self._in_background:
            self._worker = self._worker or BackgroundWorker()
            self._worker.submit(function, *arguments, self.rounds)
            return None
        began = time.perf_counter()
        try:
            result = function(*arguments, self.rounds)
        except Exception as error:  # whatever went wrong, control must go on
            result = error
        self.seconds += time.perf_counter() - began
        return self._checked(result)

    def poll(self) -> Any:
        """The result of the round in the background, once; None until then, or if it failed."""
        result = self._worker.poll() if self._worker else None
        if result is not None and self._result_is_stale:
            self._result_is_stale = False
            return None
        return self._checked(result)

    def _checked(self, result: Any) -> Any:
        if not isinstance(result, Exception):
            return result
        if not self._has_warned:
            self._has_warned = True
            message = f"Training the residual failed ({result}); the last good model stays in use."
            warnings.warn(message, SafetyWarning, stacklevel=2)
        return None

    def close(self) -> None:
        """End the background process; the next round would start another."""
        if self._worker is not None:
            self._worker.close()
        self._worker, self._result_is_stale = None, False

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_worker": None, "_result_is_stale": False}
