"""Finding a robot's parts by the names in its model file."""

import difflib

import mujoco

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
            index = names.index(name)
            if (
                part != JOINT
                and model.body_mocapid[model.body_rootid[body_of(model, part, index)]] >= 0
            ):
                raise InvalidInputError(
                    f"{name!r} is on a mocap body, whose place is not part of the state. Read it "
                    "with a Scene, such as Scene(At('tip', Sphere(...)), read)."
                )
            return part, index
    known = list(dict.fromkeys(filter(None, (n for p in parts for n in names_of(model, p)))))
    near = difflib.get_close_matches(name, known, _MOST_LISTED, 0.5)
    near += [other for other in known if name.lower() in other.lower() and other not in near]
    hint = f"The nearest are {near[:_MOST_LISTED]}" if near else f"It has {known[:_MOST_LISTED]}"
    if others := [_WORDS[part] for part in _WORDS if name and name in names_of(model, part)]:
        hint = f"That is a {others[0]}. {hint}"
    wanted = " or ".join(_WORDS[part] for part in parts)
    raise InvalidInputError(f"The model has no {wanted} called {name!r}. {hint}.")


def geoms_of(model: mujoco.MjModel, name: str) -> list[int]:
    """A geom; or those of a body, and of the bodies that are fixed to it."""
    part, index = find(model, name, BODY, GEOM)
    if part == GEOM:
        return [index]
    bodies = {index}
    for body in range(index + 1, model.nbody if index else 0):
        if model.body_parentid[body] in bodies and not model.body_jntnum[body]:
            bodies.add(body)
    geoms = [geom for geom in range(model.ngeom) if model.geom_bodyid[geom] in bodies]
    if name in (names := names_of(model, GEOM)) and names.index(name) not in geoms:
        geoms.append(names.index(name))  # the name stands for both, so both are kept apart
    if not geoms:
        raise InvalidInputError(f"The body {name!r} has no geom. Name one that has, or use At.")
    return geoms
