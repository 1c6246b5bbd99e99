"""One round of online training: add a network, drop the oldest, train only the newest."""

import numpy as np

from safegym_cbf.learning import fast_training
from safegym_cbf.learning.knode import KNODE
from safegym_cbf.learning.network import FORGETTING, Network, blend
from safegym_cbf.learning.queue import Transitions
from safegym_cbf.model.systems import ControlAffine

_ADAM_STEPS = 12
_CORRELATION = 30  # steps; turbulence and estimators err the same way for about this long


def train_round(
    system: ControlAffine, knode: KNODE, members: tuple[Network, ...], data: Transitions, seed: int
) -> tuple[Network, ...]:
    """The networks after one more round on `data`, oldest first.

    Raises:
        FloatingPointError: the result is not finite, or is far worse than no model.
    """
    kept = members[1 - len(FORGETTING) :]
    older = blend(kept, system.n_states, FORGETTING[:-1])
    targets = data.residual - older(data.midpoint)
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        if knode.optimizer == "adam":
            from safegym_cbf.learning import ode_training  # torch takes seconds to import

            l2 = knode.l2 or ode_training.DEFAULT_L2
            newest = ode_training.fit_network(system, data, older, knode.width, l2, rng)
        else:
            start, l2 = members[-1] if members else None, knode.l2 or fast_training.DEFAULT_L2
            problem = data.midpoint, targets, data.dt, start, knode.width, l2, _ADAM_STEPS, rng
            correlation = max(_CORRELATION / knode.stride, 1)
            newest = fast_training.fit_network(*problem, correlation=correlation)
        error = np.mean((newest(data.midpoint) - targets) ** 2)
    if not (newest.is_finite() and error <= 100 * np.mean(targets**2) + 1):
        raise FloatingPointError("training diverged")
    return (*kept, newest)
