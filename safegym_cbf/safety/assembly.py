"""Compiled: building the constraints for one state, from the model and all that was learned."""

import math

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.estimation.actuator import GAIN, predict, slot_of
from safegym_cbf.learning.network import evaluate_network
from safegym_cbf.model.constraints import evaluate_chains, input_reach
from safegym_cbf.safety.workspace import Workspace

_LARGEST_TREND = 0.1  # of the inputs' reach


@kernel
def _fill_jet(ws: Workspace, plant: int, ahead: float) -> None:
    """The residual at `ws.point` and its derivatives: trusted network, observer and estimator."""
    net, observer = ws.network, ws.observer
    evaluate_network(net, ws.point, True)
    for entry in range(net.jet.size):
        net.jet[entry] *= observer.trust[net.rows[entry]]
    beyond = max(ahead - 0.5 * ws.dt, 0.0)  # the observer already looks half a step ahead
    for i in range(ws.point.size):
        net.jet[i] += observer.level[plant, i] + ws.estimate[i]
        if ws.actuator.enabled:  # a gust's edge has a steep slope, which says nothing of the future
            limit = _LARGEST_TREND * input_reach(ws.model, i, ws.authority)
            net.jet[i] += min(max(beyond * observer.slope[plant, i], -limit), limit)


@kernel
def _account_for_actuator(ws: Workspace, plant: int) -> None:
    """Apply the gain, and correct the mid-step state, which assumed the previous command."""
    model, previous = ws.model, ws.actuator.commands[plant, slot_of(ws.actuator, plant, 1)]
    for row in range(model.kinds.size):
        feedback = 0.0
        for order in range(model.degrees[row]):
            feedback += 0.5 * ws.dt * model.settings[row, order]
        for j in range(model.n_inputs):
            slope = model.chains[row, 1 + j] * ws.actuator.estimate[plant, GAIN]
            model.chains[row, 0] -= feedback * slope * previous[j]
            model.chains[row, 1 + j] = slope * (1.0 + feedback)


@kernel
def assemble(ws: Workspace, plant: int, x: Vector, t: float) -> None:
    """Fill `ws.model.chains`, with no margin yet."""
    ahead = 0.0
    for i in range(x.size):
        ws.point[i] = x[i]
    if ws.actuator.enabled:
        ahead = predict(ws.actuator, ws.model, plant, ws.point, ws.observer.total[plant], ws.dt)
    if ws.has_residual:
        _fill_jet(ws, plant, ahead)
    evaluate_chains(ws.model, ws.point, t, ahead, ws.network.jet)
    if ws.actuator.enabled:
        _account_for_actuator(ws, plant)


@kernel
def note_offer(ws: Workspace, plant: int, x: Vector) -> None:
    """Keep the constraints just assembled, so that the margin can check what they promised."""
    offered = ws.margin.offered[plant]
    for row in range(offered.shape[0]):
        for column in range(offered.shape[1]):
            offered[row, column] = ws.model.chains[row, column]
    for i in range(x.size):
        ws.margin.offered_at[plant, i] = x[i]


@kernel
def estimator_margin(ws: Workspace, row: int) -> float:
    """‖∇ψᵣ₋₁ · spread‖: the worst effect of a Python estimator's uncertainty."""
    first, total = 1 + ws.model.n_inputs + ws.model.max_degree, 0.0
    for column in range(ws.spread.shape[1]):
        effect = 0.0
        for i in range(ws.spread.shape[0]):
            effect += ws.model.chains[row, first + i] * ws.spread[i, column]
        total += effect * effect
    return math.sqrt(total)
