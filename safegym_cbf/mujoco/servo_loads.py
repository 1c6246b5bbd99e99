"""Compiled: a robot's inertia and bias forces as its servos feel them."""

import math
from typing import NamedTuple

import mujoco
import numpy as np

from safegym_cbf.compiled.jit import call, kernel, routine
from safegym_cbf.compiled.packing import Matrix, Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.model.servos import SPEED, Servos, move_state
from safegym_cbf.mujoco import copies
from safegym_cbf.mujoco.forward import is_sane, run, write_positions, write_speeds
from safegym_cbf.mujoco.library import Library, World, library, world_of
from safegym_cbf.mujoco.links import Links, allocate_links, pose_links
from safegym_cbf.mujoco.physics import Layout

_NUDGE = 1e-6  # rad or m
_AROUND_GEOMS = int(mujoco.mjtWrap.mjWRAP_SPHERE), int(mujoco.mjtWrap.mjWRAP_CYLINDER)


class Loads(NamedTuple):
    """A world, which is only ever posed."""

    mj: Library
    world: World
    links: Links
    layout: Layout
    servos: Servos
    moves: Matrix  # of qvel, for a unit speed of each (servo, dof)
    damping: Vector  # which the servos' model has itself (dof)
    is_compensated: Vector  # one where an actuator, and no passive force, offsets gravity (dof)
    qfrc_bias: Vector  # this and the next two are views of the world's
    qfrc_passive: Vector
    qfrc_gravcomp: Vector
    state: Vector  # (state) [x]
    by_dof: Vector


def allocate_loads(data: mujoco.MjData, layout: Layout, servos: Servos) -> Loads:
    """Valid for as long as `data` lives."""
    model, first = data.model, len(layout.positions)
    moves = np.zeros((len(servos.inputs), model.nv))
    moves[:, layout.dofs] = servos.moves[SPEED, :, first : first + len(layout.dofs)]
    views = data.qfrc_bias, data.qfrc_passive, data.qfrc_gravcomp
    of_dofs = copies.joint_damping(model), model.jnt_actgravcomp[model.dof_jntid].astype(float)
    scratch = np.zeros(servos.moves.shape[2]), np.zeros(model.nv)
    links = allocate_links(model, not np.isin(model.wrap_type, _AROUND_GEOMS).any())
    return Loads(
        library(), world_of(data, model), links, layout, servos, moves, *of_dofs, *views, *scratch
    )


@kernel
def _project(loads: Loads, result: Vector) -> None:
    for j in range(result.size):
        total = 0.0
        for dof in range(loads.by_dof.size):
            total += loads.moves[j, dof] * loads.by_dof[dof]
        result[j] = total


@routine
def _fill_bias(loads: Loads, is_posed: bool, bias: Vector) -> None:
    """At `loads.state` and the world's speeds."""
    mj, world = loads.mj, loads.world
    if not is_posed:
        write_positions(world, loads.layout, loads.state)
        pose_links(loads.links, mj.kinematics, world)
        for stage in (mj.comPos, mj.tendon):
            run(stage, world)
    run(mj.fwdVelocity, world)
    for dof in range(loads.by_dof.size):
        passive = loads.qfrc_passive[dof] + loads.damping[dof] * world.qvel[dof]
        offset = loads.is_compensated[dof] * loads.qfrc_gravcomp[dof]
        loads.by_dof[dof] = loads.qfrc_bias[dof] - passive - offset
    _project(loads, bias)


@kernel
def linearise(
    loads: Loads, x: Vector, with_slopes: int, inertia: Matrix, bias: Matrix, slopes: Matrix
) -> None:
    """As `ServoModel.linearise`."""
    mj, world, m = loads.mj, loads.world, len(inertia)
    if not is_sane(x):
        inertia[0, 0] = math.nan
        return
    copy_vector(x, loads.state)
    write_speeds(world, loads.layout, x)
    _fill_bias(loads, False, bias[1])
    run(mj.makeM, world)
    for dof in range(world.qvel.size):
        world.qvel[dof] = 0.0
    _fill_bias(loads, True, bias[0])
    for j in range(m):
        bias[1, j] -= bias[0, j]
        call(mj.mulM, (world.model, world.data, loads.by_dof, loads.moves[j]))
        _project(loads, inertia[j])
    for j in range(m * with_slopes):  # they are symmetric: gravity and springs have a potential
        copy_vector(x, loads.state)
        move_state(loads.servos, loads.state, 0, j, _NUDGE)
        _fill_bias(loads, False, slopes[j])
        for other in range(m):
            slopes[j, other] = (slopes[j, other] - bias[0, other]) / _NUDGE
