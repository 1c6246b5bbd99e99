"""The default learner's units and its replay memory, as the tensors of a model file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safegym_cbf.estimation.history import SEGMENT
from safegym_cbf.learning.greedy_round import Fitted
from safegym_cbf.learning.segments import Segments
from safegym_cbf.model.residual import NETWORK, TIMING, Units, count_regressors
from safegym_cbf.safety.model_files.arrays import COUNT, NOT_NEGATIVE, POSITIVE, Span, find_fault

_MOST_UNITS = 1000  # in a row; their covariance grows with the square
_NUMBER = Span(-1e150, 1e150)  # so that a product of two is still a number
Layout = dict[str, tuple[tuple[int, ...], Span]]


def _layouts(tensors: Mapping[str, np.ndarray], n: int, m: int) -> dict[str, Layout]:
    """Each tensor's shape and values, in the order of its group's fields."""
    units, segments = (np.size(tensors.get(name, ())) for name in ("units.row", "memory.length"))
    steps, regressors = (segments, SEGMENT), count_regressors(m)
    return {
        "units": {
            "row": ((units,), Span(0, n, is_whole=True)),
            "regressor": ((units,), Span(0, regressors - 1, is_whole=True)),
            "centre": ((units, n), _NUMBER),
            "bias": ((units,), _NUMBER),
            **dict.fromkeys(("slope", "curvature"), ((units, n), _NUMBER)),
            "weight": ((units,), _NUMBER),
            "flat": ((n, regressors), _NUMBER),
        },
        "memory": {
            "length": ((segments,), Span(1, SEGMENT, is_whole=True)),
            **dict.fromkeys(("time", "episode"), ((segments,), COUNT)),
            "dt": ((segments,), POSITIVE),
            "noise": ((segments, n), NOT_NEGATIVE),
            **dict.fromkeys(("midpoint", "residual", "drift"), ((*steps, n), _NUMBER)),
            "input_matrix": ((*steps, n, m), _NUMBER),
            **dict.fromkeys(("acting", "awaited"), ((*steps, m), _NUMBER)),
        },
    }


def _fault_in_order(tensors: Mapping[str, np.ndarray]) -> str | None:
    rows = tensors["units.row"].astype(np.int64)
    if (np.diff(rows) < 0).any() or np.bincount(rows).max(initial=0) > _MOST_UNITS:
        return f"units.row must not fall, nor hold one row more than {_MOST_UNITS:,} times"
    if np.isin(tensors["units.regressor"], (NETWORK, TIMING)).any():
        return "units.regressor holds one that no unit can have"
    return None


def fault_in_units(tensors: Mapping[str, np.ndarray], n: int, m: int) -> str | None:
    """The first fault in the groups `units` and `memory`, either of which may be absent."""
    for group, layout in _layouts(tensors, n, m).items():
        for field, (shape, span) in layout.items():
            if not any(name.startswith(f"{group}.") for name in tensors):
                break
            if (name := f"{group}.{field}") not in tensors:
                return f"{name} is missing"
            if fault := find_fault(name, tensors[name], shape, span):
                return fault
    return _fault_in_order(tensors) if "units.row" in tensors else None


def read_units(
    tensors: Mapping[str, np.ndarray], n: int, m: int
) -> tuple[Fitted | None, Segments | None]:
    """From tensors that have no fault."""
    groups: dict[str, Any] = {
        group: [
            tensors[f"{group}.{field}"].astype(np.int64 if span.is_whole else float)
            for field, (_, span) in layout.items()
            if f"{group}.{field}" in tensors
        ]
        for group, layout in _layouts(tensors, n, m).items()
    }
    units, memory = groups["units"], groups["memory"]
    return Fitted(Units(*units[:-1]), units[-1]) if units else None, Segments(
        *memory
    ) if memory else None


def tensors_of(fitted: Fitted | None, segments: Segments | None) -> dict[str, np.ndarray]:
    """The inverse of `read_units`."""
    units = fitted.units._asdict() | {"flat": fitted.flat} if fitted else {}
    groups = {"units": units, "memory": segments._asdict() if segments else {}}
    return {
        f"{group}.{name}": array for group, own in groups.items() for name, array in own.items()
    }
