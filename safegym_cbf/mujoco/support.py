"""Naming what a model has and the filter's plans lack, when the filter is built.

The lists are of what is known to work, so whatever a later MuJoCo adds is named too.
"""

from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

from safegym_cbf.mujoco import copies
from safegym_cbf.mujoco.failures import reporting

_INTEGRATORS = {"EULER", "RK4", "IMPLICIT", "IMPLICITFAST", "DISCRETE"}
_ENABLED = {
    *("OVERRIDE", "ENERGY", "FWDINV", "INVDISCRETE", "SLEEP", "MULTICCD"),
    *("DIAGEXACT", "SPECULATIVE", "PRIMALNOSLIP"),
}
# What a step starts from: the filter's state, its scenery, the action, or forces that it measures.
_STATES = {
    *("TIME", "QPOS", "QVEL", "ACT", "HISTORY", "WARMSTART", "CTRL", "QFRC_APPLIED"),
    *("XFRC_APPLIED", "EQ_ACTIVE", "MOCAP_POS", "MOCAP_QUAT", "USERDATA"),
}
_ACTUATORS = {
    ("dyntype", "mjtDyn"): {
        "NONE",
        "INTEGRATOR",
        "FILTER",
        "FILTEREXACT",
        "MUSCLE",
        "DCMOTOR",
        "PID",
    },
    ("gaintype", "mjtGain"): {"FIXED", "AFFINE", "MUSCLE", "DCMOTOR", "PID"},
    ("biastype", "mjtBias"): {"NONE", "AFFINE", "MUSCLE", "DCMOTOR"},
}


def _others(enum: Any, known: set[str]) -> dict[int, str]:
    """The members of one of MuJoCo's enums that are not known, as a model file spells them."""
    named = {name.partition("_")[2]: int(value) for name, value in enum.__members__.items()}
    return {value: name.lower() for name, value in named.items() if name and name not in known}


def unmodelled(model: mujoco.MjModel) -> Iterator[str]:
    """Half a sentence on each."""
    if name := _others(mujoco.mjtIntegrator, _INTEGRATORS).get(int(model.opt.integrator)):
        yield f'integrator="{name}"'
    for bit, name in _others(mujoco.mjtEnableBit, _ENABLED).items():
        if model.opt.enableflags & bit:
            yield f"the flag {name}"
    for bit, name in _others(mujoco.mjtState, _STATES).items():
        if bit.bit_count() == 1 and mujoco.mj_stateSize(model, bit):
            yield f"its {name} state, which is not in (qpos, qvel, act)"
    for (field, enum), known in _ACTUATORS.items():
        for value, name in _others(getattr(mujoco, enum), known).items():
            if (getattr(model, f"actuator_{field}") == value).any():
                yield f'an actuator with {field}="{name}"'
    if model.nflex:
        yield "a flex, whose shape no barrier measures"
    if mujoco.get_mjcb_control():
        yield "the callback mjcb_control, which changes ctrl after the filter"
    if np.ptp(delays := copies.delays(model)) > 0:
        yield f"delays that differ between actuators (all are taken as {delays.max():g} s)"
    if reporting() is None:
        yield "MuJoCo's errors, which this version or platform lets end the process"
