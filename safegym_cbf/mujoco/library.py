"""The addresses of MuJoCo's C functions, and of a model with its data, for compiled code."""

import ctypes
from functools import cache
from pathlib import Path
from typing import NamedTuple

import mujoco
import numpy as np

from safegym_cbf.compiled.packing import Vector
from safegym_cbf.errors import SafeGymError

_OPTIONS_BEFORE_GRAVITY = 32  # numbers, among which the timestep is looked for


class Library(NamedTuple):
    """Each field is the function of that name, after `mj_`."""

    kinematics: int
    comPos: int
    tendon: int
    makeM: int
    factorM: int
    transmission: int
    fwdPosition: int
    fwdVelocity: int
    fwdActuation: int
    fwdAcceleration: int
    fwdConstraint: int
    solveM: int
    mulM: int
    step: int
    comVel: int
    objectVelocity: int
    geomDistance: int


class World(NamedTuple):
    """An mjModel and its mjData, with views of what is written to them and read."""

    model: int
    data: int
    timestep: Vector  # (1) [s]
    qpos: Vector
    qvel: Vector
    act: Vector
    ctrl: Vector
    qfrc_applied: Vector
    actuator_force: Vector
    qacc: Vector
    qacc_smooth: Vector


@cache
def library() -> Library:
    """Of the shared library that the Python package has loaded."""
    folder = Path(mujoco.__file__).parent
    files = [*folder.glob("libmujoco.*"), *folder.glob("mujoco.dll")]
    try:  # where it lies elsewhere, a module that is linked to it leads there
        loaded = ctypes.CDLL(str(files[0] if files else mujoco._functions.__file__))
        functions = [getattr(loaded, f"mj_{name}") for name in Library._fields]
    except (OSError, AttributeError) as error:
        raise SafeGymError(
            f"MuJoCo's C library cannot be used ({error}). Run: pip install --upgrade mujoco"
        ) from error
    return Library(*(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions))


def _timestep_of(model: mujoco.MjModel) -> np.ndarray:
    """A view of `opt.timestep`. The bindings give only its value, so it is found by changing it."""
    first = max(model.opt.gravity.ctypes.data - 8 * _OPTIONS_BEFORE_GRAVITY, model._address)
    count = (model.opt.gravity.ctypes.data - first) // 8
    numbers = np.frombuffer((ctypes.c_double * count).from_address(first))
    before = numbers.view(np.int64).copy()
    model.opt.timestep *= 2
    (place,) = np.flatnonzero(numbers.view(np.int64) != before)
    model.opt.timestep /= 2
    return numbers[place : place + 1]


def world_of(data: mujoco.MjData, model: mujoco.MjModel) -> World:
    """Valid for as long as both live."""
    arrays = (getattr(data, name) for name in World._fields[3:])
    return World(model._address, data._address, _timestep_of(model), *arrays)
