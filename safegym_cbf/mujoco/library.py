"""The addresses of MuJoCo's C functions, and of a model with its data, for compiled code."""

import ctypes
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import mujoco
import numpy as np

from safegym_cbf.compiled.packing import Vector
from safegym_cbf.errors import SafeGymError, SafetyWarning

OLDEST_VERSION = (3, 12)  # as in pyproject.toml
_SIZE_WORDS = 256  # at the start of an mjModel, among which its sizes are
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
def _shared_library() -> ctypes.CDLL:
    """The one that the Python package has loaded. Others may lie beside it."""
    folder = Path(mujoco.__file__).parent
    for file in (mujoco._functions.__file__, folder / "mujoco.dll", *folder.glob("libmujoco.*")):
        with suppress(OSError, AttributeError):
            loaded = ctypes.CDLL(str(file))  # the first leads to the library that it is linked to
            if loaded.mj_version() == mujoco.mj_version():
                return loaded
    raise SafeGymError(
        f"No usable C library of MuJoCo is in {folder}. Run: pip install --force-reinstall mujoco"
    )


def c_address(name: str) -> int:
    """Of one of MuJoCo's C functions; zero if this version lacks it."""
    function: Any = getattr(_shared_library(), name, None)
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@cache
def library() -> Library:
    """The functions. A version that lacks one is refused, and one that is too old is warned of."""
    found = Library(*(c_address(f"mj_{name}") for name in Library._fields))
    version, oldest = mujoco.mj_versionString(), "{}.{}".format(*OLDEST_VERSION)
    message = (
        f"safegym-cbf needs MuJoCo {oldest} or later, and this is {version}. "
        f'Run: pip install "mujoco>={oldest}"'
    )
    if not all(found):
        raise SafeGymError(message)
    if tuple(map(int, version.split(".")[:2])) < OLDEST_VERSION:
        message = f"Distances between geoms may be wrong. {message}"
        warnings.warn(message, SafetyWarning, stacklevel=2)
    return found


def enlarge_arena(model: mujoco.MjModel, size: int) -> None:
    """Give its future data at least `size` bytes. The bindings let `narena` only be read."""
    words = np.ctypeslib.as_array((ctypes.c_int64 * _SIZE_WORDS).from_address(model._address))
    places = np.flatnonzero((words[:-1] == model.narena) & (words[1:] == model.nbuffer))
    if len(places) == 1:
        words[places] = max(model.narena, size)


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
