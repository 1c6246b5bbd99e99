"""Finding a robot's parts by the names in its model file."""

import difflib
from collections.abc import Mapping

import mujoco
import numpy as np

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.mujoco.quantities import BODY, GEOM, SITE, body_of

JOINT = int(mujoco.mjtObj.mjOBJ_JOINT)
_WORDS = {JOINT: "joint", SITE: "site", BODY: "body", GEOM: "geom"}
_MOST_LISTED = 12


def names_of(model: mujoco.MjModel, part: int) -> list[str]:
    """Of each joint, site, body or geom; empty where it has none."""
    count = {JOINT: model.njnt, SITE: model.nsite, BODY: model.nbody, GEOM: model.ngeom}[part]
    return [mujoco.mj_id2name(model, part, index) or "" for index in range(count)]


def find(model: mujoco.MjModel, name: str, *parts: int) -> tuple[int, int]:
    """The first of the kinds of part that has one called `name`, and that one's index."""
    for part in parts:
        if name and name in (names := names_of(model, part)):
            return part, names.index(name)
    known = list(dict.fromkeys(filter(None, (n for p in parts for n in names_of(model, p)))))
    near = difflib.get_close_matches(name, known, _MOST_LISTED, 0.5)
    near += [other for other in known if name.lower() in other.lower() and other not in near]
    hint = f"The nearest are {near[:_MOST_LISTED]}" if near else f"It has {known[:_MOST_LISTED]}"
    if others := [_WORDS[part] for part in _WORDS if name and name in names_of(model, part)]:
        hint = f"That is a {others[0]}. {hint}"
    elif BODY in parts:
        hint += (
            ". If it is a URDF's link on a fixed joint, MuJoCo has merged it into its parent: pass "
            'system=MujocoModel(PATH), or compile with fusestatic="false"'
        )
    wanted = " or ".join(_WORDS[part] for part in parts)
    raise InvalidInputError(f"The model has no {wanted} called {name!r}. {hint}.")


def is_on_mocap(model: mujoco.MjModel, part: int, index: int) -> bool:
    """Whether a site, body or geom is placed by the data, and not by the model."""
    return bool(model.body_mocapid[model.body_rootid[body_of(model, part, index)]] >= 0)


def is_solid(model: mujoco.MjModel) -> np.ndarray:
    """For each geom, whether anything can collide with it."""
    is_paired = np.isin(range(model.ngeom), [model.pair_geom1, model.pair_geom2])
    return is_paired | ((model.geom_contype | model.geom_conaffinity) != 0)


def _without_looks(model: mujoco.MjModel, geoms: list[int]) -> list[int]:
    """The solid ones, if there are any. The others then only show what a body looks like."""
    return np.compress(is_solid(model)[geoms], geoms).tolist() or geoms


def _of_world(model: mujoco.MjModel, geoms: list[int]) -> list[int]:
    """A hollow geom of the world itself, or of a body with no solid one, is a keep-out zone."""
    bodies, solid = model.geom_bodyid, is_solid(model)
    is_zone = (bodies == 0) | ~np.isin(bodies, bodies[solid])
    return [g for g in geoms if solid[g] or (is_zone[g] and not is_on_mocap(model, GEOM, g))]


def geoms_of(
    model: mujoco.MjModel, name: str, fused: Mapping[str, list[str]]
) -> tuple[list[int], list[int]]:
    """A geom; or those of a body and of the bodies that are fixed to it, the solid ones if any.

    Also returns the hollow ones that this leaves out. The world has all that no joint moves, but
    of the mocap bodies only what is solid. The others are markers, as for a goal. `fused` has the
    geoms of bodies that MuJoCo has merged.
    """
    names = names_of(model, GEOM)
    if name in fused:
        every = [geom for geom, own in enumerate(names) if own and own in fused[name]]
        geoms = _without_looks(model, every)
    elif (found := find(model, name, BODY, GEOM))[0] == GEOM:
        return [found[1]], []
    else:
        bodies = {found[1]}
        for body in range(found[1] + 1, model.nbody):
            if model.body_parentid[body] in bodies and not model.body_jntnum[body]:
                bodies.add(body)
        every = np.flatnonzero(np.isin(model.geom_bodyid, list(bodies))).tolist()
        geoms = _without_looks(model, every) if found[1] else _of_world(model, every)
    if name in names and names.index(name) not in geoms:
        geoms.append(names.index(name))  # the name stands for both, so both are kept apart
    if not geoms:
        raise InvalidInputError(f"The body {name!r} has no geom. Name one that has, or use At.")
    return geoms, [geom for geom in every if geom not in geoms]
