"""Barriers on the parts of a MuJoCo robot, by their names."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import mujoco
import numpy as np
import sympy

from safegym_cbf import checks
from safegym_cbf.barriers.barrier import Barrier, Gains
from safegym_cbf.barriers.shapes import SpeedLimit
from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.model.simulator import System
from safegym_cbf.model.systems import ControlAffine, DoubleIntegrator
from safegym_cbf.mujoco import anatomy
from safegym_cbf.mujoco.model import MujocoModel
from safegym_cbf.mujoco.names import JOINT, find, is_on_mocap, names_of
from safegym_cbf.mujoco.quantities import (
    BODY,
    GEOM,
    PLACE,
    SITE,
    VELOCITY,
    Quantity,
)
from safegym_cbf.symbolic.symbols import parameter_symbol, state_symbol

Names = str | Sequence[str]
# A limit beyond these is likely in degrees or millimetres: for a hinge beyond its stops, for one
# that has none [rad], and for a slide, in the lengths of its travel.
_WIDEST_STOPPED, _WIDEST_FREE, _WIDEST_SLIDE = math.pi, 4 * math.pi, 10.0
_ROUNDED = 1.1  # as when 3.2 is written for π


def listed_names(label: str, names: Names) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    listed = (names,) if isinstance(names, str) or not np.iterable(names) else tuple(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise InvalidInputError(f"{label} must be a name or a list of names, not {names!r}.")
    return tuple(map(str, listed))


def _joints(model: mujoco.MjModel, names: tuple[str, ...] | None) -> list[int]:
    if names is None:
        return anatomy.coupled_joints(model)
    return [find(model, name, JOINT)[1] for name in names]


def refuse_mocap(robot: MujocoModel, name: str, part: int, index: int) -> None:
    """Refuse a part whose place is in the simulator's data, unless that is followed."""
    if not robot.is_followed and is_on_mocap(robot.model, part, index):
        raise InvalidInputError(
            f"{name!r} is on a mocap body, whose place a model given as system= cannot know. Leave "
            "system= out, or read it with a Scene, such as Scene(At('tip', Sphere(...)), read)."
        )


def _squared(first: int, count: int) -> sympy.Expr:
    return sum(state_symbol(first + k) ** 2 for k in range(count))


class OnRobot(Barrier, ABC):
    """A barrier that reads the model file. Its `label` is how it was written."""

    _is_plain = True

    def __init__(self, label: str, gains: Gains, **settings: Any) -> None:
        super().__init__(lambda x: 0, gains, **settings)
        self._label = f"{type(self).__name__}({label})"

    def expressions(self, system: System) -> list[sympy.Expr]:
        """h in terms of the state, the robot's quantities and the parameters."""
        if not isinstance(system, MujocoModel):
            raise InvalidInputError(
                f"{self!r} needs a MuJoCo robot, not {system}. Leave system= out on a MuJoCo "
                "environment, or pass a MujocoModel."
            )
        return self._on(system)

    @abstractmethod
    def _on(self, robot: MujocoModel) -> list[sympy.Expr]: ...

    def _symbol(self, key: str, place: int = 0) -> sympy.Symbol:
        """Of a parameter, which is one number for all or has one for each place."""
        return parameter_symbol(self.columns()[key].start + place * self.parameters[key].ndim)

    def __repr__(self) -> str:
        return self.name or self._label


class JointRange(OnRobot):
    """Keep a hinge [rad] or a slide [m] in a range: h = q − low and h = high − q.

    A side that is left out is the model's own, and an infinite one is open. With no name, it is
    every limited joint that a motor drives, also through an equality. A ball joint may turn by up
    to `high`, as in MuJoCo.
    Parameters: `low` and `high`, where they are given.
    """

    def __init__(
        self,
        name: Names | None = None,
        low: float | None = None,
        high: float | None = None,
        gains: Gains = None,
        *,
        priority: int = 0,
    ) -> None:
        self._names = None if name is None else listed_names("name", name)
        sides = {"low": low, "high": high}
        given = {key: checks.numbers(key, side) for key, side in sides.items() if side is not None}
        if any(side.ndim for side in given.values()) or not (
            given.get("low", -math.inf) < given.get("high", math.inf)
        ):
            raise InvalidInputError(
                f"A JointRange needs two numbers low < high, not {low}, {high}."
            )
        self._open = {key for key, side in given.items() if np.isinf(side)}
        parameters = {key: side for key, side in given.items() if key not in self._open}
        label = ", ".join(repr(part) for part in (name, low, high) if part is not None)
        super().__init__(label, gains, parameters=parameters, priority=priority)

    def _side(self, model: mujoco.MjModel, joint: int, key: str) -> Any:
        if key in self.parameters:
            return self._symbol(key)
        has_own = model.jnt_limited[joint] and key not in self._open
        return float(model.jnt_range[joint, int(key == "high")]) if has_own else None

    def _check_units(self, model: mujoco.MjModel, joint: int) -> None:
        is_slide, stops = model.jnt_type[joint] == anatomy.SLIDE, model.jnt_range[joint]
        if model.jnt_limited[joint]:
            widest = max(
                *abs(stops), _WIDEST_SLIDE * np.ptp(stops) if is_slide else _WIDEST_STOPPED
            )
        else:
            widest = math.inf if is_slide else _WIDEST_FREE
        widest = math.pi if model.jnt_type[joint] == anatomy.BALL else widest
        if any(abs(side) > widest * _ROUNDED for side in self.parameters.values()):
            name = names_of(model, JOINT)[joint]
            why = f"{name!r} stops at {stops.round(3).tolist()}" if model.jnt_limited[joint] else ""
            unit = "Lengths are in metres" if is_slide else "Angles are in radians, not degrees"
            message = f"{self!r} will hardly bind: {why or 'that is several turns'}. {unit}."
            warnings.warn(message, SafetyWarning, stacklevel=2)

    def _on(self, robot: MujocoModel) -> list[sympy.Expr]:
        model, found = robot.model, []
        for joint in _joints(model, self._names):
            self._check_units(model, joint)
            low, high = (self._side(model, joint, key) for key in ("low", "high"))
            first, own = int(model.jnt_qposadr[joint]), []
            if model.jnt_type[joint] == anatomy.BALL and high is not None:
                # About high − angle near the limit, and smooth where the angle is zero.
                cosine = 2 * state_symbol(first) ** 2 / _squared(first, 4) - 1
                own = [(cosine - sympy.cos(high)) / sympy.sin(high / 2) / 2]
            elif anatomy.is_scalar(model)[joint]:
                own = [] if low is None else [state_symbol(first) - low]
                own += [] if high is None else [high - state_symbol(first)]
            if not own and self._names:
                raise InvalidInputError(
                    f"The joint {names_of(model, JOINT)[joint]!r} has no range. Give low and high, "
                    "or for a free joint use At(body, Fence(low, high))."
                )
            found += own
        if not found:
            raise InvalidInputError(
                "No joint that a motor drives has a range; name one and its range."
            )
        return found


