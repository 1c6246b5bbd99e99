"""A workspace's learned state, as the tensors of a model file. docs/formats.md lists them."""

from collections.abc import Mapping

import numpy as np

from safegym_cbf.learning.knode import KNODE
from safegym_cbf.rounding import is_same_but_for_rounding
from safegym_cbf.safety.model_files.calibration_limits import (
    STACKING_AXES,
    fault_in,
    fault_in_numbers,
    fault_in_queue,
)
from safegym_cbf.safety.model_files.format import SavedModel, damaged
from safegym_cbf.safety.model_files.migration import fault_in_version_1, migrated
from safegym_cbf.safety.shared.method import Method
from safegym_cbf.safety.shared.workspace import Workspace

Learned = Mapping[str, np.ndarray | tuple[np.ndarray, ...]]
_FIRST_GAIN = 5  # its place in the context
NO_SUCH_PART = "this filter has no such part"
_PER_TERM = ("coefficients", "covariance")
_GAINS = "other barriers or gains"
# What a filter starts with, and which so says nothing unless the tensor beside it does.
_EVIDENCE = {
    "timing": "actuator_evidence",
    "margin_steps": "margin",
    "coefficients": "noise_samples",
    "covariance": "noise_samples",
    "servo_doubt": "servo_samples",
    "servo_covariance": "servo_samples",
}


def _settings(workspace: Workspace, method: Method) -> dict[str, np.ndarray]:
    """What a calibration is valid for, in the order of a file's context."""
    parts = (method.learner, method.observer, method.actuator, method.margin)
    return {
        "another method": np.array([part is not None for part in parts], float),
        "another dt": np.array([workspace.dt]),
        _GAINS: workspace.constraints.gains.ravel(),
        "other barriers, gains, lag or delay": workspace.identifier.grid,
    }


def mismatch(workspace: Workspace, method: Method, tensors: Mapping[str, np.ndarray]) -> str | None:
    """In what a stored calibration's settings differ from the workspace's, if they do."""
    rest, settings = np.ravel(tensors.get("context", ())), _settings(workspace, method)
    if workspace.constraints.chains_address == 0:  # a look-ahead learns nothing for each constraint
        others = sum(own.size for own in settings.values()) - settings[_GAINS].size
        settings[_GAINS] = rest[_FIRST_GAIN:][: max(rest.size - others, 0)]
    for difference, own in settings.items():
        stored, rest = np.split(rest, [own.size])
        if not is_same_but_for_rounding(stored, own):
            return difference
    return "other barriers, gains, lag or delay" if rest.size else None


def first_gain_of(model: SavedModel) -> float | None:
    """The first class-K gain that a model's calibration was learned under [1/s], if it has one."""
    context = np.ravel(model.state.get("context", ()))
    return float(context[_FIRST_GAIN]) if context.size > _FIRST_GAIN else None


def has_identified_delay(model: SavedModel) -> bool:
    """Whether its calibration weighed several delays."""
    shape = np.shape(model.state.get("actuator_evidence", ()))
    return len(shape) > 2 and shape[2] > 1


def given_gain_of(model: SavedModel) -> float | None:
    """The actuator's gain, if its calibration was told that as well as the lag and the delay."""
    context = np.ravel(model.state.get("context", ()))  # it then ends with those three
    return None if has_identified_delay(model) or context.size < 3 else float(context[-3]) or None


def _stacked(name: str, arrays: np.ndarray | tuple[np.ndarray, ...]) -> np.ndarray:
    return np.stack(arrays, STACKING_AXES.get(name, -1)) if isinstance(arrays, tuple) else arrays


def export_calibration(
    workspace: Workspace, method: Method, learned: Learned, loaded: SavedModel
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
    context = np.concatenate(list(_settings(workspace, method).values()))
    if is_same_but_for_rounding(stored := loaded.state.get("context", context), context):
        context = stored  # so that loading and saving changes no bit
    return sound | {"context": context} | ({"queue": queue} if workspace.queue.capacity else {})


def _holds_something(tensors: Mapping[str, np.ndarray], name: str) -> bool:
    return name != "context" and bool(tensors.get(_EVIDENCE.get(name, name), tensors[name]).any())


def restore_calibration(
    workspace: Workspace, method: Method, learned: Learned, model: SavedModel
) -> dict[str, str]:
    """Take over the training data, and the rest if it was learned under the same settings.

    Returns why each tensor that holds something goes unused.
    """
    tensors = model.state
    if model.version == 1:
        if fault := fault_in_version_1(tensors, workspace):
            raise damaged(model.source, fault)
        tensors = migrated(tensors, workspace)
    if fault := fault_in_numbers(tensors):
        raise damaged(model.source, fault)
    difference = mismatch(workspace, method, tensors)
    reason = f"learned with {difference}" if difference else NO_SUCH_PART
    unused = {name: reason for name in tensors if _holds_something(tensors, name)}
    if "queue" in tensors:
        if fault := fault_in_queue(workspace, tensors["queue"]):
            raise damaged(model.source, fault)
        workspace.queue.refill(tensors["queue"])
        if isinstance(method.learner, KNODE) and not method.learner.frozen:
            unused.pop("queue", None)
    for name, arrays in () if difference else learned.items():
        saved, shape = tensors.get(name), _stacked(name, arrays).shape
        if saved is None:
            continue
        if fault := fault_in(workspace, name, saved, shape):
            raise damaged(model.source, fault)
        if name in _PER_TERM and model.fitted and saved.shape[2] != model.fitted.terms:
            raise damaged(model.source, f"state.{name} has another number of terms than the units")
        if saved.shape[1:] != shape[1:]:
            unused |= {name: "learned with other barriers or units"} if name in unused else {}
            continue
        saved = saved[np.arange(shape[0]) % len(saved)]  # the plants may differ in number
        if isinstance(arrays, tuple):
            for index, array in enumerate(arrays):
                array[:] = saved.take(index, STACKING_AXES.get(name, -1))
        else:
            arrays[:] = saved
        if name == "margin" and name in unused and not workspace.margin.enabled:
            unused[name] = "a filter that looks ahead measures a margin of its own"
        else:
            unused.pop(name, None)
    return unused
