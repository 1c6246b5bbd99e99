"""All the state of the governor that compiled code works on.

A *coordinate* is a servo's position, or after all of those its speed. An *entry* is one
constraint's dependence on one coordinate. A *block* is as many constraints as there are lanes, and
what is read in blocks is padded.
"""

from typing import Any, NamedTuple

import numpy as np
import sympy

from safegym_cbf.barriers.clearances import Clearances, allocate_clearances
from safegym_cbf.barriers.simulated_constraints import SimulatedConstraints
from safegym_cbf.compiled.lanes import LANES, padded
from safegym_cbf.compiled.packing import Indices, Matrix, Vector
from safegym_cbf.estimation.servo_errors import ServoErrors
from safegym_cbf.model.servos import ServoModel, Servos, allocate_servo_model
from safegym_cbf.safety.qp.projection import ProjectionState, allocate_projection
from safegym_cbf.safety.shared.quantile import Quantile
from safegym_cbf.safety.shared.workspace import Workspace
from safegym_cbf.symbolic.symbols import state_symbol, states_in

CAPACITY = 48  # stages of a path
_CUTS_A_SERVO = 6  # rows of the QP, of which only as many as there are servos can be active
OTHER, BOUND, DISTANCE = range(3)  # a constraint may bound one state, or keep geoms apart


class Path(NamedTuple):
    """Where some commands lead if they are then held. Stage 0 is when they begin to act."""

    commands: Vector  # (servo)
    last: Indices  # the stage at rest (1)
    steps: Indices  # from the measurement to each stage (stage)
    changes: Matrix  # since the measurement; a speed is its stage's peak (stage, coordinate)
    h: Matrix  # (stage, constraint) [h]
    slack: Matrix  # h, less its margin and the allowance for the way there (stage, constraint) [h]
    least_slack: Vector  # (constraint) [h]
    safety: Vector  # the least h over those two together, weighed by priority (1)
    is_verified: Indices  # (1)


class Slopes(NamedTuple):
    """The constraints to first order."""

    forms: Indices  # OTHER, BOUND or DISTANCE (constraint)
    starts: Indices  # each one's first entry, and then the end (constraint + 1)
    coordinates: Indices  # (entry)
    values: Vector  # ∂h/∂coordinate (entry)
    origin: Vector  # the changes at which they were taken (coordinate)
    intercepts: Vector  # h there, less the slopes times those (constraint) [h]
    block_starts: Indices  # as `starts` and `coordinates`, for what any constraint of a block reads
    block_coordinates: Indices
    table: Matrix  # the same as `values`, with the zeros (coordinate, constraint)
    by_state: Matrix  # ∂h/∂x (constraint, state)
    sizes: Vector  # which set the differences (state) [x]
    is_curved: int  # whether some h is not linear in the speeds


class Allowances(NamedTuple):
    """For the plant that was loaded last."""

    seen: Vector  # the error that measurements have shown, with headroom (coordinate)
    spread: Vector  # the factor s by which a change may differ from the plan (coordinate)
    shrinkage: Vector  # 1 / s (coordinate)
    limits: Matrix  # that the constraints on single states set (2, coordinate)
    activity: (
        Vector  # of the other servos, at the stage judged last; zero for a position (coordinate)
    )
    couplings: Matrix  # what a unit of that takes from a speed limit (coordinate, constraint) [h]
    weights: Vector  # one more than its rank (constraint)
    margins: Vector  # (constraint) [h]
    paces: Vector  # the user's γ₁ dt; zero where the gains were left out (constraint)
    push: float  # `max_disturbance` [u]


class Governor(NamedTuple):
    """The experience, and room to work for one plant at a time."""

    ws: Workspace
    errors: ServoErrors
    quantile: Quantile  # of each coordinate's error in one step
    model: ServoModel
    barriers: Clearances
    sight: Vector  # as in `Simulation` (1) [m]
    slopes: Slopes
    allowances: Allowances
    kept: Indices  # where each state is among the user's (state)
    width: int  # how many those are
    given: Matrix  # a step's start and end, as measured (2, state) [x]
    is_coasting: Indices  # whether a state is a position that no servo moves (state)
    state: Vector  # as measured, with its speeds estimated if need be (state) [x]
    moved: Vector  # that of one stage (state) [x]
    h: Vector  # at `state` (constraint) [h]
    padded_h: Vector  # the same memory
    start: Matrix  # the motion there (row, servo)
    arrival: Matrix  # and when the next command begins to act (row, servo)
    motion: Matrix  # as it is rolled on (row, servo)
    queue: Matrix  # the latest commands, newest first (age, servo)
    commands: Vector  # of one stage (servo)
    changes: Vector  # and its changes (coordinate)
    deviations: Matrix  # from those, if they are s times larger or smaller (2, coordinate)
    linear: Matrix  # the change of h along a path, to first order (stage, constraint) [h]
    horizon: Indices  # in which the servos settle (1) [steps]
    hold: Path  # under the last command
    trial: Path
    failed: Path  # the last trial, while the next is chosen
    best: Path
    response: Matrix  # of each coordinate to its own servo's command (stage, coordinate)
    largest_response: Vector  # over the stages, with its sign (coordinate)
    probes: Matrix  # room to find that (row, servo)
    box: Matrix  # the commands that keep each servo within its own limits (2, servo)
    by_action: Matrix  # commands = by_action · action + offsets (servo, action)
    offsets: Vector  # (servo)
    desired: Vector  # within its bounds (action)
    action: Vector  # that of `best` (action)
    normal: Vector  # of one cut; before the cuts, room for others (servo)
    bounds: Vector  # the offsets of the QP's rows, which solving may lower in the QP itself (row)
    ranks: Indices  # (row)
    projection: ProjectionState


