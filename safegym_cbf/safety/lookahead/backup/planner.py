"""All the state of the look-ahead that compiled code works on."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.barriers.clearances import Clearances, allocate_clearances
from safegym_cbf.barriers.constraints import ConstraintSet
from safegym_cbf.compiled.packing import Indices, Vector
from safegym_cbf.model.stepping import allocate_stepper
from safegym_cbf.safety.lookahead.backup.warm_start import WarmStart, allocate_warm_start
from safegym_cbf.safety.lookahead.margins.allowances import Allowances, allocate_allowances
from safegym_cbf.safety.lookahead.margins.bounds import ConstraintBounds, allocate_bounds
from safegym_cbf.safety.lookahead.margins.errors import Errors, allocate_errors
from safegym_cbf.safety.lookahead.margins.response import Response, allocate_response
from safegym_cbf.safety.lookahead.optimiser.ilqr import Optimiser, allocate_optimiser
from safegym_cbf.safety.lookahead.plans.forecast import Forecast, allocate_forecast
from safegym_cbf.safety.lookahead.plans.plan import CAPACITY, Plan, allocate_plan, law_words
from safegym_cbf.safety.lookahead.survey.scales import Scales, allocate_scales
from safegym_cbf.safety.qp.projection import ProjectionState, allocate_projection
from safegym_cbf.safety.shared.certificate import NO_BLOCKER
from safegym_cbf.safety.shared.workspace import Workspace


class Experience(NamedTuple):
    """What the look-ahead remembers from one step to the next."""

    scales: Scales
    warm_start: WarmStart
    errors: Errors

    def restart(self, plants: np.ndarray) -> None:
        """Begin a new episode for some plants."""
        self.warm_start.restart(plants)
        self.errors.restart(plants)


class Planner(NamedTuple):
    """The experience, and room to work for one plant at a time."""

    most_iterations: int  # in one step
    ws: Workspace
    warm_start: WarmStart
    errors: Errors
    forecast: Forecast
    barriers: Clearances
    allowances: Allowances
    optimiser: Optimiser
    bounds: ConstraintBounds
    response: Response
    projection: ProjectionState  # with rows for each stage
    backup: Plan  # the best way to stay safe from now on
    alternative: Plan  # another, from a search
    trial: Plan  # one of them after a first action that is being checked
    best_trial: Plan  # the last that passed
    is_idle: Indices  # whether no barrier feels an input (input)
    desired: Vector  # within the input limits, and bent by any detour (input) [u]
    action: Vector  # the one being checked (input) [u]
    held: Vector  # the one that a search or a detour starts from (input) [u]
    # A part that may change the desired action before it is certified, as detours do: the address
    # of `steer(context, has_plan)`, and that context; or zeros (2)
    guide: Indices
    carried: Vector  # what it remembers of this plant, which goes to the backup once that is chosen
    steered_round: Indices  # the constraint that it changed the desired action for, if any (1)


def _sizes(constraints: ConstraintSet) -> tuple[int, int, int]:
    return constraints.system.n_states, constraints.system.n_inputs, len(constraints.kinds)


def allocate_experience(constraints: ConstraintSet, risk: float, plants: int) -> Experience:
    """Nothing surveyed, planned or measured."""
    sizes = _sizes(constraints)
    warm_start = allocate_warm_start(plants, sizes[0], law_words(allocate_plan(*sizes)))
    return Experience(
        allocate_scales(*sizes), warm_start, allocate_errors(risk, plants, sizes[0], sizes[2])
    )


def allocate_planner(
    constraints: ConstraintSet, ws: Workspace, experience: Experience, most_iterations: int
) -> Planner:
    """Compile the model's step and the barriers, and make room to plan with them."""
    sizes = _, m, rows = _sizes(constraints)
    stepper = allocate_stepper(
        constraints.system, ws.errors.residual, experience.scales.sizes, ws.authority.strength
    )
    low, high = ws.projection.low, ws.projection.high
    return Planner(
        most_iterations=most_iterations,
        ws=ws,
        warm_start=experience.warm_start,
        errors=experience.errors,
        forecast=allocate_forecast(ws, stepper, experience.scales),
        barriers=allocate_clearances(constraints, ws.dt),
        allowances=allocate_allowances(*sizes[:2], constraints.ranks),
        optimiser=allocate_optimiser(*sizes),
        bounds=allocate_bounds(constraints, ws.dt),
        response=allocate_response(*sizes),
        projection=allocate_projection(low, high, CAPACITY * (rows + 2 * m)),
        backup=allocate_plan(*sizes),
        alternative=allocate_plan(*sizes),
        trial=allocate_plan(*sizes),
        best_trial=allocate_plan(*sizes),
        is_idle=constraints.idle_inputs().astype(np.int64),
        desired=np.zeros(m),
        action=np.zeros(m),
        held=np.zeros(m),
        guide=np.zeros(2, np.int64),
        carried=allocate_plan(*sizes).carried.copy(),
        steered_round=np.full(1, NO_BLOCKER),
    )
