"""A workspace's learned state, as the tensors of a model file. docs/formats.md lists them."""

from collections.abc import Mapping

import numpy as np

from safegym_cbf.safety.method import Method
from safegym_cbf.safety.workspace import Workspace

Learned = Mapping[str, np.ndarray | tuple[np.ndarray, ...]]
# The arrays under one name are stacked along a new last axis, but for these.
_STACKING_AXES = {"actuator_evidence": 1}


def _context(workspace: Workspace, method: Method) -> np.ndarray:
    """What a calibration is valid for: the parts, period, gains and actuator grid."""
    parts = [
        part is not None
        for part in (method.learner, method.observer, method.actuator, method.margin)
    ]
    gains = workspace.constraints.gains.ravel()
    return np.r_[parts, workspace.dt, gains, workspace.identifier.candidates()]


def _stacked(name: str, arrays: np.ndarray | tuple[np.ndarray, ...]) -> np.ndarray:
    return np.stack(arrays, _STACKING_AXES.get(name, -1)) if isinstance(arrays, tuple) else arrays


def export_calibration(
    workspace: Workspace, method: Method, learned: Learned
) -> dict[str, np.ndarray]:
    """The arrays in `learned`, the training data, and what they are valid for."""
    tensors = {name: _stacked(name, arrays) for name, arrays in learned.items()}
    return tensors | {"queue": workspace.queue.as_table(), "context": _context(workspace, method)}


def fits(workspace: Workspace, method: Method, tensors: dict[str, np.ndarray]) -> bool:
    """Whether a stored calibration was learned under the workspace's settings."""
    return np.array_equal(tensors.get("context", ()), _context(workspace, method))


def restore_calibration(
    workspace: Workspace, method: Method, learned: Learned, tensors: dict[str, np.ndarray]
) -> None:
    """Take over the training data, and the rest if it was learned under the same settings."""
    if "queue" in tensors:
        workspace.queue.refill(tensors["queue"])
    if not fits(workspace, method, tensors):
        return
    for name, arrays in learned.items():
        saved, shape = tensors.get(name), _stacked(name, arrays).shape
        if saved is None or saved.shape[1:] != shape[1:]:
            continue
        saved = saved[np.arange(shape[0]) % len(saved)]  # the plants may differ in number
        if isinstance(arrays, tuple):
            for index, array in enumerate(arrays):
                array[:] = saved.take(index, _STACKING_AXES.get(name, -1))
        else:
            arrays[:] = saved
