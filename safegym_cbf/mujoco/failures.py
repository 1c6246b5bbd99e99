"""Keeping MuJoCo's errors and warnings in a trial step from reaching the user's process.

An error, such as a full arena, would end it. A warning prints, writes a log file, and may reset
the state. Here either makes the step's results NaN, so that no plan is verified by it.
"""

import ctypes
import sys
import weakref
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Protocol

import mujoco
import numpy as np

from safegym_cbf.compiled.trap import Reporting, trapped
from safegym_cbf.mujoco.library import c_address, library

_SUBJECT, _SUBJECT_SIZE = 8, 1024  # bytes into an mjLogMessage, after its level and its topic
_WARNING, _ERROR = 2, 3  # as in mjtLogLevel
_HARMLESS = int(mujoco.mjtWarning.mjWARN_INERTIA)  # the simulator has the same, and goes on


class Owner(Protocol):
    """What the first argument of a trapped function stands for."""

    def recover(self, message: str, is_error: bool) -> bool:
        """Make its data usable again; say whether the results are void."""


#: by that argument
OWNERS: weakref.WeakValueDictionary[int, Owner] = weakref.WeakValueDictionary()
# (the owner, the other arguments) -> the address and the length of each result
Results = Callable[..., Sequence[tuple[int, int]]]


@cache
def reporting() -> Reporting | None:
    """None where MuJoCo cannot be given a handler for one thread, or C cannot jump."""
    set_handler = c_address("_mjPRIVATE_setTlsLogHandler")  # which its Python bindings use too
    if not set_handler or sys.platform == "win32":
        return None
    return Reporting(set_handler, _SUBJECT + _SUBJECT_SIZE, _WARNING, _ERROR)


def has_failed(data: mujoco.MjData) -> bool:
    """Whether a warning since its last reset makes its results wrong."""
    return bool(np.delete(data.warning.number, _HARMLESS).any())


def _reporter(results: Results) -> Callable[..., None]:
    def report(message: int, context: int, *arguments: Any) -> None:
        owner, text = OWNERS[context], ctypes.string_at(message + _SUBJECT).decode(errors="replace")
        if owner.recover(text, ctypes.c_int.from_address(message).value >= _ERROR):
            for address, size in results(owner, *arguments):
                np.ctypeslib.as_array((ctypes.c_double * size).from_address(address))[:] = np.nan

    return report


def guarded(functions: Sequence[tuple[int, Sequence[type], Results]]) -> list[int]:
    """The addresses of the same functions, whose results are NaN wherever MuJoCo fails."""
    if (how := reporting()) is None:
        return [address for address, _, _ in functions]
    return trapped(how, [(at, kinds, _reporter(results)) for at, kinds, results in functions])


@cache
def _guarded_step() -> Callable[[int, int], None]:
    (address,) = guarded([(library().step, (int, int), lambda *_: ())])
    return ctypes.PYFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(address)


class Stepping:
    """MuJoCo's own steps from Python, on a model that nothing else steps."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self._model, self.data, self._is_void = model, mujoco.MjData(model), False
        OWNERS[model._address] = self

    def recover(self, message: str, is_error: bool) -> bool:
        """As in `Owner`."""
        self._is_void = is_error or has_failed(self.data)
        if self._is_void:
            mujoco.mj_resetData(self._model, self.data)
        return self._is_void

    def advance(self, steps: int) -> bool:
        """Step `data`; say whether that worked."""
        self._is_void = False
        for _ in range(steps):
            _guarded_step()(self._model._address, self.data._address)
            if self._is_void:
                return False
        return True
