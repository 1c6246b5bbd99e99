"""The barrier on the distances between geoms, and which pairs it stands for."""

import itertools
import math
import warnings
from collections import defaultdict

import mujoco
import numpy as np
import sympy

from safegym_cbf import checks
from safegym_cbf.barriers.barrier import Gains
from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.mujoco.anatomy import links_of_geoms
from safegym_cbf.mujoco.barriers import Names, OnRobot, listed_names, refuse_mocap
from safegym_cbf.mujoco.model import MujocoModel
from safegym_cbf.mujoco.names import geoms_of, is_on_mocap, names_of
from safegym_cbf.mujoco.quantities import (
    DISTANCE,
    FARTHEST,
    GEOM,
    NEAREST,
    Pairs,
    Quantity,
)
from safegym_cbf.symbolic.symbols import state_symbol


def least_distances(robot: MujocoModel, pairs: list[tuple[int, int]]) -> list[sympy.Symbol]:
    """For each link, those of its nearest pairs. A pair of two links belongs to the later one."""
    model, by_link = robot.model, defaultdict(list)
    links = links_of_geoms(model).tolist()
    for first, second in pairs:
        by_link[max(links[first], links[second])].append((first, second))
    groups: list[Pairs] = []
    for own in by_link.values():  # a constraint that is always of one pair is smoother
        groups += [tuple(own)] if len(own) > NEAREST else [(pair,) for pair in own]
    return [
        state_symbol(Quantity(DISTANCE, GEOM, robot.group_of(group), rank).number(model))
        for group in groups
        for rank in range(min(len(group), NEAREST))
    ]


def _labels(model: mujoco.MjModel) -> list[str]:
    return [name or f"geom {index}" for index, name in enumerate(names_of(model, GEOM))]


def _zones(model: mujoco.MjModel, hollow: set[int], kept: set[int]) -> list[int]:
    """The hollow geoms that may be keep-out zones.

    A mesh is for looks and a mocap geom a marker. One that a kept geom covers adds nothing.
    """
    kinds, welds = model.geom_type, model.body_weldid[model.geom_bodyid]
    plain = [
        geom
        for geom in sorted(hollow - kept)
        if kinds[geom] != mujoco.mjtGeom.mjGEOM_MESH and not is_on_mocap(model, GEOM, geom)
    ]
    if not plain:
        return []
    mujoco.mj_kinematics(model, home := mujoco.MjData(model))
    shapes = np.c_[kinds, model.geom_size, home.geom_xpos, home.geom_xmat]

    def covers(outer: int, inner: int) -> bool:
        if welds[outer] != welds[inner] or kinds[outer] == mujoco.mjtGeom.mjGEOM_HFIELD:
            return False
        if np.allclose(shapes[inner], shapes[outer]):
            return True
        depth = -mujoco.mj_geomDistance(model, home, inner, outer, FARTHEST, None)
        return bool(depth >= 2 * model.geom_rbound[inner])

    return [geom for geom in plain if not any(covers(other, geom) for other in kept)]


class KeepApart(OnRobot):
    """Keep two sets of geoms apart: h = their signed distance − `distance` [m], for each pair.

    `a` and `b` each name a geom or a body, or are lists of those. A body stands for its geoms and
    those of the bodies that are fixed to it, and for the solid ones alone if it has any. "world" is
    all that no joint moves. A mesh counts as its convex hull.
    Parameter: `distance`.
    """

    def __init__(
        self,
        a: Names,
        b: Names,
        distance: float = 0.0,
        gains: Gains = None,
        *,
        name: str = "",
        priority: int = 0,
    ) -> None:
        self._sides = listed_names("a", a), listed_names("b", b)
        parameters = {"distance": checks.finite("distance", distance, ())}
        label = f"{a!r}, {b!r}, {distance!r}"
        super().__init__(label, gains, parameters=parameters, name=name, priority=priority)

    def _geoms(self, robot: MujocoModel, names: tuple[str, ...]) -> tuple[set[int], set[int]]:
        """Those that were asked for, and those on other bodies that come with "world"."""
        asked, implied, left_out = set[int](), set[int](), set[int]()
        for name in names:
            geoms, hollow = geoms_of(robot.model, name, robot.fused_bodies)
            left_out.update(hollow)
            for geom in geoms:
                if name == "world" and robot.model.geom_bodyid[geom]:
                    implied.add(geom)
                else:
                    refuse_mocap(robot, name, GEOM, geom)
                    asked.add(geom)
        self._warn_of_zones(robot.model, left_out, asked | implied)
        return asked, implied - asked

    def _warn_of_zones(self, model: mujoco.MjModel, hollow: set[int], kept: set[int]) -> None:
        """A hollow shape may be a bubble that someone drew round a body, to be kept clear."""
        labels = _labels(model)
        if zones := [labels[geom] for geom in _zones(model, hollow, kept)]:
            message = (
                f"{self!r} leaves out {', '.join(zones)}, with which nothing collides: a body is "
                "only its solid geoms. To choose for yourself, list geoms by name."
            )
            warnings.warn(message, SafetyWarning, stacklevel=2)

    def _objection(self, robot: MujocoModel, pair: tuple[int, int], implied: set[int]) -> str:
        """Why a pair that only "world" brought in cannot be kept apart, if it cannot."""
        model = robot.model
        for own, other in (pair, pair[::-1]):
            if own not in implied:
                continue
            if model.geom_type[own] == mujoco.mjtGeom.mjGEOM_HFIELD:
                return "MuJoCo has no distance to a height field"
            if is_on_mocap(model, GEOM, own) and not robot.is_followed:
                return "a model given as system= cannot know where a mocap body is"
            link = model.body_weldid[model.geom_bodyid[other]]
            is_base = model.body_rootid[model.geom_bodyid[own]] == model.body_rootid[link]
            if is_base and model.body_treeid[model.body_parentid[link]] < 0:
                mujoco.mj_kinematics(model, home := mujoco.MjData(model))
                gap = mujoco.mj_geomDistance(model, home, *pair, FARTHEST, None)
                if gap <= self.parameters["distance"]:
                    return "one is the base that the other is mounted on"
        return ""

    def _on(self, robot: MujocoModel) -> list[sympy.Expr]:
        model = robot.model
        (a, by_a), (b, by_b) = (self._geoms(robot, names) for names in self._sides)
        every = itertools.product(a | by_a, b | by_b)
        pairs = sorted({(min(pair), max(pair)) for pair in every if pair[0] != pair[1]})
        reasons = {pair: self._objection(robot, pair, by_a | by_b) for pair in pairs}
        pairs = [pair for pair in pairs if not reasons[pair]]
        if (model.geom_type[np.array(pairs, int)] == mujoco.mjtGeom.mjGEOM_HFIELD).any():
            raise InvalidInputError(f"{self!r}: MuJoCo has no distance to a height field. Use At.")
        moving = []
        for pair, fixed in zip(pairs, robot.fixed_distances(pairs), strict=True):
            if math.isnan(fixed):
                moving.append(pair)
            elif fixed < self.parameters["distance"]:
                reasons[pair] = f"they are {fixed:.3g} m apart, and no joint changes that"
        labels = _labels(model)
        for (first, second), reason in reasons.items():
            if reason:
                message = f"{self!r} leaves out {labels[first]} and {labels[second]}: {reason}."
                warnings.warn(message, SafetyWarning, stacklevel=2)
        if not moving:
            raise InvalidInputError(f"No joint changes any distance of {self!r}. Check the names.")
        return [gap - self._symbol("distance") for gap in least_distances(robot, moving)]
