"""A workspace's learned state, as the tensors of a model file. docs/formats.md lists them."""

from collections.abc import Mapping

import numpy as np

from safegym_cbf.learning.model_file import SavedModel, damaged
from safegym_cbf.safety.calibration_limits import (
    STACKING_AXES,
    fault_in,
    fault_in_numbers,
    fault_in_queue,
)
from safegym_cbf.safety.method import Method
from safegym_cbf.safety.workspace import Workspace

Learned = Mapping[str, np.ndarray | tuple[np.ndarray, ...]]
_FIRST_GAIN = 5  # its place in the context


def _context(workspace: Workspace, method: Method) -> np.ndarray:
    """What a calibration is valid for: the parts, period, gains and actuator grid."""
    parts = [
        part is not None
        for part in (method.learner, method.observer, method.actuator, method.margin)
    ]
    gains = workspace.constraints.gains.ravel()
    return np.r_[parts, workspace.dt, gains, workspace.identifier.candidates()]


def first_gain_of(model: SavedModel) -> float | None:
    """The first class-K gain that a model's calibration was learned under [1/s], if it has one."""
    context = np.ravel(model.state.get("context", ()))
    return float(context[_FIRST_GAIN]) if context.size > _FIRST_GAIN else None


def _stacked(name: str, arrays: np.ndarray | tuple[np.ndarray, ...]) -> np.ndarray:
    return np.stack(arrays, STACKING_AXES.get(name, -1)) if isinstance(arrays, tuple) else arrays


def export_calibration(
    workspace: Workspace, method: Method, learned: Learned
) -> dict[str, np.ndarray]:
    """The arrays in `learned`, the training data, and what they are valid for.

    What a wild run has spoilt is left out, so that the file opens and that part starts afresh.
    """
    tensors = {name: _stacked(name, arrays) for name, arrays in learned.items()}
    sound = {
        name: tensor
        for name, tensor in tensors.items()
        if not (tensor.size and fault_in(workspace, name, tensor, tensor.shape))
    }
    table = workspace.queue.as_table()
    queue = table[np.isfinite(table).all(axis=1)]
    return sound | {"queue": queue, "context": _context(workspace, method)}


def fits(workspace: Workspace, method: Method, tensors: dict[str, np.ndarray]) -> bool:
    """Whether a stored calibration was learned under the workspace's settings."""
    return np.array_equal(tensors.get("context", ()), _context(workspace, method))


def restore_calibration(
    workspace: Workspace, method: Method, learned: Learned, model: SavedModel
) -> None:
    """Take over the training data, and the rest if it was learned under the same settings."""
    tensors = model.state
    if fault := fault_in_numbers(tensors):
        raise damaged(model.source, fault)
    if "queue" in tensors:
        if fault := fault_in_queue(workspace, tensors["queue"]):
            raise damaged(model.source, fault)
        workspace.queue.refill(tensors["queue"])
    if not fits(workspace, method, tensors):
        return
    for name, arrays in learned.items():
        saved, shape = tensors.get(name), _stacked(name, arrays).shape
        if saved is None:
            continue
        if fault := fault_in(workspace, name, saved, shape):
            raise damaged(model.source, fault)
        if saved.shape[1:] != shape[1:]:  # it is for other barriers
            continue
        saved = saved[np.arange(shape[0]) % len(saved)]  # the plants may differ in number
        if isinstance(arrays, tuple):
            for index, array in enumerate(arrays):
                array[:] = saved.take(index, STACKING_AXES.get(name, -1))
        else:
            arrays[:] = saved
