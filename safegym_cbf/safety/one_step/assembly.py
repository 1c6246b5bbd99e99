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
from safegym_cbf.model.dynamics import evaluate_dynamics, input_sensitivity
from safegym_cbf.model.residual import (
    NETWORK,
    drift_change,
    evaluate_residual,
    input_change,
    load_coefficients,
    push_slope,
)
from safegym_cbf.safety.shared.workspace import Workspace


@kernel
def _expect_residual(
    ws: Workspace, plant: int, x: Vector, with_derivatives: bool, push: Vector
) -> None:
    """Evaluate the learned model at `x`, and fill `push` with all of the residual but Δg a."""
    errors = ws.errors
    evaluate_dynamics(ws.dynamics, x)
    evaluate_residual(errors.residual, x)
    evaluate_network(ws.network, x, with_derivatives)
    for i in range(x.size):
        push[i] = drift_change(errors.residual, ws.dynamics, i) + errors.observer.level[plant, i]
        push[i] += errors.residual.flat[i, NETWORK] * ws.network.jet[i]


@kernel
def _fill_jet(ws: Workspace, plant: int, ahead: float) -> None:
    """d̂ at `ws.predicted`, and its derivatives. The units count as affine around that state."""
    network, residual, x = ws.network, ws.errors.residual, ws.predicted
    _expect_residual(ws, plant, x, True, ws.jet)
    for entry in range(x.size, ws.jet.size):
        row = network.rows[entry]
        ws.jet[entry] = network.jet[entry] * residual.flat[row, NETWORK]
        if network.orders[entry] == 1:
            ws.jet[entry] += push_slope(residual, x, row, network.columns[entry])
    for i in range(x.size):
        ws.jet[i] += ws.estimate.value[i]
        if ws.actuator.enabled:
            sensitivity = input_sensitivity(ws.dynamics, i, ws.authority.strength)
            ws.jet[i] += trend(ws.errors.observer, plant, i, ahead, sensitivity)


@kernel
def _account_for_input_error(ws: Workspace) -> None:
    """Add ∇ψᵣ₋₁ · Δg to the normals."""
    constraints = ws.constraints
    for i in range(ws.predicted.size):
        for j in range(ws.authority.strength.size):
            change = input_change(ws.errors.residual, ws.dynamics, i, j, ws.authority.strength)
            for row in range(constraints.offsets.size if change else 0):
                constraints.normals[row, j] += constraints.gradients[row, i] * change


@kernel
def _account_for_actuator(
    constraints: ConstraintState, actuator: ActuatorState, plant: int
) -> None:
    """Correct the mid-step state, which assumed the previous command.

    Half a step of a new command u adds  ½ dt Σγ · normal · (u − previous)  to ψᵣ.
    """
    previous = actuator.command[plant]
    for row in range(constraints.offsets.size):
        feedback = 0.0
        for order in range(constraints.degrees[row]):
            feedback += 0.5 * actuator.dt * constraints.gains[row, order]
        for j in range(previous.size):
            slope = constraints.normals[row, j]
            constraints.offsets[row] -= feedback * slope * previous[j]
            constraints.normals[row, j] = slope * (1.0 + feedback)


@kernel
def assemble(ws: Workspace, plant: int, x: Vector, t: float) -> None:
    """Fill the chains of `ws.constraints`, with no margin yet."""
    ahead = 0.0
    copy_vector(x, ws.predicted)
    if ws.has_residual:
        load_coefficients(ws.errors.residual, ws.errors.coefficients.mean[plant])
        if ws.actuator.enabled:
            _expect_residual(ws, plant, x, False, ws.known.push)
            ahead = predict(ws.actuator, ws.known, plant, ws.predicted)
        _fill_jet(ws, plant, ahead)
    evaluate_chains(ws.constraints, ws.predicted, t, ahead, ws.jet)
    if ws.has_residual:
        _account_for_input_error(ws)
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
