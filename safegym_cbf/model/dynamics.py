"""What compiled code needs of a nominal model, wherever its equations come from."""

import ctypes
from typing import NamedTuple, Protocol

import numpy as np

from safegym_cbf.compiled.jit import call, kernel
from safegym_cbf.compiled.packing import Matrix, Vector


class Native(NamedTuple):
    """A C function, and the word that it takes as its first argument."""

    address: int
    context: int  # for a simulator, a pointer to its model and data


class Simulated(NamedTuple):
    """The C functions of a model that takes its own steps. Each takes `context` first.

    `errors` stands for the three arrays of `input_error`. With no parts, a step is the simulator's
    own; with some, it may be a cheaper one.
    """

    context: int  # zero for a model that has equations instead
    # (x, u, dt, measured end, end, slip, resisted): the simulator's own step; see `Measurement`
    replay: int
    advance: int  # (x, u, push, *errors, dt, parts, end)
    linearise: int  # (x, u, push, *errors, dt, parts, sizes, by_state, its width, by_input)
    # (x, ahead, first, last, is_nudged, variables): copy x, and fill that span of the quantities
    # after it, `ahead` seconds on. A nudged x is very near the last one that was not.
    extend: Native


NO_SIMULATOR = Simulated(0, 0, 0, 0, Native(0, 0))


class Model(Protocol):
    """The model ẋ = f(x) + g(x) u. Its C functions must stay valid for as long as it lives."""

    n_states: int
    n_inputs: int
    name: str
    is_stiff: bool  # whether its step is implicit, and is replayed to measure a residual
    delay: float  # until a command starts to act [s]

    @property
    def equations(self) -> str:
        """Text that is the same for two models exactly if a residual of one fits the other."""

    def has_equations(self, stored: str) -> bool:
        """Whether `stored` is that text, as this machine or another would write it."""

    def dependencies(self) -> np.ndarray:
        """True at (i, j) unless row i of f and g is known not to depend on state j."""

    def rate_states(self) -> np.ndarray:
        """For each state, the state that is its rate, or −1 if none is."""

    def native_rates(self) -> Native:
        """`rates(context, x, f, g)`, which fills f and, row by row, g."""

    def native_step(self) -> Native:
        """`step(context, x, u, push, dt, end)`, which follows f + g u + push for `dt` seconds.

        `end` may be `x` itself.
        """

    def native_simulator(self) -> Simulated:
        """What takes the place of that step, if anything."""


class Dynamics(NamedTuple):
    """f and g at the state that was evaluated last."""

    rates: Native
    drift: Vector  # f (state) [x/s]
    input_matrix: Matrix  # g (state, input) [x/s per u]
    simulator: Simulated
    stiff_step: Native  # zeros unless the model is stiff


def allocate_dynamics(model: Model) -> Dynamics:
    """Compile f and g, and make room for them."""
    n, m = model.n_states, model.n_inputs
    step = model.native_step() if model.is_stiff else Native(0, 0)
    return Dynamics(
        model.native_rates(), np.zeros(n), np.zeros((n, m)), model.native_simulator(), step
    )


@kernel
def evaluate_dynamics(dynamics: Dynamics, x: Vector) -> None:
    """Evaluate f and g at `x`."""
    call(dynamics.rates.address, (dynamics.rates.context, x, dynamics.drift, dynamics.input_matrix))


@kernel
def input_effect(dynamics: Dynamics, row: int, u: Vector) -> float:
    """One row of g u."""
    total = 0.0
    for j in range(u.size):
        total += dynamics.input_matrix[row, j] * u[j]
    return total


@kernel
def input_sensitivity(dynamics: Dynamics, row: int, strength: Vector) -> float:
    """Σⱼ |gᵢⱼ| strengthⱼ: the most that inputs within ±`strength` add to one row of ẋ."""
    total = 0.0
    for j in range(strength.size):
        total += abs(dynamics.input_matrix[row, j]) * strength[j]
    return total


@kernel
def input_error(
    dynamics: Dynamics, row: int, u: Vector, relative: Vector, cross: Vector, strength: Vector
) -> float:
    """One row of Δg u, with Δgⱼ = relativeⱼ gⱼ + crossⱼ · the inputs' sensitivity / strengthⱼ."""
    sensitivity, scaled, crossed = input_sensitivity(dynamics, row, strength), 0.0, 0.0
    for j in range(u.size if sensitivity else 0):
        scaled += relative[j] * dynamics.input_matrix[row, j] * u[j]
        crossed += cross[j] * u[j] / strength[j] if strength[j] > 0.0 else 0.0
    return scaled + crossed * sensitivity


def rates_at(dynamics: Dynamics, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f and g at each row of `states`, from Python."""
    function = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 3)(
        dynamics.rates.address
    )
    states = np.ascontiguousarray(states, float)
    found = np.zeros(states.shape), np.zeros((len(states), *dynamics.input_matrix.shape))
    for rows in zip(states, *found, strict=True):
        function(dynamics.rates.context, *(row.ctypes.data for row in rows))
    return found
