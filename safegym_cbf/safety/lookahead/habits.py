"""What a detour remembers of one plant's policy. Between steps it rides along with the plan."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.packing import Vector


class Habits(NamedTuple):
    """All arrays are views of `numbers`."""

    numbers: Vector
    side: Vector  # of the last swerve: ±1, and then fading (1)
    wary_steps: Vector  # for how much longer wishes are steered round obstacles (1) [steps]
    recent: Vector  # the mean of the latest wishes (input) [u]


def allocate_habits(n_inputs: int) -> Habits:
    """Of a policy that has not been seen."""
    numbers = np.zeros(2 + n_inputs)
    return Habits(numbers, *np.split(numbers, [1, 2]))