class JointSpeed(OnRobot):
    """Keep joints below a speed [rad/s or m/s]: h = limit − v and h = limit + v.

    `limit` is one number, or one for each joint. By default the joints are all that a motor drives.
    For a ball joint, and each half of a free one, h = (limit² − ‖v‖²) / (2 limit).
    Parameter: `limit`.
    """

    def __init__(
        self,
        limit: Any,
        names: Names | None = None,
        gains: Gains = None,
        *,
        name: str = "",
        priority: int = 0,
    ) -> None:
        self._names = None if names is None else listed_names("names", names)
        limits = checks.finite("limit", limit)
        if limits.ndim > 1 or not (limits > 0).all():
            raise InvalidInputError(f"limit must be a positive number or a list of them: {limit}.")
        label = repr(limits.tolist()) + ("" if names is None else f", {names!r}")
        super().__init__(label, gains, parameters={"limit": limits}, name=name, priority=priority)

    def _on(self, robot: MujocoModel) -> list[sympy.Expr]:
        model = robot.model
        joints, found = _joints(model, self._names), []
        if self._names is None and self.parameters["limit"].shape == (
            len(direct := anatomy.driven_joints(model)),
        ):
            joints = direct
        if self.parameters["limit"].shape not in ((), (len(joints),)):
            raise InvalidInputError(f"{self!r} is for {len(joints)} joints; give a limit for each.")
        for place, joint in enumerate(joints):
            limit, first = self._symbol("limit", place), int(model.nq + model.jnt_dofadr[joint])
            if anatomy.is_scalar(model)[joint]:
                found += [limit - state_symbol(first), limit + state_symbol(first)]
            else:
                starts = (first, first + 3) if model.jnt_type[joint] == anatomy.FREE else (first,)
                found += [(limit**2 - _squared(start, 3)) / (2 * limit) for start in starts]
        return found


class At(OnRobot):
    """Apply a shape to the place of a site, or else a body, or else a geom, in the world's frame.

    The shape is any barrier on (x, y, z), or a `SpeedLimit`. Its gains, name, priority and
    parameters are this barrier's, so it can be set and be a `Scene`'s shape.
    """

    def __init__(self, name: str, shape: Barrier) -> None:
        if (
            not isinstance(name, str)
            or not isinstance(shape, Barrier)
            or isinstance(shape, OnRobot)
        ):
            raise InvalidInputError(
                f"At takes a name and a shape, such as a Sphere, not {name!r}, {shape!r}."
            )
        settings = {"parameters": shape.parameters, "name": shape.name, "priority": shape.priority}
        super().__init__(f"{name!r}, {shape!r}", shape.gains, **settings)
        self._part, self._shape, self._is_plain = name, shape, shape.is_plain()

    def _on(self, robot: MujocoModel) -> list[sympy.Expr]:
        model = robot.model
        part = find(model, self._part, SITE, BODY, GEOM)
        refuse_mocap(robot, self._part, *part)
        is_speed = isinstance(self._shape, SpeedLimit)
        point = ControlAffine(lambda x: [0] * 3, lambda x: [[1]] * 3, 3, "a point in space")
        quantities = [
            Quantity(kind, *part, axis) for kind in (PLACE, VELOCITY) for axis in range(3)
        ]
        places = {state_symbol(i): state_symbol(q.number(model)) for i, q in enumerate(quantities)}
        written = self._shape.expressions(DoubleIntegrator(3) if is_speed else point)
        return [h.xreplace(places) for h in written]

    def checked_parameter(self, key: str, value: Any) -> np.ndarray:
        """As the shape does."""
        return self._shape.checked_parameter(key, value)

    def rates_for(self, velocity: Any) -> dict[str, Any]:
        """As the shape does."""
        return self._shape.rates_for(velocity)
