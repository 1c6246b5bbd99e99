"""The sizes and times of a plant, as `survey` finds them, for compiled code to read."""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Indices, Matrix, Vector

LEVELS = 13  # spans of 1, 2, 4, … 4,096 steps
FAR_OFF = 20.0  # an h beyond this many times the known `h_scale` is too far off to set it
_LEAST_EXTENT = 0.1  # of the range: with less on one side of rest, no reserve is kept there


class Scales(NamedTuple):
    """Shared by all plants."""

    sensitivity: Matrix  # how far the inputs move each state in 2ˡ steps (level, state) [x]
    sizes: Vector  # how much each state usually varies (state) [x]
    is_driven: Indices  # whether an input acts on it directly (state)
    must_rest: Indices  # whether a plan is to bring it to rest (state)
    low: Vector  # the bounds that plans keep to; always finite (input) [u]
    high: Vector  # (input) [u]
    rest_action: Vector  # what holds the plant still; mid-range if nothing does (input) [u]
    sudden_share: Vector  # of the inputs' strength: the push to be ready for (1)
    usual_share: Vector  # of their range, which plans use; the rest is kept for errors (1)
    pace: Vector  # the share by which slack may shrink in one reaction time (1)
    patience: Vector  # the share by which a plan's cost may still fall when it is lengthened (1)
    h_scale: Vector  # the largest h that is known (constraint) [h]
    is_concave: Indices  # whether h is strictly concave (constraint)
    # The relative degree as a stiff model shows it from step to step: 0 if h follows the input at
    # once, 1 if its rate does, and otherwise more (constraint)
    settled_degrees: Indices
    crossing_steps: Vector  # how long the inputs take to change h by its usual size (constraint)
    quickest_steps: Vector  # the least of those (1) [steps]
    slowest_steps: Vector  # and the most (1) [steps]
    growth_steps: Vector  # in which the plant, left at rest, falls or swings by a factor e (1)
    fineness: Indices  # a stage lasts one step, plus the time until it starts over this (1)
    shares_jacobians: Indices  # whether every other stage uses its neighbours' (1)
    longest_stage: Indices  # over which the model still responds about linearly (1) [steps]
    longest_part: Vector  # that one Runge-Kutta step can span (1) [steps]
    open_steps: Indices  # the horizon if rest is no refuge, and otherwise zero (1) [steps]
    ways: Indices  # to steer; none if it can move sideways from rest (1)
    steering: Matrix  # a full lock of each, and then zeros (input, input) [ranges]
    turn_steps: Indices  # in which a full lock from rest leaves the straight path (1) [steps]


def allocate_scales(n_states: int, n_inputs: int, rows: int) -> Scales:
    """Nothing surveyed yet."""
    return Scales(
        sensitivity=np.zeros((LEVELS, n_states)),
        sizes=np.ones(n_states),
        **{name: np.zeros(n_states, np.int64) for name in ("is_driven", "must_rest")},
        **{name: np.zeros(n_inputs) for name in ("low", "high", "rest_action")},
        **{name: np.zeros(rows) for name in ("h_scale", "crossing_steps")},
        **{name: np.zeros(1) for name in ("sudden_share", "usual_share")},
        **{name: np.zeros(1) for name in ("pace", "patience", "longest_part")},
        **{name: np.zeros(1) for name in ("quickest_steps", "slowest_steps", "growth_steps")},
        **{
            name: np.zeros(1, np.int64)
            for name in ("fineness", "shares_jacobians", "longest_stage", "open_steps")
        },
        **{name: np.zeros(1, np.int64) for name in ("ways", "turn_steps")},
        is_concave=np.zeros(rows, np.int64),
        settled_degrees=np.full(rows, 2),
        steering=np.zeros((n_inputs, n_inputs)),
    )


@kernel
def sensitivity_in(scales: Scales, steps: float, i: int) -> float:
    """How far the inputs move one state in `steps` steps, by a power law between levels [x]."""
    level = math.log2(max(steps, 1.0))
    whole = min(int(level), LEVELS - 2)
    below, above = scales.sensitivity[whole, i], scales.sensitivity[whole + 1, i]
    return below * (above / below) ** (level - whole) if below > 0.0 else 0.0


@kernel
def range_of(scales: Scales, j: int) -> float:
    """The distance between an input's bounds, or one if they coincide [u]."""
    return scales.high[j] - scales.low[j] or 1.0


@kernel
def extent_of(scales: Scales, j: int, is_upper: bool) -> float:
    """The distance from the action at rest to one of an input's bounds [u]."""
    rest, low, high = scales.rest_action[j], scales.low[j], scales.high[j]
    extent = max(high - rest if is_upper else rest - low, _LEAST_EXTENT * (high - low))
    return extent or 1.0  # an input with no range never leaves its rest


@kernel
def parts_of(scales: Scales, steps: int) -> int:
    """How many Runge-Kutta steps a stage of `steps` steps takes."""
    return math.ceil(steps / scales.longest_part[0])


@kernel
def widen_h_scales(scales: Scales, h: Vector) -> None:
    """Take in the barriers' values at a state that the plant has reached."""
    for row in range(h.size):
        if scales.h_scale[row] < h[row] < FAR_OFF * scales.h_scale[row]:
            scales.h_scale[row] = h[row]
