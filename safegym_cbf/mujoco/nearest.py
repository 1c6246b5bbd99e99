"""Compiled: the nearest few of many pairs of geoms, without measuring those that cannot be.

Each geom lies within some `rounding` of a box, its `core`. That gives two lower bounds on a pair's
signed distance: from the link's core to the sphere round the other geom, which is taken for all
pairs at once, and by a plane that separates the two cores. A pair is skipped only if a bound
exceeds the distances that have been found, so skipping never changes the result.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import mujoco
import numpy as np

from safegym_cbf.compiled.jit import call_for_real, kernel, routine
from safegym_cbf.compiled.lanes import LANES, Lanes, any_of, lane, load
from safegym_cbf.compiled.packing import IndexTable, Indices, Matrix, Vector
from safegym_cbf.mujoco.anatomy import links_of_geoms
from safegym_cbf.mujoco.library import World
from safegym_cbf.mujoco.quantities import FARTHEST, NEAREST, Pairs

_PLANE, _SPHERE, _CAPSULE, _ELLIPSOID, _CYLINDER, _BOX = (
    int(getattr(mujoco.mjtGeom, f"mjGEOM_{kind}"))
    for kind in ("PLANE", "SPHERE", "CAPSULE", "ELLIPSOID", "CYLINDER", "BOX")
)


class Nearest(NamedTuple):
    """Groups of pairs, and the nearest of the group that was searched last, in order.

    A *run* is the pairs of one group that have the same geom on its link.
    """

    pairs: IndexTable  # the link's geom and the other, run after run (pair, 2)
    starts: Indices  # each run's first pair, and then the end (run + 1)
    runs: Indices  # each group's first run, and then the end (group + 1)
    geoms: Indices  # that any pair has, with those that joints move first
    mobile: int  # how many those are
    mobile_pairs: Indices  # in which joints move the other geom too
    kinds: Indices  # (geom)
    sizes: Matrix  # this and the next three are views of the world's
    boxes: Matrix
    places: Matrix
    axes: Matrix
    centres: Matrix  # of each core (geom, 3) [m]
    cores: Matrix  # half of its sides, and then the rounding (geom, 4) [m]
    radii: Vector  # (geom) [m]
    spheres: Matrix  # the other geom's centre and radius (4, pair) [m]
    sight: Vector  # a pair whose bound is beyond this counts as being at its bound (1) [m]
    last_found: IndexTable  # by each group's last search (group, rank)
    found: Indices  # (rank)
    distances: Vector  # (rank) [m]
    points: Matrix  # each one's nearest points, or NaN; then room for one more (rank + 1, 6) [m]


def allocate_nearest(data: mujoco.MjData, groups: Sequence[Pairs], sight: np.ndarray) -> Nearest:
    """Valid for as long as `data` lives. `sight` is shared."""
    model, links = data.model, links_of_geoms(data.model)
    rows = sorted(
        (k, *sorted(pair, key=lambda geom: -links[geom]))
        for k, group in enumerate(groups)
        for pair in group
    )
    table = np.array(rows, np.int64).reshape(-1, 3)
    starts = np.flatnonzero(np.diff(table[:, :2], axis=0, prepend=-1).any(axis=1))
    runs = np.searchsorted(table[starts, 0], range(len(groups) + 1))
    pairs, geoms = table[:, 1:].copy(), np.unique(table[:, 1:])
    return Nearest(
        pairs=pairs,
        starts=np.r_[starts, len(pairs)],
        runs=runs,
        geoms=geoms[np.argsort(links[geoms] == 0, kind="stable")],
        mobile=int(np.count_nonzero(links[geoms])),
        mobile_pairs=np.flatnonzero(links[pairs[:, 1]]),
        kinds=model.geom_type.astype(np.int64),
        sizes=model.geom_size,
        boxes=model.geom_aabb,
        places=data.geom_xpos,
        axes=data.geom_xmat,
        centres=np.zeros((model.ngeom, 3)),
        cores=np.zeros((model.ngeom, 4)),
        radii=np.zeros(model.ngeom),
        spheres=np.zeros((4, len(pairs) + LANES)),
        sight=sight,
        last_found=starts[runs[:-1], None] + np.arange(NEAREST),
        found=np.zeros(NEAREST, np.int64),
        distances=np.zeros(NEAREST),
        points=np.zeros((NEAREST + 1, 6)),
    )


@kernel
def _core_of(kind: int, size: Vector, box: Vector) -> tuple[float, float, float, float]:
    """From the size where there is one, since users change that and leave MuJoCo's box as it is."""
    if kind in (_SPHERE, _CAPSULE):
        return 0.0, 0.0, size[1] if kind == _CAPSULE else 0.0, size[0]
    if kind == _CYLINDER:
        return size[0], size[0], size[1], 0.0
    if kind in (_BOX, _ELLIPSOID):
        return size[0], size[1], size[2], 0.0
    return box[3], box[4], box[5], 0.0


