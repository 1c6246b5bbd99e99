"""What a model's arrays say about its joints, motors and trees. The state is (qpos, qvel, act)."""

from collections.abc import Iterator

import mujoco
import numpy as np

FREE, BALL, SLIDE, HINGE = (
    int(getattr(mujoco.mjtJoint, f"mjJNT_{kind}")) for kind in ("FREE", "BALL", "SLIDE", "HINGE")
)
_POSES = 12  # enough to tell what moves and what never does


def is_scalar(model: mujoco.MjModel) -> np.ndarray:
    """For each joint, whether it is a hinge or a slide."""
    return np.isin(model.jnt_type, (SLIDE, HINGE))


def is_angular(model: mujoco.MjModel) -> np.ndarray:
    """For each degree of freedom, whether it turns."""
    kinds, places = (
        model.jnt_type[model.dof_jntid],
        np.arange(model.nv) - model.jnt_dofadr[model.dof_jntid],
    )
    return (kinds != SLIDE) & ((kinds != FREE) | (places >= 3))


def joint_of_position(model: mujoco.MjModel) -> np.ndarray:
    """The joint that each entry of qpos belongs to."""
    return np.searchsorted(model.jnt_qposadr, np.arange(model.nq), side="right") - 1


def quaternions(model: mujoco.MjModel) -> np.ndarray:
    """Where each one starts in qpos, and its angular velocity in qvel (quaternion, 2)."""
    starts = np.c_[model.jnt_qposadr, model.jnt_dofadr] + 3 * (model.jnt_type == FREE)[:, None]
    return starts[~is_scalar(model)]


def dof_of_position(model: mujoco.MjModel) -> np.ndarray:
    """The entry of qvel that is the rate of each entry of qpos; −1 in a quaternion."""
    joints = joint_of_position(model)
    dofs = model.jnt_dofadr[joints] + np.arange(model.nq) - model.jnt_qposadr[joints]
    dofs[quaternions(model)[:, :1] + np.arange(4)] = -1
    return dofs


def random_poses(model: mujoco.MjModel) -> Iterator[mujoco.MjData]:
    """Seeded poses about qpos0, placed in space."""
    data, rng = mujoco.MjData(model), np.random.default_rng(0)
    for _ in range(_POSES):
        data.qpos[:] = model.qpos0
        mujoco.mj_integratePos(model, data.qpos, rng.uniform(-1, 1, model.nv), 1.0)
        for stage in ("kinematics", "comPos", "tendon", "transmission"):
            getattr(mujoco, f"mj_{stage}")(model, data)
        yield data


def _moments(model: mujoco.MjModel, data: mujoco.MjData) -> np.ndarray:
    moment = np.zeros((model.nu, model.nv))
    layout = data.moment_rownnz, data.moment_rowadr, data.moment_colind
    mujoco.mju_sparse2dense(moment, data.actuator_moment, *layout)
    return moment


def accelerations(model: mujoco.MjModel) -> np.ndarray:
    """That a unit of each input causes at qpos0, once its activation has followed (input, dof)."""
    data, result = mujoco.MjData(model), np.zeros((model.nu, model.nv))
    mujoco.mj_fwdPosition(model, data)
    mujoco.mj_solveM(model, data, result, _moments(model, data) * model.actuator_gainprm[:, :1])
    return result


def moments(model: mujoco.MjModel) -> np.ndarray:
    """The force on each degree of freedom for a unit of each actuator's (pose, input, dof)."""
    return np.array([_moments(model, data) for data in random_poses(model)])


def drives(model: mujoco.MjModel) -> np.ndarray:
    """Whether an input can exert a force on a degree of freedom (input, dof)."""
    sizes = np.abs(moments(model))
    return (sizes > 1e-9 * sizes.max(axis=2, keepdims=True)).any(axis=0)


def driven_joints(model: mujoco.MjModel) -> list[int]:
    """The joints that a motor drives."""
    return np.unique(model.dof_jntid[drives(model).any(axis=0)]).tolist()


def _tendon_joints(model: mujoco.MjModel, tendon: int) -> np.ndarray:
    """For each joint, whether it can change a tendon's length."""
    wraps = slice(model.tendon_adr[tendon], model.tendon_adr[tendon] + model.tendon_num[tendon])
    kinds, items, wrap = model.wrap_type[wraps], model.wrap_objid[wraps], mujoco.mjtWrap
    moved = [carriers(model, b) for b in model.site_bodyid[items[kinds == int(wrap.mjWRAP_SITE)]]]
    own = np.isin(range(model.njnt), items[kinds == int(wrap.mjWRAP_JOINT)])
    return own | np.any([each ^ moved[0] for each in moved], axis=0)


