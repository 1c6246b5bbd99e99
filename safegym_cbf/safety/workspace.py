"""All the state of a certifier that compiled code works on."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.packing import Cube, Matrix, Vector
from safegym_cbf.estimation.actuator import (
    Actuator,
    ActuatorState,
    allocate_actuator,
    restart_actuator,
)
from safegym_cbf.estimation.identification import IdentifierState, allocate_identifier
from safegym_cbf.estimation.observer import ObserverState, allocate_observer, restart_observer
from safegym_cbf.estimation.screen import ScreenState, allocate_screen
from safegym_cbf.learning.knode import KNODE
from safegym_cbf.learning.network import FORGETTING, NetworkState, allocate_network
from safegym_cbf.learning.queue import QueueState, allocate_queue
from safegym_cbf.model.constraints import ConstraintSet, ModelState
from safegym_cbf.safety.margin import MarginState, allocate_margin, restart_margin
from safegym_cbf.safety.method import Method
from safegym_cbf.safety.qp.projection import ProjectionState, allocate_projection

# A range of actions this wide is a placeholder for no bounds.
UNBOUNDED = 1e6


class Workspace(NamedTuple):
    """The parts' states, and a few arrays that pass between them."""

    dt: float
    rounding: float  # relative error of the cast to the action space's type
    has_residual: int
    model: ModelState
    network: NetworkState
    queue: QueueState
    screen: ScreenState
    observer: ObserverState
    actuator: ActuatorState
    identifier: IdentifierState
    margin: MarginState
    projection: ProjectionState
    authority: Vector  # half the range of each input; if unbounded, a recent peak
    clock: Vector  # each plant's time when it was last certified
    midpoints: Cube  # each plant's last two mid-step states
    estimate: Vector  # a Python estimator's residual at the state being certified
    spread: Matrix  # and its uncertainty: the residual is estimate + spread · e, with ‖e‖ ≤ 1
    point: Vector
    residual: Vector


def allocate_workspace(
    constraints: ConstraintSet,
    method: Method,
    space: np.ndarray,
    dt: float,
    plants: int,
    width: int,
) -> Workspace:
    """A workspace that has learned nothing. `space` holds the action's bounds in two rows."""
    system = constraints.system
    n, m = system.n_states, system.n_inputs
    low, high = space.astype(float)
    actuator = method.actuator or Actuator(gain=1.0, lag=0.0, delay=0.0)
    identifier = allocate_identifier(actuator, plants, system, dt, 1 / constraints.slowest_gain)
    first_guess = np.array([actuator.gain or 1.0, identifier.lags[0] * dt, identifier.delays[0]])
    history = identifier.lagged.shape[1] if method.actuator else 1
    knode = method.learner if isinstance(method.learner, KNODE) else None
    capacity = knode.capacity(dt, plants) if knode else 0
    return Workspace(
        dt=dt,
        rounding=float(np.finfo(space.dtype).eps) if space.dtype != np.float64 else 0.0,
        has_residual=int(method.has_residual),
        model=constraints.allocate(),
        network=allocate_network(constraints.program.jet, n, width * len(FORGETTING)),
        queue=allocate_queue(system, plants, capacity, knode.stride if knode else 1),
        screen=allocate_screen(plants, n),
        observer=allocate_observer(method.observer, plants, n, constraints.slowest_gain * dt),
        actuator=allocate_actuator(method.actuator is not None, plants, n, m, history, first_guess),
        identifier=identifier,
        margin=allocate_margin(method.margin, constraints, plants, int(identifier.delays.max())),
        projection=allocate_projection(low, high, len(constraints.kinds)),
        authority=np.where(high - low < UNBOUNDED, (high - low) / 2, 0.0),
        clock=np.zeros(plants),
        midpoints=np.full((plants, 2, n), np.nan),
        estimate=np.zeros(n),
        spread=np.zeros((n, n if method.learner and not knode else 0)),
        point=np.zeros(n),
        residual=np.zeros(n),
    )


def restart_plants(workspace: Workspace, plants: np.ndarray) -> None:
    """Begin a new episode for some plants: only what was learned survives."""
    restart_observer(workspace.observer, plants)
    restart_actuator(workspace.actuator, plants)
    restart_margin(workspace.margin, plants)
    workspace.queue.partial_steps[plants] = 0
    workspace.identifier.due[plants] = 0
    workspace.screen.last[plants] = workspace.screen.last_response[plants] = 0
    workspace.screen.rejected[plants] = 0
    workspace.midpoints[plants] = workspace.screen.last_end[plants] = np.nan


def calibration(workspace: Workspace) -> dict[str, np.ndarray]:
    """The arrays, other than the network, that carry over from one episode to the next."""
    return {
        "trust": workspace.observer.trust,
        "trust_evidence": workspace.observer.evidence,
        "noise": workspace.screen.jump_variance,
        "noise_samples": workspace.screen.samples,
        "actuator": workspace.actuator.estimate,
        "actuator_evidence": workspace.identifier.evidence,
        "margin": workspace.margin.records,
        "margin_settled": workspace.margin.settled,
    }