def _allocate_path(m: int, rows: int) -> Path:
    whole, stages, rows = np.zeros((2, 1), np.int64), CAPACITY + 1, padded(rows)
    return Path(
        commands=np.zeros(m),
        last=whole[0],
        steps=np.zeros(stages, np.int64),
        changes=np.zeros((stages, 2 * m)),
        h=np.zeros((stages, rows)),
        slack=np.zeros((stages, rows)),
        least_slack=np.zeros(rows),
        safety=np.zeros(1),
        is_verified=whole[1],
    )


def _allocate_slopes(constraints: SimulatedConstraints, servos: Servos) -> Slopes:
    system, n = constraints.system, constraints.system.n_states
    rows, coordinates = np.nonzero(constraints.reads() @ (servos.moves != 0).reshape(-1, n).T)
    reads_speeds, forms, is_curved = system.reads @ system.is_speed, [], False
    for h in constraints.expressions:
        read = states_in(h)
        is_linear = len(read) == 1 and not states_in(sympy.diff(h, state_symbol(read[0])))
        is_distance = is_linear and system.is_distance[read[0]]
        forms.append(DISTANCE if is_distance else BOUND if is_linear and read[0] < n else OTHER)
        is_curved |= forms[-1] == OTHER and reads_speeds[read].any()
    width, size = padded(len(constraints.rows)), 2 * len(servos.inputs)
    blocks, shared = np.divmod(np.unique(rows // LANES * size + coordinates), size)
    return Slopes(
        forms=np.array(forms, np.int64)[constraints.row_kinds],
        starts=np.searchsorted(rows, range(len(constraints.rows) + 1)),
        coordinates=np.ascontiguousarray(coordinates),
        values=np.zeros(len(rows)),
        origin=np.zeros(size),
        intercepts=np.zeros(width),
        block_starts=np.searchsorted(blocks, range(width // LANES + 1)),
        block_coordinates=shared,
        table=np.zeros((size, width)),
        by_state=np.zeros((len(constraints.rows), n)),
        sizes=np.ones(n),
        is_curved=int(is_curved),
    )


def allocate_governor(
    constraints: SimulatedConstraints, servos: Servos, ws: Workspace,
    experience: tuple[ServoErrors, Quantile], bounds: np.ndarray, push: float,
) -> Governor:  # fmt: skip
    """Compile the barriers, and make room to certify actions within `bounds`."""
    system, rows, (_, m, n) = constraints.system, len(constraints.rows), servos.moves.shape
    paces = np.where(constraints.has_own_gains, np.minimum(constraints.gains[:, 0] * ws.dt, 1), 0.0)
    cuts = (2 + _CUTS_A_SERVO) * m
    is_coasting = (system.rate_states() >= 0) & ~servos.moves.any(axis=(0, 1))
    (errors, quantile), actions, (low, high) = experience, bounds.shape[1], bounds.astype(float)
    h = np.zeros(padded(rows))
    shapes = {
        ("state", "moved"): n,
        ("given",): (2, n),
        ("probes",): (6, padded(m)),
        ("start", "arrival", "motion"): (4, m),
        ("queue",): errors.commands.shape[1:],
        ("commands", "offsets", "normal"): m,
        ("response",): (CAPACITY + 1, 2 * m),
        ("changes", "largest_response"): 2 * m,
        ("deviations",): (2, 2 * m),
        ("linear",): (CAPACITY + 1, h.size),
        ("box",): (2, m),
        ("by_action",): (m, actions),
        ("desired", "action"): actions,
        ("bounds",): cuts,
    }
    room: dict[str, Any] = {name: np.zeros(shapes[names]) for names in shapes for name in names}
    room |= {name: _allocate_path(m, rows) for name in ("hold", "trial", "failed", "best")}
    return Governor(
        ws=ws,
        errors=errors,
        quantile=quantile,
        model=allocate_servo_model(servos, system.native_servo_loads(), ws.dt),
        barriers=allocate_clearances(constraints, ws.dt),
        sight=system.sight,
        slopes=_allocate_slopes(constraints, servos),
        allowances=Allowances(
            **{name: np.zeros(2 * m) for name in ("seen", "spread", "shrinkage", "activity")},
            **{name: np.zeros(h.size) for name in ("weights", "margins")},
            limits=np.zeros((2, 2 * m)),
            couplings=np.zeros((2 * m, h.size)),
            paces=paces,
            push=push,
        ),
        h=h[:rows],
        padded_h=h,
        kept=system.variables[:n].copy(),
        width=constraints.given.n_states,
        is_coasting=is_coasting.astype(np.int64),
        horizon=np.zeros(1, np.int64),
        ranks=np.zeros(cuts, np.int64),
        projection=allocate_projection(low, high, cuts),
        **room,
    )
