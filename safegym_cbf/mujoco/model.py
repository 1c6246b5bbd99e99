"""A MuJoCo model as the filter's nominal one."""

import copy
import os
from collections.abc import Sequence
from pathlib import Path

import mujoco
import numpy as np

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import PathLike
from safegym_cbf.model.simulator import Simulation, Simulator
from safegym_cbf.mujoco import anatomy, copies
from safegym_cbf.mujoco.quantities import n_states


def _loaded(source: "PathLike | mujoco.MjModel") -> mujoco.MjModel:
    if isinstance(source, mujoco.MjModel):
        return copy.copy(source)
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(source):  # noqa: PTH113
        raise InvalidInputError(
            f"A MujocoModel needs an MjModel, or the path of an MJCF or URDF file, not {source!r}."
        )
    try:
        if Path(source).suffix == ".mjb":
            return mujoco.MjModel.from_binary_path(os.fspath(source))
        model = mujoco.MjModel.from_xml_path(os.fspath(source))
        return model if model.nu else _with_motors(mujoco.MjSpec.from_file(os.fspath(source)))
    except ValueError as error:
        raise InvalidInputError(f"MuJoCo cannot read {source}: {error}") from error


def _with_motors(spec: mujoco.MjSpec) -> mujoco.MjModel:
    for joint in spec.joints:
        if joint.name and int(joint.type) in (anatomy.HINGE, anatomy.SLIDE):
            spec.add_actuator(target=joint.name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
    return spec.compile()


class MujocoModel(Simulator):
    """A `system=` that MuJoCo simulates, on a copy of the model that is taken now.

    The state is qpos, then qvel, then the actuators' activations if they have any. The action is
    ctrl.

    Args:
        source: the path of an MJCF or URDF file, or an `MjModel`. A file with no actuators, as a
            URDF is, gets a motor on each named hinge and slide, whose input is its force.
        dt: the length of a step [s], which is the model's timestep times the frame skip.
            Default: the filter's.
    """

    def __init__(self, source: "PathLike | mujoco.MjModel", dt: float | None = None) -> None:
        self.model = _loaded(source)
        if not self.model.nu:
            raise InvalidInputError("The model has no actuator, so there is no action to filter.")
        self.dt = dt if dt is None else checks.positive("dt", dt)
        self.n_states, self.n_inputs = n_states(self.model), int(self.model.nu)
        title = bytes(self.model.names).partition(b"\0")[0].decode(errors="replace")
        self.name = f"MujocoModel({title!r})"

    def change(
        self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray, dt: np.ndarray
    ) -> np.ndarray:
        """What MuJoCo makes of a batch of steps; NaN for a state that it would refuse."""
        model, changes = copies.exact(self.model), np.full(x.shape, np.nan)
        data = mujoco.MjData(model)
        for k in np.flatnonzero((np.abs(x) < copies.LARGEST).all(axis=1)).tolist():
            length = dt[min(k, len(dt) - 1)]
            count = max(round(length / self.model.opt.timestep), 1)
            data.qpos, data.qvel, data.act = np.split(x[k], [model.nq, model.nq + model.nv])
            data.ctrl, model.opt.timestep = u[k], length / count
            mujoco.mj_step(model, data, count)
            changes[k] = np.concatenate((data.qpos, data.qvel, data.act)) - x[k]
        return changes

    def kinematic_rows(self) -> np.ndarray:
        """The positions."""
        return np.arange(self.n_states) < self.model.nq

    def periods(self) -> np.ndarray:
        """A turn for each hinge that has no range, and whose angle no force depends on."""
        model, periods = self.model, np.zeros(self.n_states)
        is_sprung = model.actuator_biasprm[:, 1].any() or model.ntendon or model.neq
        turns = (model.jnt_type == anatomy.HINGE) & (model.jnt_stiffness == 0) & (not is_sprung)
        periods[model.jnt_qposadr[turns & (model.jnt_limited == 0)]] = 2 * np.pi
        return periods

    def simulation(self, read: Sequence[int], dt: float, bounds: np.ndarray) -> Simulation:
        """For the certifier."""
        from safegym_cbf.mujoco.simulation import MujocoSimulation  # which loads the kernels

        return MujocoSimulation(self.model, self.name, read, dt, bounds)
