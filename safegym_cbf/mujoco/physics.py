"""All that the compiled simulation works on. x is the kept qpos, the kept qvel, and act."""

from typing import NamedTuple

import mujoco
import numpy as np

from safegym_cbf.compiled.packing import IndexTable, Indices, Matrix, Vector
from safegym_cbf.model.dynamics import NO_SIMULATOR, Dynamics, Native
from safegym_cbf.mujoco import anatomy, copies
from safegym_cbf.mujoco.library import Library, World, library, world_of
from safegym_cbf.mujoco.servos import Servos, allocate_servos


class Layout(NamedTuple):
    """Where the states are in MuJoCo's arrays."""

    positions: Indices  # in qpos (position)
    dofs: Indices  # in qvel (speed)
    rates: Indices  # the state that is its rate; −1 in a quaternion (position)
    quaternions: IndexTable  # the states where each one and its rate begin (quaternion, 2)
    spins: Indices  # the states that are angular speeds
    qpos0: Vector  # where the joints that are left out stay (qpos)


class Stops(NamedTuple):
    """The limits of hinges and slides, and the impulses that hold a step within them."""

    ranges: Matrix  # infinite where there is none (2, state) [x]
    limited: Indices  # the positions that may have one (stop)
    impulses: Vector  # (stop) [N s or N m s]
    responses: Matrix  # M⁻¹ times a unit impulse at each (stop, dof)
    has_response: Indices  # whether that is known at the present pose (stop)


class Physics(NamedTuple):
    """Two worlds, and room to step and to difference them."""

    mj: Library
    exact: World
    coarse: World
    layout: Layout
    stops: Stops
    limited_servos: Servos
    is_loose: Indices  # whether it belongs to a loose object (state)
    period: float  # of the control [s]
    timestep: float  # the model's own [s]
    lead: float  # half of that if its integrator moves qpos by the new speed, or else zero [s]
    is_careful: int  # whether forces that depend on the speeds are taken to second order
    may_touch: int  # whether the constraint solver can have work
    has_steady_forces: int  # whether `forces` is the same at all states
    knows_forces: Indices  # (1)
    secant: Matrix  # the inputs between which g is measured (2, input) [u]
    has_servos: int
    servo_gains: Vector  # of force by input; zero for other actuators (input)
    effective: Vector  # the input, or a servo's force over its slope (input) [u]
    softened_for: Vector  # the step that the coarse world is ready for (1) [s]
    damping: Vector  # (dof)
    own_inertias: Matrix  # the model's dof_armature and dof_M0 (2, dof)
    dof_armature: Vector  # this and the next five are views of the coarse world's
    dof_M0: Vector
    qfrc_smooth: Vector
    qfrc_actuator: Vector
    qfrc_constraint: Vector
    act_dot: Vector
    dynamics: Dynamics  # g at the present pose; f is unused
    forces: Matrix  # of a unit of each input (input, dof)
    accelerations: Matrix  # M⁻¹ times those (input, dof)
    by_dof: Vector  # a push or an impulse (dof)
    force: Vector  # M times that (dof)
    resisted: Vector  # the constraints' mean effect over the last exact step (state) [x/s]
    push: Vector  # the residual with Δg u (state) [x/s]
    start: Vector  # of a part (state) [x]
    middle: Vector  # (state) [x]
    end: Vector  # (state) [x]
    nudged: Vector  # a start or a middle (state) [x]
    nudged_input: Vector  # (input) [u]
    nudged_push: Vector  # (state) [x/s]
    moved: Vector  # where those lead (state) [x]
    by_middle: Matrix  # ∂end/∂middle, transposed (state, state)
    by_start: Matrix  # ∂end/∂(start, input) of one part, transposed (state + input, state)
    chained: Matrix  # the same for several (state + input, state)


def layout_of(model: mujoco.MjModel, kept: np.ndarray) -> Layout:
    """For the states of (qpos, qvel, act) that are `kept`."""
    positions = kept[kept < model.nq]
    dofs = kept[(kept >= model.nq) & (kept < model.nq + model.nv)] - model.nq
    rates = anatomy.dof_of_position(model)[positions]
    turning = anatomy.quaternions(model)
    turning = turning[np.isin(turning[:, 0], positions)] + np.array([0, model.nq])
    return Layout(
        positions=positions,
        dofs=dofs,
        rates=np.where(rates < 0, -1, np.searchsorted(kept, model.nq + rates)),
        quaternions=np.ascontiguousarray(np.searchsorted(kept, turning)),
        spins=len(positions) + np.flatnonzero(anatomy.is_angular(model)[dofs]),
        qpos0=model.qpos0.copy(),
    )


def allocate_physics(
    exact: mujoco.MjData, coarse: mujoco.MjData, layout: Layout, stops: np.ndarray,
    is_loose: np.ndarray, bounds: np.ndarray, dt: float, is_careful: bool,
) -> Physics:  # fmt: skip
    """Valid for as long as the two worlds live. `stops` is shared."""
    model, n, m = coarse.model, stops.shape[1], coarse.model.nu
    limited, timestep = np.flatnonzero(np.isfinite(stops).any(axis=0)), exact.model.opt.timestep
    around_zero = np.clip(0.0, *bounds) + np.c_[[-1.0, 1.0]]
    secant = np.where(np.abs(bounds) < copies.LARGEST, bounds, around_zero)
    servo_gains = copies.servo_gains(model, secant)
    is_steady = copies.is_plain_motor(model) & (copies.scalar_joint_of(model) >= 0)
    views = ("qfrc_smooth", "qfrc_actuator", "qfrc_constraint", "act_dot")
    states = ("resisted", "push", "start", "middle", "end", "nudged", "nudged_push", "moved")
    return Physics(
        mj=library(),
        exact=world_of(exact, exact.model),
        coarse=world_of(coarse, model),
        layout=layout,
        stops=Stops(
            stops,
            limited,
            np.zeros(len(limited)),
            np.zeros((len(limited), model.nv)),
            np.zeros(len(limited), np.int64),
        ),
        limited_servos=allocate_servos(model, layout.positions, layout.dofs),
        is_loose=is_loose.astype(np.int64),
        period=dt,
        timestep=timestep,
        lead=0.0 if model.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4 else timestep / 2,
        is_careful=int(is_careful),
        may_touch=int(anatomy.may_touch(model)),
        has_steady_forces=int(is_steady.all() and not model.jnt_actfrclimited.any()),
        knows_forces=np.zeros(1, np.int64),
        secant=secant,
        has_servos=int(servo_gains.any()),
        servo_gains=servo_gains,
        effective=np.zeros(m),
        softened_for=np.zeros(1),
        damping=copies.damping(model),
        own_inertias=np.array([model.dof_armature, model.dof_M0]),
        dof_armature=model.dof_armature,
        dof_M0=model.dof_M0,
        **{name: getattr(coarse, name) for name in views},
        dynamics=Dynamics(Native(0, 0), np.zeros(n), np.zeros((n, m)), NO_SIMULATOR, Native(0, 0)),
        **{name: np.zeros((m, model.nv)) for name in ("forces", "accelerations")},
        **{name: np.zeros(model.nv) for name in ("by_dof", "force")},
        **{name: np.zeros(n) for name in states},
        nudged_input=np.zeros(m),
        by_middle=np.zeros((n, n)),
        by_start=np.zeros((n + m, n)),
        chained=np.zeros((n + m, n)),
    )
