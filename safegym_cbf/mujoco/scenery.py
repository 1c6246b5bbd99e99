"""The scenery: all that is outside the state, and that barriers measure or that is a switch.

It is followed, since a barrier on a stale wall means nothing. Masses, gears, friction and forces
are not scenery. A change of those is an error of the model, which the filter must measure.
"""

import hashlib
from typing import Any, NamedTuple

import mujoco
import numpy as np

#: what a barrier can be told the rate of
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


class MovingScenery:
    """One plant's scenery, with the rates at which barriers extrapolate it.

    A number's rate is the smaller of its last two changes, or zero if their signs differ (minmod).
    So a jump is no motion.

    Attributes:
        rates: of the `MOVABLE` arrays that have any [1/s times their units].
        key: equal for two that a simulation could not tell apart.
    """

    def __init__(self, scenery: Scenery) -> None:
        self.scenery = self._at_last_step = scenery
        self.restart()

    def restart(self) -> None:
        """Begin an episode, with all at rest."""
        self._at_last_step = self.scenery
        self._changes: dict[str, np.ndarray] = {}
        self.rates: dict[str, np.ndarray] = {}

    @property
    def key(self) -> bytes:
        """See the class."""
        return (
            b"".join([self.scenery.key, *(rate.tobytes() for rate in self.rates.values())])
            if self.rates
            else self.scenery.key
        )

    def note_step(self, dt: float) -> None:
        """Say that the present scenery is `dt` seconds after the one of the last call."""
        now, before, earlier = self.scenery, self._at_last_step, self._changes
        self.restart()
        for name in MOVABLE if now is not before and now.parts == before.parts else ():
            change = self._changes[name] = now.geometry[name] - before.geometry[name]
            other = earlier.get(name, 0.0)
            rate = np.clip(change, np.minimum(other, 0), np.maximum(other, 0)) / dt
            rate = np.maximum(rate, 0) if name == "geom_size" else rate  # which must stay positive
            if rate.any():
                self.rates[name] = rate
