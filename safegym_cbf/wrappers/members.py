"""The members of a vector environment, one at a time: their `info`, and their own barriers."""

from collections import Counter
from typing import Any

import numpy as np

from safegym_cbf.barriers.barrier import Barrier
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.simulator import System


def info_of(info: dict[str, Any], row: int) -> dict[str, Any]:
    """One member's `info`, out of a vector environment's arrays and their masks."""
    own = {}
    for key, value in info.items():
        is_mask = str(key).startswith("_") and key[1:] in info
        if is_mask or (f"_{key}" in info and not info[f"_{key}"][row]):
            continue
        if isinstance(value, dict):
            own[key] = info_of(value, row)
        else:
            own[key] = value[row] if isinstance(value, list | tuple) or np.ndim(value) else value
    return own


def common_barriers(defaults: list[dict[str, Any]], system: System) -> list[Barrier] | None:
    """The fewest barriers among which each member's own find a place; None if all have the same."""
    if len(defaults) == 1 or not any("barriers" in own for own in defaults):
        return None
    if not all("barriers" in own for own in defaults):
        raise InvalidInputError("Only some of the environments supply barriers: pass barriers=.")
    common: list[Barrier] = []
    places: Counter[Any] = Counter()
    contents = set()
    for own in defaults:
        forms, needed = [barrier.form(system) for barrier in own["barriers"]], Counter[Any]()
        for barrier, form in zip(own["barriers"], forms, strict=True):
            needed[form] += 1
            common += [barrier] * (needed[form] > places[form])
        places |= needed
        contents.add(
            (*forms, *(barrier.flat_parameters().tobytes() for barrier in own["barriers"]))
        )
    return common if len(contents) > 1 else None