@routine
def place_cores(nearest: Nearest, with_scenery: bool) -> None:
    """At the pose that the world has; those that no joint moves only if the scenery is new."""
    for geom in nearest.geoms[: nearest.geoms.size if with_scenery else nearest.mobile]:
        kind, core, box = nearest.kinds[geom], nearest.cores[geom], nearest.boxes[geom]
        if with_scenery:
            core[0], core[1], core[2], core[3] = _core_of(kind, nearest.sizes[geom], box)
            radius = math.sqrt(core[0] ** 2 + core[1] ** 2 + core[2] ** 2) + core[3]
            nearest.radii[geom] = math.inf if kind == _PLANE else radius
        axes = nearest.axes[geom]
        for a in range(3):
            shift = axes[3 * a] * box[0] + axes[3 * a + 1] * box[1] + axes[3 * a + 2] * box[2]
            nearest.centres[geom, a] = nearest.places[geom, a] + (shift if kind > _BOX else 0.0)
    for k in range(len(nearest.pairs) if with_scenery else nearest.mobile_pairs.size):
        pair = k if with_scenery else nearest.mobile_pairs[k]
        for a in range(3):
            nearest.spheres[a, pair] = nearest.centres[nearest.pairs[pair, 1], a]
        nearest.spheres[3, pair] = nearest.radii[nearest.pairs[pair, 1]]


@kernel
def _core(nearest: Nearest, geom: int) -> tuple[tuple[float, ...], ...]:
    """Its centre, its axes and its sizes, as plain numbers, which stay in registers."""
    middle, r, half = nearest.centres[geom], nearest.axes[geom], nearest.cores[geom]
    axes = (r[0], r[3], r[6]), (r[1], r[4], r[7]), (r[2], r[5], r[8])
    return (
        (middle[0], middle[1], middle[2]),
        axes[0],
        axes[1],
        axes[2],
        (half[0], half[1], half[2], half[3]),
    )


@kernel
def _bound_by_sphere(core: tuple[tuple[float, ...], ...], sphere: tuple[Lanes, ...]) -> Lanes:
    """The signed distance from a core to one sphere, or to four [m]."""
    middle, u, v, w, half = core
    x, y, z = sphere[0] - middle[0], sphere[1] - middle[1], sphere[2] - middle[2]
    a = abs(u[0] * x + u[1] * y + u[2] * z) - half[0]
    b = abs(v[0] * x + v[1] * y + v[2] * z) - half[1]
    c = abs(w[0] * x + w[1] * y + w[2] * z) - half[2]
    inside, a, b, c = min(max(max(a, b), c), 0.0), max(a, 0.0), max(b, 0.0), max(c, 0.0)
    return math.sqrt(a * a + b * b + c * c) + inside - half[3] - sphere[3]


