"""Telling whether a model file was learned for this robot, in any version of MuJoCo."""

import hashlib
import itertools
from collections.abc import Iterator

import mujoco
import numpy as np

from safegym_cbf.rounding import ROUNDING

_DYNAMICS = (
    *("body_parentid", "body_pos", "body_mass", "jnt_type", "jnt_axis", "jnt_pos", "jnt_stiffness"),
    *("dof_armature", "dof_damping", "actuator_trnid", "actuator_gear", "actuator_gainprm"),
)
_MOST_ROUNDINGS = 4096  # that are tried; those that change the fewest numbers come first


def _numbers(model: mujoco.MjModel, with_scenery: bool) -> list[float]:
    arrays = {name: getattr(model, name) for name in _DYNAMICS}
    arrays["body_inertia"] = np.sort(model.body_inertia)  # which principal axis is first may vary
    if not with_scenery:
        moves = model.body_treeid >= 0
        arrays |= {name: arrays[name][moves] for name in ("body_pos", "body_mass", "body_inertia")}
        places = np.cumsum(moves) * moves
        arrays["body_parentid"] = places[model.body_parentid[moves]]
    return [
        x for array in (model.opt.gravity, *arrays.values()) for x in array.flat if abs(x) > 1e-12
    ]


def _hash(digits: list[str]) -> str:
    return hashlib.sha256(" ".join(digits).encode()).hexdigest()[:16]


def _roundings(numbers: list[float]) -> Iterator[list[str]]:
    """The numbers to four digits; then with those on a tie rounded the other way."""
    digits = [f"{number:.4g}" for number in numbers]
    ties = [
        (place, other)
        for place, number in enumerate(numbers)
        for other in (f"{number * (1 - ROUNDING):.4g}", f"{number * (1 + ROUNDING):.4g}")
        if other != digits[place]
    ]
    for count in range(len(ties) + 1):
        for changes in map(dict, itertools.combinations(ties, count)):
            yield [changes.get(place, own) for place, own in enumerate(digits)]


class Fingerprint:
    """A hash of the main dynamics. Bodies that never move are left out, so walls may differ."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self._numbers = _numbers(model, with_scenery=False), _numbers(model, with_scenery=True)

    def __str__(self) -> str:
        return _hash(next(_roundings(self._numbers[0])))

    def __iter__(self) -> Iterator[str]:
        """Each hash that a file for this model may hold. That of version 0.2 took in all bodies."""
        for numbers in self._numbers:
            yield from map(_hash, itertools.islice(_roundings(numbers), _MOST_ROUNDINGS))
