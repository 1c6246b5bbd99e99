"""Pushes beyond the firm margin, in the units of ψᵣ. They are dropped when they cannot be had."""

import math

from safegym_cbf.barriers.constraints import ConstraintState
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.estimation.authority import Authority

# The return's time constant. A faster one would ring against the hold and the actuator.
_RETURN_STEPS, _RETURN_SHARE = 3.0, 0.5  # steps, and a share of the reaction time
_LARGEST_RETURN = 0.5  # of the sensitivity, which leaves the rest for the other constraints
BRAKING_SHARE = 0.6  # of the deceleration at hand; the rest is for errors of the gain
_LEAST_BRAKING = 0.3  # of the inputs' own, however hard the drift pushes


@kernel
def return_push(
    constraints: ConstraintState,
    row: int,
    firm: float,
    sensitivity: float,
    reaction: float,
    dt: float,
) -> float:
    """(k − γᵣ)₊ (firm / γᵣ − ψᵣ₋₁)₊, with k = 1 / (3 dt + T / 2).

    Inside the margin, this returns at the pace that the actuator allows, not at that of γ.
    """
    last = constraints.degrees[row] - 1
    gain, stiffness = (
        constraints.gains[row, last],
        1.0 / (_RETURN_STEPS * dt + _RETURN_SHARE * reaction),
    )
    deficit = firm / gain - constraints.psi[row, last]
    return min(max(stiffness - gain, 0.0) * max(deficit, 0.0), _LARGEST_RETURN * sensitivity)


@kernel
def braking_push(constraints: ConstraintState, authority: Authority, row: int) -> float:
    """Slow an approach from afar, which linear gains would leave until braking is too weak.

    At relative degree 2, with the deceleration a at hand, the speed allowed is
    √(2 a h − a²/γ₁²) instead of γ₁ h.
    """
    square = 0.0
    for j in range(authority.low.size):
        slope = constraints.normals[row, j]
        if slope != 0.0:
            square += (
                max(slope * (authority.high[j] if slope > 0.0 else authority.low[j]), 0.0) ** 2
            )
    if constraints.degrees[row] != 2 or not square < math.inf:
        return 0.0
    first, second, sensitivity = (
        constraints.gains[row, 0],
        constraints.gains[row, 1],
        math.sqrt(square),
    )
    h, psi = constraints.psi[row, 0], constraints.psi[row, 1]
    rate = psi - first * h
    drift = constraints.offsets[row] - first * rate - second * psi
    braking = BRAKING_SHARE * max(sensitivity + min(drift, 0.0), _LEAST_BRAKING * sensitivity)
    if not (rate < 0.0 and h * first**2 > braking > 0.0):
        return 0.0
    allowed = math.sqrt(2.0 * braking * h - (braking / first) ** 2)
    return (first - braking / allowed) * rate + second * (first * h - allowed)
