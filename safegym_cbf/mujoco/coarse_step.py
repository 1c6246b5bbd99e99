"""Compiled: a coarse step for the price of one evaluation of the dynamics.

    q½ = q + (T/2 − lead) v,   v⁺ = v + T a(q½, v, u) + M⁻¹ λ,   q⁺ = q½ + (T/2 + lead) v⁺.

The impulses λ are the least that keep every joint within its stops, so an impact is inelastic and
is felt by the other joints. Over one timestep this is MuJoCo's own Euler step. A robot that must
balance is worth a second evaluation, which takes a at the speeds half a step on.
"""

import math

from safegym_cbf.compiled.jit import call, kernel, routine
from safegym_cbf.compiled.packing import Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.mujoco.forward import (
    accelerate,
    add_input_error,
    find_input_matrix,
    is_sane,
    take_pose,
    take_speeds,
    write_speeds,
)
from safegym_cbf.mujoco.physics import Layout, Physics
from safegym_cbf.mujoco.servos import aim_servos

_LARGEST_TURN = 0.7  # rad; gyroscopic forces are integrated to 1 % a coarse step up to this
_SWEEPS = 6  # of Gauss-Seidel; joints that rest on their stops together are weakly coupled


@kernel
def turn_rate(x: Vector, first: int, spin: int) -> tuple[float, float, float, float]:
    """The rate of the quaternion at x[first], under the body's angular velocity at x[spin]."""
    w, a, b, c = x[first], x[first + 1], x[first + 2], x[first + 3]
    p, q, r = 0.5 * x[spin], 0.5 * x[spin + 1], 0.5 * x[spin + 2]
    return (
        -a * p - b * q - c * r,
        w * p + b * r - c * q,
        w * q + c * p - a * r,
        w * r + a * q - b * p,
    )


@kernel
def _move(layout: Layout, x: Vector, span: float) -> None:
    """Move the positions in `x` at its speeds."""
    for i in range(layout.rates.size):
        if layout.rates[i] >= 0:
            x[i] += span * x[layout.rates[i]]
    for k in range(len(layout.quaternions)):
        first, spin = layout.quaternions[k, 0], layout.quaternions[k, 1]
        half = 0.5 * span * math.sqrt(x[spin] ** 2 + x[spin + 1] ** 2 + x[spin + 2] ** 2)
        rate, arc = turn_rate(x, first, spin), span * math.sin(half) / half if half else span
        for i in range(4):
            x[first + i] = math.cos(half) * x[first + i] + arc * rate[i]


@kernel
def _lead(ph: Physics, span: float) -> float:
    """A step that is shorter than MuJoCo's own, for a stiff model, is a plain Euler step."""
    return min(ph.lead, 0.5 * span)


@routine
def drift(ph: Physics, x: Vector, span: float, middle: Vector) -> None:
    """Fill `middle` with q½ and the speeds of `x`."""
    ranges = ph.stops.ranges
    copy_vector(x, middle)
    _move(ph.layout, middle, 0.5 * span - _lead(ph, span))
    for i in ph.stops.limited:
        middle[i] = min(max(middle[i], min(ranges[0, i], x[i])), max(ranges[1, i], x[i]))


@kernel
def _find_response(ph: Physics, stop: int, dof: int) -> None:
    """Fill M⁻¹ times a unit impulse on a stop's joint, once for each pose."""
    response = ph.stops.responses[stop]
    if not ph.stops.has_response[stop]:
        for other in range(ph.force.size):
            ph.force[other] = 1.0 if other == dof else 0.0
        call(ph.mj.solveM, (ph.coarse.model, ph.coarse.data, response, ph.force, 1))
        ph.stops.has_response[stop] = 1


@kernel
def _hit_stops(ph: Physics, x: Vector, span: float) -> None:
    """Change the speeds in `x` so that no joint passes a stop within `span` seconds."""
    stops, layout, first = ph.stops, ph.layout, ph.layout.positions.size
    for stop in range(stops.impulses.size):
        stops.impulses[stop] = 0.0
    for _ in range(_SWEEPS):
        is_settled = True
        for stop in range(stops.limited.size):
            i, impulse = stops.limited[stop], stops.impulses[stop]
            speed, dof = x[layout.rates[i]], layout.dofs[layout.rates[i] - first]
            slowest = min(stops.ranges[0, i] - x[i], 0.0) / span
            fastest = max(stops.ranges[1, i] - x[i], 0.0) / span
            if impulse == 0.0 and slowest <= speed <= fastest:
                continue
            _find_response(ph, stop, dof)
            response = stops.responses[stop]
            free = speed - response[dof] * impulse
            stops.impulses[stop] = (min(max(free, slowest), fastest) - free) / response[dof]
            for k in range(layout.dofs.size):
                x[first + k] += (stops.impulses[stop] - impulse) * response[layout.dofs[k]]
            is_settled = False
        if is_settled:
            break


