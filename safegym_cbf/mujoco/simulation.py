"""One certifier's simulation of a MuJoCo robot: the trees that matter, compiled."""

import ctypes
from collections.abc import Sequence
from typing import Any

import mujoco
import numpy as np
import sympy

from safegym_cbf.compiled.packing import pack
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.dynamics import Native, Simulated
from safegym_cbf.model.simulator import Simulation
from safegym_cbf.model.symbolic import state_symbol
from safegym_cbf.mujoco import anatomy, copies
from safegym_cbf.mujoco.entry_points import addresses
from safegym_cbf.mujoco.gauge import allocate_gauge
from safegym_cbf.mujoco.physics import allocate_physics, layout_of
from safegym_cbf.mujoco.quantities import Quantity, n_states

_MOST_LOOSE_STATES = 40  # three free bodies; a step's cost grows with the square of the states
_STOPPING_TURN = 1.0  # rad
_POINTER, _WHOLE = ctypes.c_void_p, ctypes.c_int64
_EXTEND = ctypes.CFUNCTYPE(None, _POINTER, _POINTER, _WHOLE, _WHOLE, _WHOLE, _POINTER)


def _homes(model: mujoco.MjModel) -> np.ndarray:
    """At rest: in each keyframe, with each joint in the middle of its range, and at qpos0."""
    middle, is_ranged = model.qpos0.copy(), anatomy.is_scalar(model) & (model.jnt_limited != 0)
    if (model.jnt_range[is_ranged] == model.qpos0[model.jnt_qposadr[is_ranged], None]).any():
        middle[model.jnt_qposadr[is_ranged]] = model.jnt_range[is_ranged].mean(axis=1)
    poses = np.vstack([model.key_qpos, middle, model.qpos0])
    return np.c_[poses, np.zeros((len(poses), model.nv + model.na))]


def _stops(model: mujoco.MjModel) -> np.ndarray:
    stops = np.outer([-np.inf, np.inf], np.ones(n_states(model)))
    off = int(mujoco.mjtDisableBit.mjDSBL_LIMIT) | int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    if not model.opt.disableflags & off:
        is_ranged = anatomy.is_scalar(model) & (model.jnt_limited != 0)
        stops[:, model.jnt_qposadr[is_ranged]] = model.jnt_range[is_ranged].T
    return stops


def _spin_limits(model: mujoco.MjModel, kept: np.ndarray, bounds: np.ndarray) -> list[sympy.Expr]:
    """A flying body spins no faster than its motors can stop within a radian: 1 − Σ ωᵢ² / 2αᵢ ≥ 0.

    From a faster spin about its weak axis, a plan to rest is long, and is soon lost.
    """
    half_ranges = np.ptp(bounds.astype(float), axis=0) / 2
    reach = half_ranges.clip(max=copies.LARGEST) @ np.abs(anatomy.accelerations(model))
    limits = []
    for first in model.jnt_dofadr[model.jnt_type == anatomy.FREE] + 3:
        if (
            anatomy.drives(model)[:, first : first + 3].any(axis=0).all()
            and reach[first : first + 3].all()
        ):
            spins = map(state_symbol, np.searchsorted(kept, model.nq + first + np.arange(3)))
            turns = (spin**2 / (2 * most) for spin, most in zip(spins, reach[first:], strict=False))
            limits.append(_STOPPING_TURN - sum(turns))
    return limits


