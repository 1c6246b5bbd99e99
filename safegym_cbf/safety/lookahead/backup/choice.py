"""One step's decision: the action nearest to the desired action after which a plan still holds.

1. The last plan is rolled out after the desired action, unless it just blocked one or is old. If it
   holds, that is all.
2. Otherwise it is improved from the present state, or replaced by a search.
3. The plan's response to its first action gives the rows of a QP.
4. A rollout checks the QP's answer. If that fails, the action is drawn towards the plan's own,
   which needs no check.
"""

from safegym_cbf.compiled.jit import call, kernel, routine
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.safety.lookahead.backup.planner import Planner
from safegym_cbf.safety.lookahead.backup.search import (
    AT_REST,
    FIRST_CORNER,
    FROM_DESIRED,
    count_corners,
    follow,
    grow,
    holds_margin,
    is_better,
    refresh,
    repair,
)
from safegym_cbf.safety.lookahead.backup.warm_start import load_warm_start, may_search, propose
from safegym_cbf.safety.lookahead.margins.bounds import keeps_to, note_slack, set_bounds
from safegym_cbf.safety.lookahead.margins.response import clearance_after, follow_causes, pose
from safegym_cbf.safety.lookahead.optimiser.linearisation import linearise_plan
from safegym_cbf.safety.lookahead.plans.grid import fit_horizon, shift
from safegym_cbf.safety.lookahead.plans.plan import Plan, copy_plan
from safegym_cbf.safety.lookahead.plans.rollout import open_steps_of
from safegym_cbf.safety.lookahead.survey.scales import range_of
from safegym_cbf.safety.qp.projection import project, set_desired
from safegym_cbf.safety.shared.certificate import NO_BLOCKER

_OLDEST_GAINS = 8  # steps; by then the margins and the linearisation are stale
_REPAIRING, _SECOND_OPINION = 6, 20  # iterations; a plan that needs more is better searched anew
_NEARLY = 0.1  # of the range: a desired action that the QP changes by less may yet pass a rollout
_MUCH_NEARER = 0.5  # of the present slack
_CHECKS = 4  # rollouts, which find the last action that passes to an eighth of the way


@routine
def _passes(p: Planner, law: Plan, action: Vector) -> bool:
    """Roll `law` out after `action` into `p.trial`, and say whether that keeps to `p.bounds`."""
    follow(p, law, action, p.trial)
    return keeps_to(p.bounds, p.forecast.scales, p.trial)


@kernel
def _take_desired(p: Planner, law: Plan, is_current: bool) -> bool:
    """If `law` holds after the desired action, make that the backup."""
    set_bounds(p.bounds, p.forecast.scales, law, p.allowances.reaction[0], is_current)
    is_taken = _passes(p, law, p.desired)
    if is_taken:
        copy_plan(p.trial, p.backup)
        p.backup.is_blocking[0] = 0
    return is_taken


@kernel
def _search(p: Planner, plant: int, has_plan: bool, budget: int) -> int:
    """Grow plans from one start after another until one is verified; return how many."""
    searches, starts = 0, FIRST_CORNER + count_corners(p.desired.size)
    while budget > 0 and not (has_plan and p.backup.is_verified[0]):
        turn = p.warm_start.searches[plant] + searches
        if not p.forecast.scales.open_steps[0]:  # rest is then the likeliest start by far
            turn = turn // 2 + 1 if turn % 2 else AT_REST
        budget -= grow(p, turn % starts if has_plan else AT_REST, budget)
        if not has_plan or is_better(p.alternative, p.backup):
            copy_plan(p.alternative, p.backup)
        has_plan, searches = True, searches + 1
    return searches


@kernel
def _turns_back(plan: Plan) -> bool:
    """Whether a plan leaves a barrier only to come much nearer to it, as by going back past it."""
    result = False
    for row in range(plan.margins.size):
        slack = plan.h[0, row] - plan.margins[row]
        result |= plan.h[1, row] > plan.h[0, row] and plan.least_slack[row] < _MUCH_NEARER * slack
    return result


@kernel
def _respond(p: Planner, is_new: bool) -> None:
    if is_new:
        linearise_plan(p.optimiser.linear, p.forecast, p.barriers, p.backup)
    follow_causes(p.response, p.optimiser.linear, p.forecast, p.barriers, p.allowances, p.backup)


