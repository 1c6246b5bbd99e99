"""Servos with a force limit, over a coarse step.

Their damping is too stiff to hold for that long, and cannot be folded into M, since it ends at the
limit. So the mean force F of each is solved for, together with the accelerations a:

    F = clip(F₀ − A a),   a = a₀ + M⁻¹ F.

F₀ is the unlimited force at the start, and A the inertia that stands for the damping.
"""

import math
from typing import NamedTuple

import mujoco
import numpy as np

from safegym_cbf.compiled.jit import call, kernel
from safegym_cbf.compiled.packing import IndexTable, Indices, Matrix, Vector
from safegym_cbf.mujoco import copies
from safegym_cbf.mujoco.library import World

_SWEEPS = 12  # of Gauss-Seidel; always as many, so that differences are smooth
_INPUT, _POSITION, _SPEED, _DOF = range(4)


class Servos(NamedTuple):
    """Forces are on the joint, after the gear [N or N m]."""

    places: IndexTable  # its input, its two states, and its degree of freedom (servo, 4)
    laws: Matrix  # F₀ by the input, the position and the speed, and a constant (servo, 4)
    limits: Matrix  # (servo, 2)
    inertias: Vector  # A (servo)
    unlimited: Vector  # F₀ (servo)
    forces: Vector  # F (servo)
    units: Matrix  # a unit force at each (servo, dof)
    responses: Matrix  # M⁻¹ times those (servo, dof)
    has_responses: Indices  # whether they are known at the present pose (1)


def allocate_servos(model: mujoco.MjModel, positions: np.ndarray, dofs: np.ndarray) -> Servos:
    """For states that are these entries of qpos, and then these of qvel."""
    inputs = np.flatnonzero(copies.is_limited_servo(model))
    joints, gears = model.actuator_trnid[inputs, 0], model.actuator_gear[inputs, :1]
    own, bias = model.jnt_dofadr[joints], model.actuator_biasprm[inputs]
    states = np.searchsorted(positions, model.jnt_qposadr[joints]), np.searchsorted(dofs, own)
    laws = gears * np.c_[model.actuator_gainprm[inputs, 0], gears * bias[:, 1:3], bias[:, 0]]
    limits, endless = np.sort(gears * model.actuator_forcerange[inputs]), [-np.inf, np.inf]
    limits = np.where(model.actuator_forcelimited[inputs, None], limits, endless)
    on_joint = np.where(model.jnt_actfrclimited[:, None], model.jnt_actfrcrange, endless)[joints]
    return Servos(
        places=np.column_stack([inputs, states[0], len(positions) + states[1], own]),
        laws=np.ascontiguousarray(laws),
        limits=limits.clip(on_joint[:, :1], on_joint[:, 1:]),
        **{name: np.zeros(len(inputs)) for name in ("inertias", "unlimited", "forces")},
        units=np.eye(model.nv)[own],
        responses=np.zeros((len(inputs), model.nv)),
        has_responses=np.zeros(1, np.int64),
    )


@kernel
def damping_inertia(damping: float, inertia: float, span: float, lead: float) -> float:
    """What a lone joint's inertia M must gain for its speed to fall by e^(−D span / M) in one step.

    That is about D span / 2, and `lead` D for the integrator's own.
    """
    added, impulse = lead * damping, span * damping
    return -impulse / math.expm1(-impulse / (inertia + added)) - inertia if impulse > 0.0 else added


@kernel
def soften_servos(servos: Servos, inertias: Vector, span: float, lead: float) -> None:
    """Fill A for steps of `span` seconds, from the inertia of each degree of freedom."""
    for k in range(servos.forces.size):
        damping, dof = max(-servos.laws[k, _SPEED], 0.0), servos.places[k, _DOF]
        servos.inertias[k] = damping_inertia(damping, inertias[dof], span, lead)


@kernel
def aim_servos(servos: Servos, x: Vector, u: Vector) -> None:
    """Fill F₀."""
    for k in range(servos.forces.size):
        law, at = servos.laws[k], servos.places[k]
        by_state = law[_POSITION] * x[at[_POSITION]] + law[_SPEED] * x[at[_SPEED]]
        servos.unlimited[k] = law[_INPUT] * u[at[_INPUT]] + by_state + law[-1]


@kernel
def settle_servos(
    servos: Servos, solve: int, world: World, push: Vector, actuated: Vector, smooth: Vector
) -> None:
    """Put F in place of the forces that MuJoCo `actuated`, in `smooth` and the accelerations."""
    count = servos.forces.size
    if count and not servos.has_responses[0]:
        call(solve, (world.model, world.data, servos.responses, servos.units, count))
        servos.has_responses[0] = 1
    for k in range(count):
        servos.forces[k] = actuated[servos.places[k, _DOF]]
    for _ in range(_SWEEPS if count else 0):
        for k in range(count):
            dof, inertia, response = servos.places[k, _DOF], servos.inertias[k], servos.responses[k]
            free = world.qacc_smooth[dof] + push[servos.places[k, _SPEED]]
            free -= response[dof] * servos.forces[k]
            force = (servos.unlimited[k] - inertia * free) / (1.0 + inertia * response[dof])
            change = min(max(force, servos.limits[k, 0]), servos.limits[k, 1]) - servos.forces[k]
            servos.forces[k] += change
            smooth[dof] += change
            for other in range(response.size):
                world.qacc_smooth[other] += change * response[other]
