"""By how much two machines' results of one computation may differ."""

import numpy as np

ROUNDING = 1e-9  # relative; processors differ by 1e-15, and settings that matter by far more


def is_same_but_for_rounding(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays could be one computation's results on two machines."""
    return first.shape == second.shape and np.allclose(first, second, rtol=ROUNDING, atol=0)