@kernel
def _ask_second_opinion(p: Planner, plant: int, has_choices: bool, budget: int) -> bool:
    """Take the desired action if a plan of another kind allows it, such as a turn the other way."""
    turn = p.warm_start.searches[plant]
    corner = FIRST_CORNER + turn // 2 % count_corners(p.desired.size)
    start = (corner if turn % 2 else FROM_DESIRED) if has_choices else AT_REST
    grow(p, start, min(_SECOND_OPINION, budget))
    copy_vector(p.backup.tubes, p.alternative.tubes)
    if not holds_margin(p.alternative):
        return False
    if has_choices or _turns_back(p.alternative):
        return _take_desired(p, p.alternative, True)
    copy_plan(p.alternative, p.backup)
    _respond(p, True)
    _project_desired(p, p.desired)
    _take_nearest(p)
    return True


@routine
def _project_desired(p: Planner, desired: Vector) -> float:
    """Solve the backup's QP; return the largest change of an input, as a share of its range."""
    scales, qp, change = p.forecast.scales, p.projection, 0.0
    set_bounds(p.bounds, scales, p.backup, p.allowances.reaction[0], True)
    pose(qp, p.response, p.bounds, p.backup)
    set_desired(qp, desired)
    project(qp)
    for j in range(desired.size):
        change = max(change, abs(qp.action[j] - p.desired[j]) / range_of(scales, j))
    return change


@routine
def _take_nearest(p: Planner) -> None:
    """Give the backup the QP's answer as its first action, or as much of it as passes."""
    backup, qp = p.backup, p.projection
    set_bounds(p.bounds, p.forecast.scales, backup, p.allowances.reaction[0], True)
    for row in range(backup.margins.size):
        backup.is_stopping[row] = 0
        for k in range(1, backup.stages[0] + 1):
            desired = clearance_after(p.response, backup, k, row, p.desired)
            backup.is_stopping[row] |= desired < p.bounds.clearances[k, row] - p.bounds.gives[row]
    passed, failed, share = 0.0, 1.0, 1.0
    for _ in range(_CHECKS):
        for j in range(p.desired.size):
            own = backup.actions[0, j]
            p.action[j] = qp.action[j] if share == 1.0 else own + share * (qp.action[j] - own)
        if _passes(p, backup, p.action):
            passed = share
            copy_plan(p.trial, p.best_trial)
        else:
            failed = share
        if passed == 1.0:
            break
        share = 0.5 * (passed + failed)
    if passed > 0.0:
        copy_plan(p.best_trial, backup)
    backup.is_blocking[0] = 1


@kernel
def _decide(p: Planner, plant: int, has_plan: bool, desired: Vector) -> tuple[int, bool]:
    """Return how many searches were made, and whether the backup came from one."""
    backup, budget, searches = p.backup, p.most_iterations, 0
    if has_plan:
        is_hopeful = backup.age[0] < _OLDEST_GAINS and not backup.is_blocking[0]
        if is_hopeful and _take_desired(p, backup, False):
            return 0, False
        refresh(p, backup)
        budget -= repair(p, backup, False, min(_REPAIRING, budget))
    if not has_plan or may_search(p.warm_start, plant, True):
        searches = _search(p, plant, has_plan, budget)
    if not backup.is_verified[0]:
        return searches, False
    _respond(p, searches > 0)
    if _project_desired(p, desired) < _NEARLY and _take_desired(p, backup, True):
        return searches, not has_plan
    # A plant that cannot stop can turn or pass either way. Others need only stop where they are.
    has_choices = open_steps_of(p.forecast.scales, p.barriers) > 0
    is_due = not searches and budget > 0 and may_search(p.warm_start, plant, False)
    if is_due and (has_choices or _turns_back(backup)):
        if _ask_second_opinion(p, plant, has_choices, budget):
            return 1, True
        searches = 1
    _take_nearest(p)
    return searches, not has_plan


@routine
def choose(p: Planner, plant: int, x: Vector, desired: Vector) -> int:
    """Leave in `p.backup` the plan whose first action is to be applied, and propose it.

    Returns the constraint that the desired action was steered round, if any.
    """
    for j in range(desired.size):
        p.desired[j] = min(max(desired[j], p.projection.low[j]), p.projection.high[j])
    elapsed = load_warm_start(p.warm_start, plant, x, p.forecast.scales.sizes, p.backup)
    for _ in range(elapsed):
        shift(p.forecast, p.backup)
        fit_horizon(p.forecast.scales, p.backup)
    note_slack(p.bounds, p.backup, elapsed >= 0)
    copy_vector(p.backup.carried, p.carried)
    if p.guide[0]:
        call(p.guide[0], (p.guide[1], int(elapsed >= 0)))
    obstacle = p.steered_round[0]
    searches, is_new = _decide(
        p, plant, elapsed >= 0, desired if obstacle == NO_BLOCKER else p.desired
    )
    copy_vector(p.carried, p.backup.carried)  # only now, since a search may have replaced it
    propose(p.warm_start, plant, x, p.backup, searches, is_new)
    return obstacle
