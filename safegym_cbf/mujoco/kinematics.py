"""Compiled: the quantities that barriers read, at any state."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import mujoco
import numpy as np

from safegym_cbf.compiled.jit import call, kernel, write_real
from safegym_cbf.compiled.packing import IndexTable, Indices, Matrix, Vector
from safegym_cbf.mujoco.forward import is_sane, run, write_positions, write_speeds
from safegym_cbf.mujoco.library import Library, World, library, world_of
from safegym_cbf.mujoco.links import Links, allocate_links, pose_links
from safegym_cbf.mujoco.nearest import (
    Nearest,
    allocate_nearest,
    lower_bound,
    measure_pair,
    place_cores,
    search_group,
)
from safegym_cbf.mujoco.physics import Layout
from safegym_cbf.mujoco.quantities import (
    BODY,
    PLACE,
    SITE,
    VELOCITY,
    Pairs,
    Quantity,
)
from safegym_cbf.mujoco.scenery import MOVABLE, Steps, mocap_bodies

_TOUCHING = 1e-7  # m; nearer than this, the nearest points give no direction
_ON_TIME = 1e-6  # of an interval, for a time that rounds to just before a change


class Motion(NamedTuple):
    """The numbers of the scenery that move."""

    used: Indices  # how many entries there are (1)
    addresses: Indices  # of each in the model or its data (entry)
    values: Vector  # now (entry)
    sizes: Vector  # of each change (entry)
    intervals: Vector  # between changes (entry) [s]
    ages: Vector  # of the last change (entry) [s]
    ahead: Vector  # the time that was written last (1) [s]


class Kinematics(NamedTuple):
    """A world of its own, which is only ever posed."""

    mj: Library
    world: World
    links: Links
    is_stale: Indices  # whether the scenery has changed since it was placed (1)
    layout: Layout
    n_states: int
    reads_speeds: int
    quantities: IndexTable  # the fields of each `Quantity` (quantity, 4)
    site_xpos: Matrix  # this and the next three are views of the world's
    xpos: Matrix
    geom_xpos: Matrix
    geom_xmat: Matrix
    points: Vector  # a velocity (6)
    nearest: Nearest
    chosen: Indices  # the pair that each distance is of (quantity)
    is_bound: Indices  # whether it is only that pair's lower bound (quantity)
    anchors: Matrix  # its nearest points in their geoms' frames, and normal; or NaN (quantity, 9)
    last_request: Indices  # the first and the last quantity, and whether it was nudged (3)
    last_sight: Vector  # (1) [m]
    motion: Motion


def allocate_kinematics(
    data: mujoco.MjData,
    layout: Layout,
    n: int,
    quantities: list[Quantity],
    groups: Sequence[Pairs],
    sight: np.ndarray,
) -> Kinematics:
    """Valid for as long as `data` lives."""
    size = 2 * sum(getattr(data.model, name).size for name in MOVABLE)  # with the mocaps'
    return Kinematics(
        library(),
        world_of(data, data.model),
        allocate_links(data.model),
        np.ones(1, np.int64),
        layout,
        n,
        int(any(quantity.kind == VELOCITY for quantity in quantities)),
        np.array(quantities, np.int64).reshape(-1, 4),
        data.site_xpos,
        data.xpos,
        data.geom_xpos,
        data.geom_xmat,
        np.zeros(6),
        allocate_nearest(data, groups, sight),
        np.zeros(len(quantities), np.int64),
        np.zeros(len(quantities), np.int64),
        np.full((len(quantities), 9), np.nan),
        np.zeros(3, np.int64),
        np.zeros(1),
        Motion(
            used=np.zeros(1, np.int64),
            addresses=np.zeros(size, np.int64),
            **{name: np.zeros(size) for name in ("values", "sizes", "intervals", "ages")},
            ahead=np.zeros(1),
        ),
    )


def set_motion(
    kinematics: Kinematics, data: mujoco.MjData, steps: Mapping[str, Steps], dt: float
) -> None:
    """Take the motion of the model's arrays, whose present values were just written."""
    motion, bodies, first = kinematics.motion, mocap_bodies(data.model), 0
    arrays = [(getattr(data.model, name), own) for name, own in steps.items()]
    for name in steps.keys() & {"body_pos", "body_quat"}:  # the data has a mocap body's pose
        in_data = getattr(data, name.replace("body", "mocap"))
        arrays.append((in_data, Steps(*(array[bodies] for array in steps[name]))))
    for array, (_, sizes, intervals, ages) in arrays:
        places = np.flatnonzero(sizes)
        own, first = slice(first, first + len(places)), first + len(places)
        motion.addresses[own] = array.ctypes.data + array.itemsize * places
        motion.values[own], motion.sizes[own] = array.flat[places], sizes.flat[places]
        motion.intervals[own], motion.ages[own] = (
            dt * intervals.flat[places],
            dt * ages.flat[places],
        )
    motion.used[0], motion.ahead[0], kinematics.last_request[:] = first, 0.0, 0


