"""Deciding when to train, and keeping the last good model (the paper's Algorithms 1 and 2)."""

import time
import warnings
from typing import Any

from safegym_cbf.errors import SafetyWarning
from safegym_cbf.learning.background import BackgroundWorker
from safegym_cbf.learning.knode import KNODE
from safegym_cbf.learning.network import Network
from safegym_cbf.learning.queue import QueueState
from safegym_cbf.learning.rounds import train_round
from safegym_cbf.model.systems import ControlAffine

_FEWEST_SAMPLES = 8


class OnlineTrainer:
    """Holds the current networks, and trains the next when a round is due.

    Attributes:
        members: the networks, oldest first.
        rounds: how many rounds were started.
        seconds: the time that rounds took from the caller.
    """

    def __init__(self, system: ControlAffine, knode: KNODE, dt: float) -> None:
        self._system, self._knode = system, knode
        self._period = max(round(knode.interval / dt), 1)
        self._worker = BackgroundWorker() if knode.background and not knode.frozen else None
        self._has_warned = False
        self.restart(())

    def restart(self, members: tuple[Network, ...], *, has_data: bool = False) -> None:
        """Begin again from `members`, which may come with the data that they were trained on."""
        self.members, self.rounds, self.seconds = members, 0, 0.0
        self._countdown = self._period
        # A round on a few samples would undo a model that was fitted on many.
        self._needs_full_queue = bool(members) and not has_data
        self._result_is_stale = self._worker is not None and self._worker.is_busy

    def step(self, queue: QueueState) -> bool:
        """Count one control step, and say whether `members` changed."""
        self._countdown -= 1
        if self._worker is not None and self._worker.is_busy:
            result = self._worker.poll()
            return result is not None and self._adopt(result)
        if self._countdown > 0 or self._knode.frozen:
            return False
        if queue.size < (queue.capacity if self._needs_full_queue else _FEWEST_SAMPLES):
            return False
        self._countdown, self.rounds = self._period, self.rounds + 1
        job = (self._system, self._knode, self.members, queue.content(), self.rounds)
        if self._knode.background:
            self._worker = self._worker or BackgroundWorker()
            self._worker.submit(*job)
            return False
        began = time.perf_counter()
        try:
            result = train_round(*job)
        except Exception as error:  # whatever went wrong, control must go on
            result = error
        self.seconds += time.perf_counter() - began
        return self._adopt(result)

    def _adopt(self, result: tuple[Network, ...] | Exception) -> bool:
        if self._result_is_stale:
            self._result_is_stale = False
            return False
        if not isinstance(result, Exception):
            self.members = result
            return True
        if not self._has_warned:
            self._has_warned = True
            message = f"Training the residual failed ({result}); the last good model stays in use."
            warnings.warn(message, SafetyWarning, stacklevel=2)
        return False

    def close(self) -> None:
        """End the background process; the next round would start another."""
        if self._worker is not None:
            self._worker.close()
        self._worker, self._result_is_stale = None, False

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_worker": None, "_result_is_stale": False}
