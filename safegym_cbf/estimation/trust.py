"""How far the network is believed: as far as it predicted what the observer would have missed.

With the observer's errors e on the measured residual and ê on the network's output, the trust is
the least-squares factor Σ e ê / Σ ê², less its standard error, within [0, 1]. Each step is scored
before the network has trained on it.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Vector

_MEMORY = 20.0  # steps on which the network said much, for each plant
_SIGMAS = 1.0  # standard errors by which the factor is lowered
_LOUD = 2.0  # in the observer's usual errors: from here on, the network says much
_LEAST_FADING = 1e-3  # what a silent step counts for, so that old evidence does go in the end
_LARGEST_AGREEMENT = 4.0  # in steps' worth, so that one wild step proves nothing
_PRIOR = 1.0  # steps' worth of evidence that the network is useless


class Trust(NamedTuple):
    """Shared by all plants. The sums fade, and count in steps. Each array is (state)."""

    plants: int
    share: Vector  # the trust itself
    agreement: Vector  # Σ e ê
    energy: Vector  # Σ ê²
    scatter: Vector  # Σ (e ê)²

    def learned(self) -> dict[str, np.ndarray | tuple[np.ndarray, ...]]:
        """What carries over between episodes, by its name in a model file."""
        return {"trust": self.share, "trust_evidence": (self.agreement, self.energy, self.scatter)}


def allocate_trust(plants: int, n_states: int, share: float) -> Trust:
    """No evidence yet."""
    sums = (np.zeros(n_states) for _ in range(3))
    return Trust(plants, np.full(n_states, share), *sums)


@kernel
def weigh_trust(trust: Trust, row: int, measured: float, predicted: float, usual: float) -> None:
    """Take one step's e and ê; `usual` is the observer's mean squared error.

    Steps count alike whatever their size, so one bad spell cannot dominate.
    """
    weight = 1.0 / (_LOUD**2 * usual + predicted**2 + 1e-30)
    # Only new evidence pushes out the old, so a jet that is met once a lap keeps its trust.
    keep = 1.0 - (weight * predicted**2 + _LEAST_FADING) / (_MEMORY * trust.plants)
    agreement = min(max(weight * measured * predicted, -_LARGEST_AGREEMENT), _LARGEST_AGREEMENT)
    trust.agreement[row] = keep * trust.agreement[row] + agreement
    trust.energy[row] = keep * trust.energy[row] + weight * predicted**2
    trust.scatter[row] = keep * keep * trust.scatter[row] + agreement**2
    proven = trust.agreement[row] - _SIGMAS * math.sqrt(trust.scatter[row])
    trust.share[row] = min(proven / (trust.energy[row] + _PRIOR), 1.0) if proven > 0.0 else 0.0
