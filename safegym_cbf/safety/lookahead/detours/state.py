"""What a detour works on."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.packing import Indices, Vector
from safegym_cbf.safety.lookahead.backup.planner import Planner


class Detours(NamedTuple):
    """The first three are what is remembered of one plant's policy, as views of `p.carried`."""

    side: Vector  # of the last swerve: ±1, and then fading (1)
    wary_steps: Vector  # for how much longer actions are steered round obstacles (1) [steps]
    recent: Vector  # the mean of the latest desired actions (input) [u]
    is_obstacle: Indices  # whether a swerve must keep clear of it (constraint)
    target: Vector  # the nominal rollout's end, at which a swerve aims (state + input)
    p: Planner


def allocate_detours(p: Planner) -> Detours:
    """For a planner, whose plans it borrows to roll out."""
    side, wary_steps, recent = np.split(p.carried, [1, 2])
    rows, size = p.backup.margins.size, p.forecast.start.size
    return Detours(side, wary_steps, recent, np.zeros(rows, np.int64), np.zeros(size), p)
