"""Compiled: building the constraints for one state, from the model and all that was learned."""

import math

from safegym_cbf.barriers.constraints import ConstraintState, evaluate_chains
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Vector
from safegym_cbf.compiled.vectors import copy_vector
from safegym_cbf.estimation.actuator import ActuatorState, predict
from safegym_cbf.estimation.observer import trend
from safegym_cbf.learning.estimator import Estimate
from safegym_cbf.learning.network import evaluate_network
from safegym_cbf.model.dynamics import input_sensitivity
from safegym_cbf.safety.shared.workspace import Workspace


@kernel
def _fill_jet(ws: Workspace, plant: int, ahead: float) -> None:
    """d̂ = trust · network + observer + estimator at `ws.predicted`, and its derivatives."""
    network, observer = ws.network, ws.observer
    evaluate_network(network, ws.predicted, True)
    for entry in range(ws.jet.size):
        ws.jet[entry] = network.jet[entry] * observer.trust.share[network.rows[entry]]
    for i in range(ws.predicted.size):
        ws.jet[i] += observer.level[plant, i] + ws.estimate.value[i]
        if ws.actuator.enabled:
            sensitivity = input_sensitivity(ws.dynamics, i, ws.authority.strength)
            ws.jet[i] += trend(observer, plant, i, ahead, sensitivity)


@kernel
def _account_for_actuator(
    constraints: ConstraintState, actuator: ActuatorState, plant: int
) -> None:
    """Apply the gain, and correct the mid-step state, which assumed the previous command.

    Half a step of a new command u adds  ½ dt Σγ · normal · (u − previous)  to ψᵣ.
    """
    previous = actuator.command[plant]
    for row in range(constraints.offsets.size):
        feedback = 0.0
        for order in range(constraints.degrees[row]):
            feedback += 0.5 * actuator.dt * constraints.gains[row, order]
        for j in range(previous.size):
            slope = constraints.normals[row, j] * actuator.gain[plant]
            constraints.offsets[row] -= feedback * slope * previous[j]
            constraints.normals[row, j] = slope * (1.0 + feedback)


@kernel
def assemble(ws: Workspace, plant: int, x: Vector, t: float) -> None:
    """Fill the chains of `ws.constraints`, with no margin yet."""
    ahead = 0.0
    copy_vector(x, ws.predicted)
    if ws.actuator.enabled:
        ahead = predict(ws.actuator, ws.dynamics, plant, ws.predicted, ws.observer.total[plant])
    if ws.has_residual:
        _fill_jet(ws, plant, ahead)
    evaluate_chains(ws.constraints, ws.predicted, t, ahead, ws.jet)
    if ws.actuator.enabled:
        _account_for_actuator(ws.constraints, ws.actuator, plant)


@kernel
def estimator_allowance(constraints: ConstraintState, estimate: Estimate, row: int) -> float:
    """‖∇ψᵣ₋₁ · spread‖: the worst effect of a Python estimator's uncertainty."""
    total = 0.0
    for direction in range(estimate.spread.shape[1]):
        effect = 0.0
        for i in range(estimate.value.size):
            effect += constraints.gradients[row, i] * estimate.spread[i, direction]
        total += effect * effect
    return math.sqrt(total)
