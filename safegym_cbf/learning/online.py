"""The paper's learner: when to train, and its three networks (its Algorithms 1 and 2)."""

from safegym_cbf.learning.knode import KNODE
from safegym_cbf.learning.network import Network
from safegym_cbf.learning.queue import QueueState
from safegym_cbf.learning.rounds import train_round
from safegym_cbf.learning.runner import RoundRunner
from safegym_cbf.model.systems import ControlAffine

_FEWEST_SAMPLES = 8


class OnlineTrainer:
    """Begins from `members`, oldest first, which may come with their training data."""

    def __init__(
        self, system: ControlAffine, knode: KNODE, dt: float, runner: RoundRunner,
        members: tuple[Network, ...], has_data: bool,
    ) -> None:  # fmt: skip
        self._system, self._knode, self._runner, self.members = system, knode, runner, members
        self._countdown = self._period = max(round(knode.interval / dt), 1)
        # A round on a few samples would undo a model that was fitted on many.
        self._needs_full_queue = bool(members) and not has_data

    def step(self, queue: QueueState) -> bool:
        """Count one control step, and say whether `members` changed."""
        self._countdown -= 1
        if self._runner.is_busy:
            members = self._runner.poll()
        elif self._countdown > 0 or queue.size < (
            queue.capacity if self._needs_full_queue else _FEWEST_SAMPLES
        ):
            return False
        else:
            self._countdown = self._period
            members = self._runner.run(
                train_round, self._system, self._knode, self.members, queue.content()
            )
        self.members = members or self.members
        return members is not None