def _tied_joints(model: mujoco.MjModel, equality: int) -> np.ndarray:
    """For each joint, whether an equality constrains it. A weld that is off ties none."""
    kind, eq = model.eq_type[equality], mujoco.mjtEq
    items = [i for i in (model.eq_obj1id[equality], model.eq_obj2id[equality]) if i >= 0]
    if kind == eq.mjEQ_JOINT:
        return np.isin(range(model.njnt), items)
    if kind == eq.mjEQ_TENDON:
        return np.any([_tendon_joints(model, tendon) for tendon in items], axis=0)
    if kind not in (int(eq.mjEQ_CONNECT), int(eq.mjEQ_WELD)) or not model.eq_active0[equality]:
        return np.zeros(model.njnt, bool)
    is_by_site = model.eq_objtype[equality] == mujoco.mjtObj.mjOBJ_SITE
    first, second = model.site_bodyid[items] if is_by_site else items
    return carriers(model, first) ^ carriers(model, second)


def couplings(model: mujoco.MjModel) -> np.ndarray:
    """Whether an input drives a joint, directly or through equalities (input, joint)."""
    is_driven = drives(model) @ (model.dof_jntid[:, None] == np.arange(model.njnt))
    ties = np.array([_tied_joints(model, k) for k in range(model.neq)], bool)
    for _ in ties:
        is_driven |= is_driven @ ties.T @ ties
    return is_driven


def coupled_joints(model: mujoco.MjModel) -> list[int]:
    """The joints that any input drives in that way."""
    return np.flatnonzero(couplings(model).any(axis=0)).tolist()


def lineage(model: mujoco.MjModel, body: int) -> list[int]:
    """A body and those that it is on, but for the world."""
    chain: list[int] = []
    while body:
        chain, body = [*chain, body], model.body_parentid[body]
    return chain


def carriers(model: mujoco.MjModel, body: int) -> np.ndarray:
    """For each joint, whether it moves `body`."""
    return np.isin(model.jnt_bodyid, lineage(model, body))


def joints_between(model: mujoco.MjModel, first: int, second: int) -> np.ndarray:
    """For each joint, whether it moves one of two geoms and not the other."""
    return carriers(model, model.geom_bodyid[first]) ^ carriers(model, model.geom_bodyid[second])


def states_of(model: mujoco.MjModel, joints: np.ndarray, with_speeds: bool) -> np.ndarray:
    """For each state, whether it is the position, or the speed, of a joint that is marked."""
    speeds = joints[model.dof_jntid] & with_speeds
    return np.r_[joints[joint_of_position(model)], speeds, np.zeros(model.na, bool)]


def tree_of_state(model: mujoco.MjModel) -> np.ndarray:
    """The kinematic tree that each position and speed belongs to; −1 for an activation."""
    by_joint = model.dof_treeid[model.jnt_dofadr]
    return np.r_[by_joint[joint_of_position(model)], model.dof_treeid, np.full(model.na, -1)]


def touchable_trees(model: mujoco.MjModel, trees: np.ndarray) -> np.ndarray:
    """The other trees that can collide with any of these; −1 is all that is fixed to the world."""
    owners, kinds, affinities = (
        model.body_treeid[model.geom_bodyid],
        model.geom_contype,
        model.geom_conaffinity,
    )
    is_own = np.isin(owners, trees) & (owners >= 0)
    kind, affinity = (np.bitwise_or.reduce(masks[is_own]) for masks in (kinds, affinities))
    return np.unique(owners[((kinds & affinity | affinities & kind) != 0) & ~is_own])


def may_touch(model: mujoco.MjModel) -> bool:
    """Whether anything but the stops of hinges and slides can constrain the motion."""
    welds = model.body_weldid[model.geom_bodyid]
    masks = np.unique(np.c_[model.geom_contype, model.geom_conaffinity, welds], axis=0)
    collides = (masks[:, :1] & masks[:, 1] != 0) & (masks[:, 2:] != masks[:, 2])
    others = model.npair, model.neq, model.nflex, model.ntendon, model.dof_frictionloss.any()
    return bool(collides.any() or any(others) or model.jnt_limited[~is_scalar(model)].any())


def links_of_geoms(model: mujoco.MjModel) -> np.ndarray:
    """The body that each geom moves with; zero if no joint moves it."""
    return np.where(model.body_treeid >= 0, model.body_weldid, 0)[model.geom_bodyid]
