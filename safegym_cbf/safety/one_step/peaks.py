"""How high each h can get in the safe set, so that no margin empties the set.

From the first state of an episode, each state in turn is moved by ±2ᵏ, over twelve orders of
magnitude, for as long as no barrier is broken. A peak is the highest h met there or since.
"""

from safegym_cbf.barriers.constraints import ConstraintState, evaluate_values
from safegym_cbf.compiled.jit import kernel, routine
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.safety.shared.margin_record import Peaks

_RUNGS = 41  # from 2⁻²⁰ to 2²⁰


@kernel
def raise_peaks(peaks: Peaks, constraints: ConstraintState, plant: int) -> bool:
    """Take in `constraints.h`, unless it breaks a barrier; say whether it was taken."""
    for row in range(peaks.lowest.size):
        if not constraints.h[row] >= peaks.lowest[row]:
            return False
    for row in range(peaks.lowest.size):
        peaks.h[plant, row] = max(peaks.h[plant, row], constraints.h[row])
    return True


@routine
def find_peaks(peaks: Peaks, constraints: ConstraintState, plant: int, x: Vector, t: float) -> None:
    """Search around `x`, whose values `constraints` holds before and after."""
    for row in range(peaks.lowest.size):
        peaks.lowest[row], peaks.h[plant, row] = min(constraints.h[row], 0.0), constraints.h[row]
    copy_vector(x, peaks.moved)
    for i in range(x.size):
        for sign in (-1.0, 1.0):
            distance = 0.5 ** (_RUNGS // 2)
            for _ in range(_RUNGS):
                peaks.moved[i], distance = x[i] + sign * distance, 2.0 * distance
                evaluate_values(constraints, peaks.moved, t, 0.0)
                if not raise_peaks(peaks, constraints, plant):
                    break
        peaks.moved[i] = x[i]
    for row in range(peaks.lowest.size):
        peaks.lowest[row] = 0.0
    evaluate_values(constraints, x, t, 0.0)
    peaks.is_known[plant] = 1