@kernel
def blame_stops(ph: Physics, measured: Vector, dt: float, end: Vector) -> None:
    """Give a replay's `end` the impulses at which each joint on a stop has its measured speed.

    A little noise decides whether an impact falls in this step or the next. The difference is as
    large as the joint's speed, and must not be learned as a push. M is at the pose taken last.
    """
    stops, layout, first = ph.stops, ph.layout, ph.layout.positions.size
    for _ in range(_SWEEPS):
        for stop in range(stops.limited.size):
            i = stops.limited[stop]
            low, high, speed = stops.ranges[0, i], stops.ranges[1, i], layout.rates[i]
            if min(end[i], measured[i]) < low or max(end[i], measured[i]) > high:
                dof, response = layout.dofs[speed - first], stops.responses[stop]
                _find_response(ph, stop, dof)
                impulse = (measured[speed] - end[speed]) / response[dof]
                for k in range(layout.dofs.size):
                    change = impulse * response[layout.dofs[k]]
                    end[first + k] += change
                    ph.resisted[first + k] += change / dt


@kernel
def _take_middle_speeds(ph: Physics, middle: Vector, span: float, rates: Vector) -> None:
    """Take the speeds half a step on, but for the damping, which `soften` has dealt with."""
    first, dofs = ph.layout.positions.size, ph.layout.dofs
    for i in range(first, rates.size):
        change = 0.5 * span * rates[i] if i < first + dofs.size else 0.0
        rates[i] = middle[i] + change
        if change:
            ph.coarse.qfrc_applied[dofs[i - first]] = ph.damping[dofs[i - first]] * change
    take_speeds(ph, rates if is_sane(rates) else middle)


@kernel
def parts_for(ph: Physics, x: Vector, dt: float, least: int) -> int:
    """Into how many `dt` seconds are cut so that nothing turns far in one; at most one a step."""
    fastest = 0.0
    for i in ph.layout.spins:
        fastest = max(fastest, abs(x[i]))
    wanted = min(fastest * dt / _LARGEST_TURN, dt / ph.period - 0.5)
    return max(math.ceil(wanted), least) if wanted > 0.0 else least


@routine
def kick(
    ph: Physics,
    middle: Vector,
    u: Vector,
    push: Vector,
    span: float,
    with_contacts: bool,
    end: Vector,
) -> None:
    """Fill `end` from `middle`, whose pose and speeds were taken last."""
    first = ph.layout.positions.size
    if ph.coarse.act.size:
        write_speeds(ph.coarse, ph.layout, middle)
    aim_servos(ph.limited_servos, middle, u)
    accelerate(ph, u, push, 0.5 * span - _lead(ph, span), with_contacts, end)
    if ph.is_careful:
        _take_middle_speeds(ph, middle, span, end)
        accelerate(ph, u, push, 0.5 * span - _lead(ph, span), with_contacts, end)
        for dof in ph.layout.dofs:
            ph.coarse.qfrc_applied[dof] = 0.0
    for i in range(end.size):
        end[i] = middle[i] + (span * end[i] if i >= first else 0.0)
    _hit_stops(ph, end, 0.5 * span + _lead(ph, span))
    _move(ph.layout, end, 0.5 * span + _lead(ph, span))


@routine
def coarse_step(
    ph: Physics,
    x: Vector,
    u: Vector,
    push: Vector,
    errors: tuple[Matrix, Matrix, Vector],
    span: float,
) -> bool:
    """One step from `x` into `ph.end`, in a world that was softened for it; False if it is wild."""
    drift(ph, x, span, ph.middle)
    if not (is_sane(ph.middle) and is_sane(u) and is_sane(push)):
        for i in range(ph.end.size):
            ph.end[i] = math.nan
        return False
    take_pose(ph, ph.middle, ph.may_touch != 0)
    take_speeds(ph, ph.middle)
    find_input_matrix(ph)
    add_input_error(ph, u, push, errors, ph.push)
    kick(ph, ph.middle, u, ph.push, span, ph.may_touch != 0, ph.end)
    return True
