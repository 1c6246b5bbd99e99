"""Compiled: MuJoCo's forward dynamics, stage by stage, so that a change redoes little."""

from safegym_cbf.compiled.jit import call, kernel, routine
from safegym_cbf.compiled.packing import Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.model.dynamics import input_error
from safegym_cbf.mujoco.copies import LARGEST
from safegym_cbf.mujoco.library import World
from safegym_cbf.mujoco.physics import Layout, Physics
from safegym_cbf.mujoco.servos import damping_inertia, settle_servos, soften_servos


@kernel
def run(function: int, world: World) -> None:
    """Call one of MuJoCo's functions of a model and its data."""
    call(function, (world.model, world.data))


@kernel
def is_sane(values: Vector) -> bool:
    """Whether MuJoCo can be given these."""
    result = True
    for i in range(values.size):
        result &= abs(values[i]) < LARGEST
    return result


@kernel
def write_positions(world: World, layout: Layout, x: Vector) -> None:
    """Set qpos."""
    for i in range(layout.positions.size):
        world.qpos[layout.positions[i]] = x[i]


@kernel
def write_speeds(world: World, layout: Layout, x: Vector) -> None:
    """Set qvel and act."""
    first = layout.positions.size
    for i in range(layout.dofs.size):
        world.qvel[layout.dofs[i]] = x[first + i]
    for i in range(world.act.size):
        world.act[i] = x[first + layout.dofs.size + i]


@kernel
def soften(ph: Physics, span: float) -> None:
    """Fold the damping into M, for steps of `span` seconds. MuJoCo softens contacts by itself."""
    if ph.softened_for[0] == span:
        return
    ph.coarse.timestep[0] = ph.softened_for[0] = span
    for dof in range(ph.damping.size):
        added = damping_inertia(ph.damping[dof], ph.own_inertias[1, dof], span, ph.lead)
        ph.dof_armature[dof] = ph.own_inertias[0, dof] + added
        ph.dof_M0[dof] = ph.own_inertias[1, dof] + added
    soften_servos(ph.limited_servos, ph.dof_M0, span, ph.lead)


@routine
def take_pose(ph: Physics, x: Vector, with_contacts: bool) -> None:
    """All that depends on the positions alone."""
    mj, world = ph.mj, ph.coarse
    write_positions(world, ph.layout, x)
    if with_contacts:
        run(mj.fwdPosition, world)
    else:
        for stage in (mj.kinematics, mj.comPos, mj.tendon, mj.makeM, mj.factorM, mj.transmission):
            run(stage, world)
    for stop in range(ph.stops.has_response.size):
        ph.stops.has_response[stop] = 0
    ph.limited_servos.has_responses[0] = 0


@routine
def take_speeds(ph: Physics, x: Vector) -> None:
    """All that depends on the speeds too."""
    write_speeds(ph.coarse, ph.layout, x)
    run(ph.mj.fwdVelocity, ph.coarse)


@kernel
def _measure_forces(ph: Physics) -> None:
    """The secant of each input's force, and of its activation's rate, between its bounds."""
    world, g = ph.coarse, ph.dynamics.input_matrix
    first = len(g) - world.act.size
    for j in range(world.ctrl.size):
        world.ctrl[j] = ph.secant[0, j]
    for j in range(world.ctrl.size):
        per_input = 1.0 / (ph.secant[1, j] - ph.secant[0, j] or 1.0)
        for side in (1, 0):
            world.ctrl[j] = ph.secant[side, j]
            run(ph.mj.fwdActuation, world)
            for dof in range(ph.force.size):
                force = per_input * ph.qfrc_actuator[dof]
                ph.forces[j, dof] = force if side else ph.forces[j, dof] - force
            for i in range(world.act.size):
                rate = per_input * ph.act_dot[i]
                g[first + i, j] = rate if side else g[first + i, j] - rate
    ph.knows_forces[0] = ph.has_steady_forces


@routine
def find_input_matrix(ph: Physics) -> None:
    """Fill g, at the pose and the speeds that were taken last, as if nothing were in the way."""
    world, layout, m = ph.coarse, ph.layout, len(ph.forces)
    if not ph.knows_forces[0]:
        _measure_forces(ph)
    call(ph.mj.solveM, (world.model, world.data, ph.accelerations, ph.forces, m))
    for i in range(layout.dofs.size):
        for j in range(m):
            ph.dynamics.input_matrix[layout.positions.size + i, j] = ph.accelerations[
                j, layout.dofs[i]
            ]


@routine
def add_input_error(
    ph: Physics, u: Vector, push: Vector, errors: tuple[Matrix, Matrix, Vector], total: Vector
) -> None:
    """Fill `total` with push + Δg u; `errors` are the relative, the cross and the strength.

    Nothing pushes a position: what seems to is the effect of a push on its speed within a step.
    """
    relative, cross, strength = errors
    copy_vector(u, ph.effective)
    if ph.has_servos:  # a wrong mass scales the effect of their force, and not of their target
        copy_vector(u, ph.coarse.ctrl)
        run(ph.mj.fwdActuation, ph.coarse)
        for j in range(u.size):
            if ph.servo_gains[j]:
                ph.effective[j] = ph.coarse.actuator_force[j] / ph.servo_gains[j]
    for i in range(ph.layout.positions.size, push.size):
        total[i] = push[i] + input_error(
            ph.dynamics, i, ph.effective, relative[i], cross[i], strength
        )


@kernel
def force_of(ph: Physics, push: Vector) -> None:
    """Fill `by_dof` with the accelerations in `push`, and `force` with M times those."""
    layout = ph.layout
    for i in range(layout.dofs.size):
        ph.by_dof[layout.dofs[i]] = push[layout.positions.size + i]
    call(ph.mj.mulM, (ph.coarse.model, ph.coarse.data, ph.force, ph.by_dof))


@routine
def accelerate(
    ph: Physics, u: Vector, push: Vector, half_span: float, with_contacts: bool, rates: Vector
) -> None:
    """Fill the rates of the speeds and the activations, with those taken `half_span` on."""
    world, layout = ph.coarse, ph.layout
    first, last = layout.positions.size, layout.positions.size + layout.dofs.size
    for j in range(u.size):
        world.ctrl[j] = u[j]
    run(ph.mj.fwdActuation, world)
    if world.act.size and half_span:
        for i in range(world.act.size):
            world.act[i] += half_span * (ph.act_dot[i] + push[last + i])
        run(ph.mj.fwdActuation, world)
    run(ph.mj.fwdAcceleration, world)
    settle_servos(ph.limited_servos, ph.mj.solveM, world, push, ph.qfrc_actuator, ph.qfrc_smooth)
    if with_contacts:  # which resist the push too
        force_of(ph, push)
        for dof in range(ph.force.size):
            world.qacc_smooth[dof] += ph.by_dof[dof]
            ph.qfrc_smooth[dof] += ph.force[dof]
        run(ph.mj.fwdConstraint, world)
    for i in range(layout.dofs.size):
        dof = layout.dofs[i]
        rates[first + i] = (
            world.qacc[dof] if with_contacts else world.qacc_smooth[dof] + push[first + i]
        )
    for i in range(world.act.size):
        rates[last + i] = ph.act_dot[i] + push[last + i]
