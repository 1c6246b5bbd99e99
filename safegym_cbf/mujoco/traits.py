"""What a planner needs to know of a robot. States are numbered as in (qpos, qvel, act)."""

import mujoco
import numpy as np
import sympy

from safegym_cbf.mujoco import anatomy, copies
from safegym_cbf.mujoco.quantities import n_states
from safegym_cbf.symbolic.symbols import state_symbol

_MOST_LOOSE_STATES = 40  # three free bodies; a step's cost grows with the square of the states
_STOPPING_TURN = 1.0  # rad


def choose_states(model: mujoco.MjModel, is_read: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each state, whether it is the robot's own, and whether it is a loose object's.

    A tree is the robot's if a motor drives it or a barrier reads it, and all are if any are tied.
    Those that it can touch are loose objects, if they are few. The rest are left out.
    """
    trees = anatomy.tree_of_state(model)
    is_needed = (
        is_read | (trees < 0) | bool(model.neq or model.ntendon or model.npair or model.nflex)
    )
    is_needed[model.nq : model.nq + model.nv] |= anatomy.drives(model).any(axis=0)
    is_loose = np.isin(trees, anatomy.touchable_trees(model, trees[is_needed])) & (trees >= 0)
    return np.isin(trees, trees[is_needed]), is_loose & (is_loose.sum() <= _MOST_LOOSE_STATES)


def is_fully_actuated(model: mujoco.MjModel, is_own: np.ndarray) -> bool:
    """Whether plain motors drive each of the robot's own degrees of freedom."""
    driven = anatomy.drives(model)[:, is_own[model.nq : model.nq + model.nv]]
    has_enough = driven.any(axis=0).all() and len(driven) >= driven.shape[1]
    return bool(has_enough and copies.is_plain_motor(model).all())


def lives_on_contacts(model: mujoco.MjModel) -> bool:
    """Whether a tree with motors has a root that none of them moves, and can touch the world."""
    is_driven, trees = anatomy.drives(model).any(axis=0), model.dof_treeid
    is_root = model.body_weldid[model.body_parentid[model.dof_bodyid]] == 0
    floating = np.intersect1d(
        trees[is_driven], trees[is_root & ~is_driven & ~anatomy.is_angular(model)]
    )
    touched = anatomy.touchable_trees(model, floating)
    return bool(floating.size and (touched.size or model.npair))


def homes(model: mujoco.MjModel) -> np.ndarray:
    """At rest: in each keyframe, with each joint in the middle of its range, and at qpos0."""
    middle, is_ranged = model.qpos0.copy(), anatomy.is_scalar(model) & (model.jnt_limited != 0)
    if (model.jnt_range[is_ranged] == model.qpos0[model.jnt_qposadr[is_ranged], None]).any():
        middle[model.jnt_qposadr[is_ranged]] = model.jnt_range[is_ranged].mean(axis=1)
    poses = np.vstack([model.key_qpos, middle, model.qpos0])
    return np.c_[poses, np.zeros((len(poses), model.nv + model.na))]


def stops(model: mujoco.MjModel) -> np.ndarray:
    """Each state's mechanical limits, which are infinite if it has none (2, state) [x]."""
    stops = np.outer([-np.inf, np.inf], np.ones(n_states(model)))
    off = int(mujoco.mjtDisableBit.mjDSBL_LIMIT) | int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    if not model.opt.disableflags & off:
        is_ranged = anatomy.is_scalar(model) & (model.jnt_limited != 0)
        stops[:, model.jnt_qposadr[is_ranged]] = model.jnt_range[is_ranged].T
    return stops


def spin_limits(model: mujoco.MjModel, kept: np.ndarray, bounds: np.ndarray) -> list[sympy.Expr]:
    """A flying body spins no faster than its motors can stop within a radian: 1 − Σ ωᵢ² / 2αᵢ ≥ 0.

    From a faster spin about its weak axis, a plan to rest is long, and is soon lost.
    """
    half_ranges = np.ptp(bounds.astype(float), axis=0) / 2
    sensitivity = half_ranges.clip(max=copies.LARGEST) @ np.abs(anatomy.accelerations(model))
    limits = []
    for first in model.jnt_dofadr[model.jnt_type == anatomy.FREE] + 3:
        if (
            anatomy.drives(model)[:, first : first + 3].any(axis=0).all()
            and sensitivity[first : first + 3].all()
        ):
            spins = map(state_symbol, np.searchsorted(kept, model.nq + first + np.arange(3)))
            turns = (
                spin**2 / (2 * most) for spin, most in zip(spins, sensitivity[first:], strict=False)
            )
            limits.append(_STOPPING_TURN - sum(turns))
    return limits
