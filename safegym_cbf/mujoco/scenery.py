"""The scenery: all that is outside the state, and that barriers measure or that is a switch.

It is followed, since a barrier on a stale wall means nothing. Masses, gears, friction and forces
are not scenery. A change of those is an error of the model, which the filter must measure.
"""

import hashlib
from typing import Any, NamedTuple

import mujoco
import numpy as np

from safegym_cbf.estimation.obstacle_motion import LONGEST_INTERVAL

#: what a barrier can be told the motion of
MOVABLE = ("body_pos", "body_quat", "geom_pos", "geom_size", "site_pos")
_GEOMETRY = (
    *(*MOVABLE, "geom_quat", "geom_sameframe", "geom_dataid", "geom_rbound", "geom_aabb"),
    *("geom_margin", "geom_gap", "site_quat", "site_sameframe", "jnt_pos", "jnt_axis"),
    *("hfield_size", "eq_data", "eq_active0", "tendon_range", "tendon_limited"),
)
_BULKY = ("hfield_data", "bvh_aabb")  # compared only when an episode begins, as the parts are
# The constraints and the states that are planned for are derived from these.
_SWITCHES = (
    *("jnt_range", "jnt_limited", "qpos0", "geom_type", "geom_contype", "geom_conaffinity"),
    *("body_contype", "body_conaffinity", "actuator_group"),
)
_FLAGS = ("disableflags", "enableflags", "disableactuator")
_PARTS = (
    *("body_parentid", "body_mocapid", "geom_bodyid", "site_bodyid", "jnt_bodyid", "jnt_type"),
    *("actuator_trntype", "actuator_trnid", "actuator_actnum", "eq_type", "eq_obj1id", "eq_obj2id"),
    *("pair_signature", "exclude_signature", "wrap_objid", "mesh_vert", "hfield_nrow"),
)
_IN_DATA = ("mocap_pos", "mocap_quat", "eq_active")
_PATIENCE = 1.5  # intervals with no change, after which a number has stopped


class Scenery(NamedTuple):
    """As arrays of a model. Mocap poses and active equalities stand in for their defaults."""

    geometry: dict[str, np.ndarray]
    switches: dict[str, np.ndarray]
    flags: tuple[int, ...]
    parts: bytes  # equal for two models whose arrays mean the same things
    key: bytes  # equal for equal sceneries

    def has_switches_of(self, other: "Scenery") -> bool:
        """Whether the two differ in their geometry alone."""
        return (self.parts, self.flags) == (other.parts, other.flags) and all(
            np.array_equal(array, other.switches[name]) for name, array in self.switches.items()
        )

    def write_geometry(self, model: mujoco.MjModel, *datas: mujoco.MjData) -> None:
        """Into a model with the same parts, and its data."""
        for name, array in self.geometry.items():
            getattr(model, name)[:] = array
        bodies = mocap_bodies(model)
        for data in datas:
            data.mocap_pos, data.mocap_quat = model.body_pos[bodies], model.body_quat[bodies]
            data.eq_active = model.eq_active0

    def write(self, model: mujoco.MjModel) -> None:
        """All of it, into a model with the same parts."""
        self.write_geometry(model)
        for name, array in self.switches.items():
            getattr(model, name)[:] = array
        for name, flags in zip(_FLAGS, self.flags, strict=True):
            setattr(model.opt, name, flags)


def mocap_bodies(model: mujoco.MjModel) -> np.ndarray:
    """In the order of the data's mocap arrays."""
    return np.flatnonzero(model.body_mocapid >= 0)


def _digest(*contents: Any) -> bytes:
    return hashlib.blake2b(b"|".join(contents), digest_size=16).digest()