@kernel
def _anchor(kinematics: Kinematics, k: int, distance: float, points: Vector) -> None:
    anchor = kinematics.anchors[k]
    for side in range(2):
        geom = kinematics.nearest.pairs[kinematics.chosen[k], side]
        for a in range(3):
            anchor[3 * side + a] = 0.0
            for b in range(3):
                offset = points[3 * side + b] - kinematics.geom_xpos[geom, b]
                anchor[3 * side + a] += kinematics.geom_xmat[geom, 3 * b + a] * offset
    length = 0.0
    for a in range(3):
        anchor[6 + a] = (points[3 + a] - points[a]) / distance
        length += anchor[6 + a] ** 2
    if not (abs(distance) > _TOUCHING and abs(length - 1.0) < 1e-9):
        anchor[6] = math.nan


@kernel
def _between_anchors(kinematics: Kinematics, k: int) -> float:
    """The distance to first order. MuJoCo's own is iterated, and too rough to be differenced."""
    anchor, total = kinematics.anchors[k], 0.0
    for side in range(2):
        geom = kinematics.nearest.pairs[kinematics.chosen[k], side]
        for a in range(3):
            place = kinematics.geom_xpos[geom, a]
            for b in range(3):
                place += kinematics.geom_xmat[geom, 3 * a + b] * anchor[3 * side + b]
            total += (2 * side - 1) * anchor[6 + a] * place
    return total


@kernel
def _read(kinematics: Kinematics, k: int, is_first: bool, is_nudged: bool) -> float:
    world, row = kinematics.world, kinematics.quantities[k]
    kind, part, index, other = row[0], row[1], row[2], row[3]
    if kind == PLACE:
        places = (
            kinematics.site_xpos
            if part == SITE
            else kinematics.xpos
            if part == BODY
            else kinematics.geom_xpos
        )
        return places[index, other]
    if kind == VELOCITY:
        call(
            kinematics.mj.objectVelocity,
            (world.model, world.data, part, index, kinematics.points, 0),
        )
        return kinematics.points[3 + other]
    nearest, address = kinematics.nearest, kinematics.mj.geomDistance
    if is_nudged and kinematics.is_bound[k]:
        return lower_bound(nearest, kinematics.chosen[k])
    if is_nudged and math.isnan(kinematics.anchors[k, 6]):
        return measure_pair(nearest, address, world, kinematics.chosen[k])
    if is_nudged:
        return _between_anchors(kinematics, k)
    if is_first or other == 0:  # a group's ranks follow each other
        search_group(nearest, address, world, index)
    distance, points = nearest.distances[other], nearest.points[other]
    kinematics.chosen[k], kinematics.is_bound[k] = nearest.found[other], math.isnan(points[0])
    if not kinematics.is_bound[k]:
        _anchor(kinematics, k, distance, points)
    return distance


@kernel
def extend(
    kinematics: Kinematics,
    x: Vector,
    ahead: float,
    first: int,
    last: int,
    is_nudged: int,
    variables: Vector,
) -> None:
    """Fill `variables` with `x`, and those from `first` to before `last` with their quantities.

    The scenery is taken `ahead` seconds on. They are left as they are if the last call filled them,
    at the same pose.
    """
    n, layout, request = kinematics.n_states, kinematics.layout, kinematics.last_request
    is_known = request[0] == first and request[1] == last and request[2] == is_nudged
    motion, sight = kinematics.motion, kinematics.nearest.sight
    if sight[0] > kinematics.last_sight[0]:  # a bound that served then may not now
        is_known = False
    kinematics.is_stale[0] |= request[1] == 0
    if motion.used[0] and motion.ahead[0] != ahead:
        is_known, motion.ahead[0], kinematics.is_stale[0] = False, ahead, 1
        for k in range(motion.used[0]):
            changes = (motion.ages[k] + ahead) / motion.intervals[k]
            changes = math.floor(changes + _ON_TIME) if ahead > 0.0 else 0
            write_real(motion.addresses[k], motion.values[k] + changes * motion.sizes[k])
    for i in range(n):
        is_known &= variables[i] == x[i] or (
            i >= layout.positions.size and not kinematics.reads_speeds
        )
        variables[i] = x[i]
    request[0], request[1], request[2] = first, last, is_nudged
    if is_known or first >= last:
        return
    has_values, kinematics.last_sight[0] = is_sane(x), sight[0]
    if has_values:
        write_positions(kinematics.world, layout, x)
        if kinematics.is_stale[0]:
            run(kinematics.mj.kinematics, kinematics.world)
        else:
            pose_links(kinematics.links, kinematics.mj.kinematics, kinematics.world)
        place_cores(kinematics.nearest, kinematics.is_stale[0] != 0)
        kinematics.is_stale[0] = 0
    if has_values and kinematics.reads_speeds:
        write_speeds(kinematics.world, layout, x)
        run(kinematics.mj.comPos, kinematics.world)
        run(kinematics.mj.comVel, kinematics.world)
    for i in range(first, last):
        variables[i] = (
            _read(kinematics, i - n, i == first, is_nudged != 0) if has_values else math.nan
        )