class MujocoSimulation(Simulation):
    """Leaves out each tree that no motor drives, no barrier reads and nothing is tied to.

    Those that the robot can touch stay as loose objects, if they are few.
    """

    def __init__(
        self, model: mujoco.MjModel, name: str, read: Sequence[int], dt: float, bounds: np.ndarray
    ) -> None:
        if (
            getattr(model, "nactuator", model.nu) != model.nu
            or getattr(model, "nout", model.nu) != model.nu
        ):
            raise InvalidInputError(
                f"{name} has an actuator with several inputs or outputs. Give each its own."
            )
        size, trees = n_states(model), anatomy.tree_of_state(model)
        numbers = [number for number in read if number >= size]
        self._quantities = [Quantity.numbered(model, number) for number in numbers]
        reads = np.array([q.reads(model) for q in self._quantities], bool).reshape(-1, size)
        drives = anatomy.drives(model)
        is_needed = reads.any(axis=0) | np.isin(np.arange(size), read) | (trees < 0)
        is_needed |= bool(model.neq or model.ntendon or model.npair or model.nflex)
        is_needed[model.nq : model.nq + model.nv] |= drives.any(axis=0)
        is_loose = np.isin(trees, anatomy.touchable_trees(model, trees[is_needed]))
        is_loose &= is_loose.sum() <= _MOST_LOOSE_STATES
        kept = np.flatnonzero(np.isin(trees, trees[is_needed]) | is_loose)
        self.is_loose = is_loose[kept]
        self._model, self._dt = copies.without(model, np.setdiff1d(trees, trees[kept])), dt
        self._layout, self._trees = layout_of(model, kept), trees[kept]
        self._drives = drives[:, self._layout.dofs]
        self.n_states, self.n_inputs = len(kept), int(model.nu)
        joints = np.unique(model.dof_jntid[self._layout.dofs]).tolist()
        self.name = name if len(kept) == size else f"{name} with its joints {joints}"
        self.equations = f"MuJoCo {copies.fingerprint(model)}, joints {joints}"
        self.variables = np.r_[kept, np.array(numbers, int)]
        self.reads = np.vstack([np.eye(len(kept), dtype=bool), reads[:, kept]])
        is_quick = self.reads[:, len(self._layout.positions) :].any(axis=1)
        self.degrees = tuple(np.where(is_quick, 1, 2 * self.reads.any(axis=1)).tolist())
        self.bounds = copies.useful_bounds(model, bounds)
        self.stops, self.homes = _stops(model).take(kept, axis=1), _homes(model).take(kept, axis=1)
        is_own = ~self.is_loose[len(self._layout.positions) :][: len(self._layout.dofs)]
        is_each_driven = self._drives[:, is_own].any(axis=0).all()
        is_plain = copies.is_plain_motor(model).all()
        self.is_fully_actuated = bool(is_each_driven and model.nu >= is_own.sum() and is_plain)
        self.envelope = _spin_limits(model, kept, self.bounds)
        self.quaternions = self._layout.quaternions[:, 0].tolist()
        self._link()

    def _link(self) -> None:
        exact = copies.exact(self._model)
        models = exact, copies.coarse(self._model), exact
        self._worlds = stepped, coarse, posed = [mujoco.MjData(model) for model in models]
        bounds = self.bounds.astype(float)
        self._physics = allocate_physics(
            stepped,
            coarse,
            self._layout,
            self.stops,
            self.is_loose,
            bounds,
            self._dt,
            not self.is_fully_actuated,
        )
        self._gauge = allocate_gauge(posed, self._layout, self.n_states, self._quantities)
        self._packed = pack(self._physics), pack(self._gauge)

    def dependencies(self) -> np.ndarray:
        """Within a tree everything is coupled, and so are trees that may touch or be tied.

        A loose object is not counted, so that no plan must bring it to rest.
        """
        trees = self._trees
        is_coupled = (trees[:, None] == trees) | (trees[:, None] < 0) | (trees < 0)
        is_felt = ~self.is_loose & bool(self._physics.may_touch)
        return np.where(self.is_loose, trees[:, None] == trees, is_coupled | is_felt)

    def idle_inputs(self, states: np.ndarray) -> np.ndarray:
        """For each input, whether it acts on none of the states that are marked."""
        speeds = states[len(self._layout.positions) :][: len(self._layout.dofs)]
        return np.asarray(~self._drives[:, speeds].any(axis=1) & (not self._physics.may_touch))

    def native_rates(self) -> Native:
        """For the certifier."""
        return Native(addresses()[0], self._packed[0].ctypes.data)

    def native_simulator(self) -> Simulated:
        """For the certifier."""
        _, replay, advance, linearise, extend = addresses()
        physics, gauge = (words.ctypes.data for words in self._packed)
        return Simulated(physics, replay, advance, linearise, Native(extend, gauge))

    def extended(self, x: np.ndarray) -> np.ndarray:
        """The variables at one state."""
        state, variables = np.array(x, float), np.full(len(self.variables), np.nan)
        function, span = self.native_simulator().extend, (self.n_states, len(variables))
        _EXTEND(function.address)(
            function.context, state.ctypes.data, *span, 0, variables.ctypes.data
        )
        self._gauge.last_request[:] = 0  # it was about other memory than the certifier's
        return variables

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | dict.fromkeys(("_worlds", "_physics", "_gauge", "_packed"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._link()
