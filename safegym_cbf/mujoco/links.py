"""Compiled: MuJoCo's kinematics without the scenery's geoms, which in clutter are most of it."""

from typing import NamedTuple

import mujoco
import numpy as np

from safegym_cbf.compiled.jit import call, routine
from safegym_cbf.compiled.packing import Indices, NarrowIndices
from safegym_cbf.mujoco.library import World


class Links(NamedTuple):
    """What hides the geoms that no joint moves."""

    bodies: Indices  # that have such geoms
    own_counts: Indices  # how many each has
    counts: NarrowIndices  # a view of the model's `body_geomnum`


def allocate_links(model: mujoco.MjModel, may_hide: bool = True) -> Links:
    """Valid for as long as `model` lives."""
    bodies = np.flatnonzero((model.body_treeid < 0) & (model.body_geomnum > 0) & may_hide)
    return Links(bodies, model.body_geomnum[bodies].astype(np.int64), model.body_geomnum)


@routine
def pose_links(links: Links, kinematics: int, world: World) -> None:
    """Call `mj_kinematics`, but leave the scenery's geoms where they were placed last."""
    for body in links.bodies:
        links.counts[body] = 0
    call(kinematics, (world.model, world.data))
    for k, body in enumerate(links.bodies):
        links.counts[body] = links.own_counts[k]
