"""The margin by which each constraint is tightened, calibrated from the filter's own errors.

Each step promises a value of ψᵣ. Integrating those promises through ψ̇ₖ₋₁ = ψₖ − γₖ ψₖ₋₁ and the
actuator gives the h that the plant would have if the model were right. The score is the distance
from that to the h measured, |h − promised| / ‖∇h‖, so it holds every error at once: disturbance,
noise, lag, the hold between samples. If ψᵣ ≥ Πγ ‖∇h‖ q, then h stays non-negative for as long as
the score stays below q.

q follows the (1 − risk) quantile of the score by adaptive conformal prediction on a log scale:
it grows by e^η or more when a score exceeds it, and shrinks by e^(−η risk) when none does.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safegym_cbf import checks
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Cube, Indices, Matrix, Vector
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.estimation.actuator import DELAY, LAG
from safegym_cbf.model.constraints import ConstraintSet, ModelState

_STEP = 0.3  # η
_HEADROOM = 1.5
_SUDDEN_SHARE = 0.2  # of the inputs' reach
_START_SHARE = 0.1
_START_HORIZONS = 12.0
_BRAKING_SHARE = 0.6

# Columns of `MarginState.records`.
QUANTILE, STEEPNESS, LAGGED, SCORE, OLD_SCORE = range(5)


@dataclass(frozen=True)
class Margin:
    """Keeps the plant as far from the boundary as the filter's recent errors require.

    Attributes:
        risk: the long-run share of steps on which the error may exceed its tracked quantile.
            A smaller risk remembers a large error for longer, about 3 / risk steps.
        max_disturbance: the largest sudden push to be ready for before one has been seen, in the
            units of the action. Default: a tenth of the action range.
    """

    risk: float = 1e-3
    max_disturbance: float | None = None

    def __post_init__(self) -> None:
        if checks.positive("risk", self.risk) >= 0.5:
            raise InvalidInputError(
                f"risk is a probability below 0.5, such as 1e-3, not {self.risk}."
            )
        if self.max_disturbance is not None:
            checks.positive("max_disturbance", self.max_disturbance, or_zero=True)


class MarginState(NamedTuple):
    """Arrays are indexed by plant, then constraint."""

    enabled: int
    shrink: float
    sudden: float  # negative: a share of the inputs' reach
    horizon: float  # 1 / the slowest gain [s]
    records: Cube
    promised: Cube  # ψ₀…ψᵣ₋₁ by the model
    in_transit: Cube  # a ring of the promised h
    offered: Cube  # the last certified row of `ModelState.chains`, up to ψᵣ₋₁
    offered_at: Matrix  # the state that it was for
    anchored: Indices
    experience: Vector  # seconds observed
    settled: Indices  # whether the scores come from parts that have converged
    clearance: Vector  # the largest h / ‖∇h‖ seen
    firm: Vector  # the margin of each constraint
    extra: Vector  # a further push, which is dropped if it cannot be had


def allocate_margin(
    margin: Margin | None, constraints: ConstraintSet, plants: int, longest_delay: int
) -> MarginState:
    """A margin that has seen no error yet."""
    count, degree = len(constraints.kinds), constraints.program.max_degree
    shape = (plants, count if margin else 0)
    return MarginState(
        enabled=int(margin is not None),
        shrink=math.exp(-_STEP * margin.risk) if margin else 1.0,
        sudden=float(
            margin.max_disturbance if margin and margin.max_disturbance is not None else -1
        ),
        horizon=1 / constraints.slowest_gain,
        records=np.zeros((*shape, 5)),
        promised=np.zeros((*shape, degree)),
        in_transit=np.zeros((*shape, longest_delay + 1)),
        offered=np.zeros((*shape, 1 + constraints.system.n_inputs + degree)),
        offered_at=np.full((plants, constraints.system.n_states), np.nan),
        anchored=np.zeros(plants, np.int64),
        settled=np.zeros(plants, np.int64),
        experience=np.zeros(plants),
        clearance=np.zeros(plants),
        firm=np.zeros(count),
        extra=np.zeros(count),
    )


def restart_margin(state: MarginState, plants: np.ndarray) -> None:
    """Drop the promises made so far, keeping the calibration."""
    state.anchored[plants] = 0
    state.offered_at[plants] = np.nan


@kernel
def _braking_push(model: ModelState, row: int, reach: float) -> float:
    """Slow an approach from afar, which linear gains would leave until braking is too weak.

    With the deceleration a at hand, the speed allowed is √(2 a h − a²/γ₁²) instead of γ₁ h.
    """
    first, second = model.settings[row, 0], model.settings[row, 1]
    h, psi = model.chains[row, 1 + model.n_inputs], model.chains[row, 2 + model.n_inputs]
    rate = psi - first * h
    drift = model.chains[row, 0] - first * rate - second * psi
    braking = _BRAKING_SHARE * max(reach + min(drift, 0.0), 0.3 * reach)
    if not (rate < 0.0 and h * first**2 > braking > 0.0):
        return 0.0
    allowed = math.sqrt(2.0 * braking * h - (braking / first) ** 2)
    return (first - braking / allowed) * rate + second * (first * h - allowed)


@kernel
def tighten(
    state: MarginState,
    model: ModelState,
    plant: int,
    authority: Vector,
    low: Vector,
    high: Vector,
    dt: float,
    slowness: float,
    blindness: float,
) -> None:
    """Fill `state.firm` and `state.extra`, in the units of ψᵣ.

    Args:
        slowness: the actuator's lag plus delay [s].
        blindness: sensor noise over the inputs' reach [s]; a push hides in it for a while.
    """
    m = model.n_inputs
    fading = 1.0 - state.experience[plant] / (_START_HORIZONS * state.horizon)
    start_share = max(fading, 0.0) ** 2
    clearance = state.clearance[plant]
    for row in range(model.kinds.size):
        if model.values[row, 1] > 0.0:
            clearance = max(clearance, model.values[row, 0] / model.values[row, 1])
    reaction = 1.5 * dt + slowness + 5.0 * blindness / _SUDDEN_SHARE
    stiffness = 1.0 / (3.0 * dt + 0.5 * reaction)
    for row in range(model.kinds.size):
        degree, gains = model.degrees[row], model.settings[row]
        product, length, reach, brake = 1.0, 0.0, 0.0, 0.0
        for order in range(degree):
            product *= gains[order]
        for j in range(m):
            slope = model.chains[row, 1 + j]
            length += slope**2
            reach += (slope * authority[j]) ** 2
            if slope != 0.0:
                brake += max(slope * (high[j] if slope > 0.0 else low[j]), 0.0) ** 2
        reach, last = math.sqrt(reach), gains[degree - 1]
        per_distance = product * model.values[row, 1]
        sudden = state.sudden * math.sqrt(length) if state.sudden >= 0.0 else _SUDDEN_SHARE * reach
        # A push unopposed for `reaction` seconds kicks ψᵣ₋₁; part of the kick reaches h.
        passed_on = gains[degree - 2] * (1.5 * dt + 0.6 * reaction) if degree > 1 else 1.0
        unseen = sudden * min(last * reaction * min(passed_on, 1.0), 1.0)
        seen = _HEADROOM * state.records[plant, row, QUANTILE] * per_distance
        firm = max(seen, unseen) + 0.5 * min(seen, unseen)  # the two seldom peak together
        firm += start_share * min(_START_SHARE * reach, 0.25 * clearance * per_distance)
        state.firm[row] = firm
        # Inside the margin, return at the pace that the actuator allows, not at that of γ.
        deficit = firm / last - model.chains[row, m + degree]
        extra = min(max(stiffness - last, 0.0) * max(deficit, 0.0), 0.5 * reach)
        if degree == 2 and brake < math.inf:
            extra = max(extra, _braking_push(model, row, math.sqrt(brake)))
        state.extra[row] = extra


@kernel
def anchor(
    state: MarginState,
    model: ModelState,
    plant: int,
    previous: Vector,
    step: int,
    lead: float,
    dt: float,
) -> None:
    """Start the promises from the last offer and the h in `model.values`.

    The offer is for a state `lead` seconds ahead, which was reached by the `previous` command.
    """
    m, ring = model.n_inputs, state.in_transit.shape[2]
    for row in range(model.kinds.size):
        offered, promised = state.offered[plant, row], state.promised[plant, row]
        above = offered[0]
        for j in range(m):
            above += offered[1 + j] * previous[j]
        rate = 0.0
        for order in range(model.degrees[row] - 1, -1, -1):
            rate = above - model.settings[row, order] * offered[1 + m + order]
            above = offered[1 + m + order]
            promised[order] = above - lead * rate
        for age in range(ring):
            state.in_transit[plant, row, (step - 1 - age) % ring] = promised[0] - age * dt * rate
        state.records[plant, row, LAGGED] = model.values[row, 0]
    state.anchored[plant] = 1


@kernel
def calibrate(
    state: MarginState,
    model: ModelState,
    plant: int,
    u: Vector,
    actuator: Vector,
    step: int,
    dt: float,
) -> None:
    """Advance the promises by the command `u`, and score them against `model.values`."""
    ring = state.in_transit.shape[2]
    newest, arriving = step % ring, (step - int(actuator[DELAY])) % ring
    state.experience[plant] += dt
    # The first errors are those of parts that had not converged; the start allowance covers them.
    if state.experience[plant] >= 0.6 * _START_HORIZONS * state.horizon:
        state.settled[plant] = 1
    shrink = state.shrink if state.settled[plant] else 1.0 - 0.5 * dt / state.horizon
    for row in range(model.kinds.size):
        record, promised = state.records[plant, row], state.promised[plant, row]
        above = state.offered[plant, row, 0]
        for j in range(model.n_inputs):
            above += state.offered[plant, row, 1 + j] * u[j]
        for order in range(model.degrees[row] - 1, -1, -1):
            half = 0.5 * dt * model.settings[row, order]
            middle = (promised[order] + 0.5 * dt * above) / (1.0 + half)
            promised[order], above = 2.0 * middle - promised[order], middle
        state.in_transit[plant, row, newest] = promised[0]
        arrived = state.in_transit[plant, row, arriving]
        record[LAGGED] += (arrived - record[LAGGED]) * dt / (actuator[LAG] + dt)
        h, steepness = model.values[row, 0], model.values[row, 1]
        # The error built up over the last horizon, when h may have been steeper than now.
        held = max(steepness, record[STEEPNESS] * (1.0 - 0.5 * dt / state.horizon))
        score = abs(h - record[LAGGED]) / (held + 1e-300)
        if not score < 1e100:
            state.anchored[plant] = 0
            continue
        record[STEEPNESS] = held
        if steepness > 0.0:
            state.clearance[plant] = max(state.clearance[plant], h / steepness)
        old, older = record[SCORE], record[OLD_SCORE]
        record[SCORE], record[OLD_SCORE] = score, old
        score = max(min(score, old), min(max(score, old), older))  # the median ignores one spike
        if score > record[QUANTILE]:
            record[QUANTILE] = max(score, record[QUANTILE] * math.exp(_STEP))
        else:
            record[QUANTILE] *= shrink