class SceneryWatch:
    """Notices when a simulator's scenery has changed, or its model has been built anew."""

    def __init__(self) -> None:
        self._model = self._data = None
        self._last: tuple[Any, ...] = ()

    def _attach(self, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        self._model, self._data, self._options = model, data, model.opt
        self._views = [getattr(model, name) for name in (*_GEOMETRY, *_SWITCHES)]
        self._views += [getattr(data, name) for name in _IN_DATA]
        self._parts = _digest(model.names, *(getattr(model, name) for name in _PARTS))
        self._bulky = {name: getattr(model, name).copy() for name in _BULKY}
        self._bulk_key = _digest(self._parts, *self._bulky.values())

    def news(self, model: mujoco.MjModel, data: mujoco.MjData, is_start: bool) -> Scenery | None:
        """The scenery, unless it is the one that was returned last."""
        if is_start or model is not self._model or data is not self._data:
            self._attach(model, data)
        flags = tuple(getattr(self._options, name) for name in _FLAGS)
        content = b"".join(self._views), flags, self._bulk_key
        if content == self._last:
            return None
        self._last, bodies = content, mocap_bodies(model)
        geometry = {name: getattr(model, name).copy() for name in _GEOMETRY} | self._bulky
        geometry["body_pos"][bodies], geometry["body_quat"][bodies] = (
            data.mocap_pos,
            data.mocap_quat,
        )
        geometry["eq_active0"][:] = data.eq_active
        switches = {name: getattr(model, name).copy() for name in _SWITCHES}
        key = _digest(content[0], repr(flags).encode(), self._bulk_key)
        return Scenery(geometry, switches, flags, self._parts, key)

    def __reduce__(self) -> tuple[type, tuple[()]]:  # a copy of a view would see nothing change
        return SceneryWatch, ()


def scenery_of(model: mujoco.MjModel) -> Scenery:
    """A model's own, as after a reset."""
    scenery = SceneryWatch().news(model, mujoco.MjData(model), True)
    assert scenery is not None
    return scenery


class Steps(NamedTuple):
    """How each number of an array changes, if it does so steadily. Times count in control steps."""

    change: np.ndarray  # the last one
    size: np.ndarray  # of those that are expected; zero if none is
    interval: np.ndarray  # between the last two
    age: np.ndarray  # of the last


class MovingScenery:
    """One plant's scenery, with the motion that barriers extrapolate.

    A number that has changed twice in one direction is expected to go on, at that interval and by
    the smaller of the two changes (minmod). So a slow tracker is followed, and a jump is no motion.

    Attributes:
        motion: of the `MOVABLE` arrays that have any.
    """

    def __init__(self, scenery: Scenery) -> None:
        self.scenery = scenery
        self.restart()

    def restart(self) -> None:
        """Begin an episode, with all at rest."""
        self._at_last_step = self.scenery
        self._records: dict[str, Steps] = {}
        self.motion: dict[str, Steps] = {}

    @property
    def key(self) -> bytes:
        """Equal for two that a simulation could not tell apart."""
        arrays = (array.tobytes() for steps in self.motion.values() for array in steps)
        return self.scenery.key + b"".join(arrays)

    def note_step(self) -> None:
        """Say that the present scenery is one step after the one of the last call."""
        now, before, records = self.scenery, self._at_last_step, self._records
        self.restart()
        for name in MOVABLE if (now is not before or records) and now.parts == before.parts else ():
            change = now.geometry[name] - before.geometry[name]
            if name in records or change.any():
                steps = _advanced(records.get(name, Steps(*[0 * change] * 4)), change)
                if name == "geom_size":  # which must stay positive
                    steps = steps._replace(size=steps.size.clip(min=0))
                self._records |= {name: steps} if steps.change.any() else {}
                self.motion |= {name: steps} if steps.size.any() else {}


def _advanced(last: Steps, change: np.ndarray) -> Steps:
    age, is_new = last.age + 1, change != 0
    smaller = np.clip(change, np.minimum(last.change, 0), np.maximum(last.change, 0))
    return Steps(
        change=np.where(is_new, change, last.change * (age < LONGEST_INTERVAL)),
        size=np.where(is_new, smaller, last.size * (age <= _PATIENCE * last.interval)),
        interval=np.where(is_new, age, last.interval),
        age=np.where(is_new, 0, age),
    )