@kernel
def _bound_by_plane(nearest: Nearest, pair: int) -> float:
    """The gap along the line from the larger core to the other's centre [m]."""
    large, small = nearest.pairs[pair, 0], nearest.pairs[pair, 1]
    if nearest.radii[large] < nearest.radii[small]:
        large, small = small, large
    axes, x, y, z, gap = nearest.axes[large], 0.0, 0.0, 0.0, 0.0
    start, end = nearest.centres[large], nearest.centres[small]
    way = end[0] - start[0], end[1] - start[1], end[2] - start[2]
    for b in range(3):
        along = axes[b] * way[0] + axes[3 + b] * way[1] + axes[6 + b] * way[2]
        beyond = math.copysign(max(abs(along) - nearest.cores[large, b], 0.0), along)
        if nearest.kinds[large] == _PLANE:
            beyond, gap = 1.0 if b == 2 else 0.0, along - 1.0
        x, y, z = x + beyond * axes[b], y + beyond * axes[3 + b], z + beyond * axes[6 + b]
    length = math.sqrt(x * x + y * y + z * z)
    gap += length - nearest.cores[large, 3] - nearest.cores[small, 3]
    axes, extent = nearest.axes[small], 0.0
    for b in range(3):
        extent += abs(x * axes[b] + y * axes[3 + b] + z * axes[6 + b]) * nearest.cores[small, b]
    return gap - extent / length if length > 0.0 else -math.inf


@routine
def lower_bound(nearest: Nearest, pair: int) -> float:
    """The better of the two [m]."""
    at = nearest.spheres
    sphere = at[0, pair], at[1, pair], at[2, pair], at[3, pair]
    by_sphere = _bound_by_sphere(_core(nearest, nearest.pairs[pair, 0]), sphere)
    return max(_bound_by_plane(nearest, pair), by_sphere)


@kernel
def measure_pair(nearest: Nearest, distance_address: int, world: World, pair: int) -> float:
    """MuJoCo's own distance, with the nearest points in the last row of `points` [m]."""
    geoms = nearest.pairs[pair, 0], nearest.pairs[pair, 1]
    request = (world.model, world.data) + geoms + (FARTHEST, nearest.points[NEAREST])  # noqa: RUF005
    return call_for_real(distance_address, request)


@kernel
def _insert(nearest: Nearest, pair: int, distance: float, count: int) -> None:
    rank = count - 1
    while rank and distance < nearest.distances[rank - 1]:
        nearest.found[rank], nearest.distances[rank] = (
            nearest.found[rank - 1],
            nearest.distances[rank - 1],
        )
        for a in range(6):
            nearest.points[rank, a] = nearest.points[rank - 1, a]
        rank -= 1
    nearest.found[rank], nearest.distances[rank] = pair, distance
    for a in range(6):
        nearest.points[rank, a] = nearest.points[NEAREST, a]


@routine
def _try_pair(nearest: Nearest, distance_address: int, world: World, pair: int, count: int) -> None:
    worst, nearest.points[NEAREST, 0] = nearest.distances[count - 1], math.nan
    distance = lower_bound(nearest, pair)
    if not distance >= min(worst, nearest.sight[0]):
        distance = measure_pair(nearest, distance_address, world, pair)
    if distance < worst:
        _insert(nearest, pair, distance, count)


@routine
def search_group(nearest: Nearest, distance_address: int, world: World, group: int) -> None:
    """Fill `found`, `distances` and `points`, after `place_cores`."""
    starts, at, tried = nearest.starts, nearest.spheres, nearest.last_found[group]
    count = min(starts[nearest.runs[group + 1]] - starts[nearest.runs[group]], NEAREST)
    for rank in range(count):
        nearest.distances[rank] = math.inf
    for rank in range(count):  # these are likely to be near still, so most others are skipped
        _try_pair(nearest, distance_address, world, tried[rank], count)
    for run in range(nearest.runs[group], nearest.runs[group + 1]):
        core, end = _core(nearest, nearest.pairs[starts[run], 0]), starts[run + 1]
        for first in range(starts[run], end, LANES):
            spheres = load(at[0], first), load(at[1], first), load(at[2], first), load(at[3], first)
            bounds = _bound_by_sphere(core, spheres)
            is_near = any_of(bounds < nearest.distances[count - 1])
            for pair in range(first, min(first + LANES, end) if is_near else 0):
                is_new = lane(bounds, pair - first) < nearest.distances[count - 1]
                for rank in range(count):
                    is_new &= pair != tried[rank]
                if is_new:
                    _try_pair(nearest, distance_address, world, pair, count)
    for rank in range(count if nearest.distances[count - 1] < math.inf else 0):
        tried[rank] = nearest.found[rank]
