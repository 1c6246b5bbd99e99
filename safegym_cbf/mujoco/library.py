"""The addresses of MuJoCo's C functions, and of a model with its data, for compiled code."""

import ctypes
from contextlib import suppress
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
    """Of the shared library that the Python package has loaded. Others may lie beside it."""
    folder = Path(mujoco.__file__).parent
    for file in (mujoco._functions.__file__, folder / "mujoco.dll", *folder.glob("libmujoco.*")):
        with suppress(OSError, AttributeError):
            loaded = ctypes.CDLL(str(file))  # the first leads to the library that it is linked to
            if loaded.mj_version() == mujoco.mj_version():
                functions = (getattr(loaded, f"mj_{name}") for name in Library._fields)
                return Library(*(ctypes.cast(f, ctypes.c_void_p).value or 0 for f in functions))
    raise SafeGymError(
        f"No usable C library of MuJoCo is in {folder}. Run: pip install --force-reinstall mujoco"
    )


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
