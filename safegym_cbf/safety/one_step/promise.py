"""The h that the plant would have if the filter's model were right.

Each step promises a value of ψᵣ. Integrating those promises through ψ̇ₖ₋₁ = ψₖ − γₖ ψₖ₋₁, and the
result through the actuator's delay and lag, gives the promised h.
"""

import math

from safegym_cbf.barriers.constraints import ConstraintState
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.compiled.vectors import copy_vector, is_same
from safegym_cbf.estimation.actuator import ActuatorState
from safegym_cbf.safety.shared.margin_record import Promise


@kernel
def offer(promise: Promise, constraints: ConstraintState, plant: int, x: Vector) -> None:
    """Keep the constraints just assembled for `x`."""
    for row in range(constraints.offsets.size):
        promise.offered_offsets[plant, row] = constraints.offsets[row]
        for j in range(constraints.normals.shape[1]):
            promise.offered_normals[plant, row, j] = constraints.normals[row, j]
        for order in range(constraints.degrees[row]):
            promise.offered_psi[plant, row, order] = constraints.psi[row, order]
    copy_vector(x, promise.offered_at[plant])


@kernel
def has_offer(promise: Promise, plant: int, x: Vector) -> bool:
    """Whether an unused offer stands for exactly this state."""
    return is_same(x, promise.offered_at[plant])


@kernel
def break_promise(promise: Promise, plant: int) -> None:
    """Start again from the next measurement: what happened is no error of the filter's."""
    promise.is_anchored[plant] = 0


@kernel
def _offered_top(promise: Promise, plant: int, row: int, u: Vector) -> float:
    """ψᵣ of the offer, under the action `u`."""
    top = promise.offered_offsets[plant, row]
    for j in range(u.size):
        top += promise.offered_normals[plant, row, j] * u[j]
    return top


@kernel
def anchor(
    promise: Promise, constraints: ConstraintState, actuator: ActuatorState, plant: int
) -> None:
    """Start the broken and the excused promises from the last offer and from `constraints.h`.

    With an actuator the offer is for half a step later, as reached by the last command.
    """
    previous, dt, ring = actuator.command[plant], actuator.dt, promise.in_transit.shape[2]
    lead = 0.5 * dt if actuator.enabled else 0.0
    for row in range(constraints.h.size):
        if promise.is_anchored[plant] and not constraints.is_excused[row]:
            continue
        offered, psi = promise.offered_psi[plant, row], promise.psi[plant, row]
        above, rate = _offered_top(promise, plant, row, previous), 0.0
        for order in range(constraints.degrees[row] - 1, -1, -1):
            rate = above - constraints.gains[row, order] * offered[order]
            above = offered[order]
            psi[order] = above - lead * rate
        for age in range(ring):
            slot = (actuator.steps[plant] - age) % ring
            promise.in_transit[plant, row, slot] = psi[0] - age * dt * rate
        promise.h[plant, row] = constraints.h[row]
    promise.is_anchored[plant] = 1


@kernel
def use_offer(promise: Promise, plant: int) -> None:
    """Mark the offer as taken, so that it serves one step only."""
    promise.offered_at[plant, 0] = math.nan


@kernel
def advance_promise(
    promise: Promise, constraints: ConstraintState, actuator: ActuatorState, plant: int, dt: float
) -> None:
    """Integrate the offer under the last command for `dt` seconds, by the trapezoidal rule."""
    u, step, ring = (
        actuator.command[plant],
        actuator.steps[plant],
        promise.in_transit.shape[2],
    )
    newest, arriving = step % ring, (step - actuator.delay[plant]) % ring
    for row in range(constraints.h.size):
        psi, above = promise.psi[plant, row], _offered_top(promise, plant, row, u)
        for order in range(constraints.degrees[row] - 1, -1, -1):
            half = 0.5 * dt * constraints.gains[row, order]
            middle = (psi[order] + 0.5 * dt * above) / (1.0 + half)
            psi[order], above = 2.0 * middle - psi[order], middle
        promise.in_transit[plant, row, newest] = psi[0]
        arrived = promise.in_transit[plant, row, arriving]
        promise.h[plant, row] += (arrived - promise.h[plant, row]) * dt / (actuator.lag[plant] + dt)
