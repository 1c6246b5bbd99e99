"""Checking what a certifier is given. The compiled code spots bad input; this names the fault."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from safegym_cbf import checks
from safegym_cbf.barriers.barrier import Barrier
from safegym_cbf.barriers.constraints import ConstraintSet
from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.estimation.actuator import Actuator
from safegym_cbf.estimation.authority import UNBOUNDED
from safegym_cbf.learning.knode import KNODE
from safegym_cbf.model.simulator import System
from safegym_cbf.safety.qp.fallback import check_solver

FLOAT = np.dtype(np.float64)
_MEANING = {"x": "The state x", "x_next": "The next state x_next", "u": "The action u"}


class Sizes(NamedTuple):
    """Of the states and the actions that a certifier takes."""

    name: str
    n_states: int
    n_inputs: int
    n_positions: int = 0  # if those alone serve as a state

    def whole(self, x: Any) -> np.ndarray:
        """States, with zeros for the speeds if they are positions alone."""
        states = checks.numbers("The state x", x)
        if not self.n_positions or states.shape[-1:] != (self.n_positions,):
            return states
        whole = np.zeros((*states.shape[:-1], self.n_states))
        whole[..., : self.n_positions] = states
        return whole


def check_continuous(space: Any) -> None:
    """Refuse an action space in which nothing can be projected."""
    if not isinstance(space, Box) or not np.issubdtype(space.dtype, np.floating):
        raise InvalidInputError(
            f"The filter needs a continuous action space, a Box of floats, not {space}. "
            "Map discrete actions to continuous ones in a wrapper outside the filter."
        )


def action_bounds(space: Any, system: System, is_mapped: bool) -> np.ndarray:
    """The lowest and highest action, as two rows of the space's own type."""
    if not isinstance(system, System):
        raise InvalidInputError(f"system must be a ControlAffine or a MujocoModel, not {system!r}.")
    check_continuous(space)
    if len(space.shape) != 1 or not (is_mapped or space.shape == (system.n_inputs,)):
        raise InvalidInputError(
            f"Mismatch of dimensions: the action space has shape {space.shape}, but {system} has "
            f"{system.n_inputs} input(s). Give g one column, or the robot one actuator, for each "
            "entry of the action; or say how a robot's ctrl follows from it, with "
            "ctrl=lambda action, qpos: ..."
        )
    if (space.low == space.high).all():
        warnings.warn(
            f"The action space {space} has no range, so every action becomes {space.low}. Give it "
            "the actuators' bounds; in a MuJoCo model, that is their ctrlrange.",
            SafetyWarning,
            stacklevel=3,
        )
    return np.array([space.low, space.high])


def strengths(bounds: np.ndarray) -> tuple[float, ...]:
    """Half of each input's range; one where it has no bounds."""
    low, high = bounds.astype(float) / 2
    return tuple(np.where(high - low < UNBOUNDED / 2, high - low, 1.0).tolist())


def check_options(
    constraints: ConstraintSet, dt: float, on_infeasible: str, solver: str | None, looks_ahead: bool
) -> None:
    """Refuse options under which the filter could not keep its promise."""
    if on_infeasible not in ("warn", "raise"):
        raise InvalidInputError(f"on_infeasible must be 'warn' or 'raise', not {on_infeasible!r}.")
    if solver is not None:
        check_solver(solver)
        if looks_ahead:
            message = (
                "solver= is not used while the filter looks ahead; pass lookahead=False for it."
            )
            warnings.warn(message, SafetyWarning, stacklevel=3)
    if constraints.system.is_stiff and not looks_ahead:
        warnings.warn(
            f"{constraints.given} is stiff: it has a mode that settles within dt={dt:g} s, which a "
            "one-step constraint cannot follow. Look ahead, or leave that state out.",
            SafetyWarning,
            stacklevel=3,
        )
    fastest = constraints.gains.max()
    if fastest * dt > 1 and not looks_ahead:
        raise InvalidInputError(
            f"With dt={dt:g} s, a gain of {fastest:g} lets one step overshoot the boundary. "
            f"Pass gains= below {1 / dt:g}; {0.2 / dt:g} or less is a good choice."
        )


def check_rate(actuator: Actuator | None, bounds: np.ndarray, gain: float) -> None:
    """Warn of a rate limit that is too slow for a filter that sees one step at a time."""
    if actuator is None or actuator.max_rate is None:
        return
    ramps = np.nan_to_num(np.ptp(bounds, axis=0), posinf=0) / 2 / np.array(actuator.max_rate)
    if gain * ramps.max() > 1:
        warnings.warn(
            f"With this max_rate, an input takes {ramps.max():.2g} s to reach its bound, which a "
            "one-step constraint does not foresee. Pass lookahead=True, or gains= below "
            f"{1 / ramps.max():.2g}.",
            SafetyWarning,
            stacklevel=3,
        )


def check_learner(learner: Any, system: System) -> None:
    """Refuse a learner that needs equations, for a system that has none."""
    if learner is not None and not (isinstance(learner, KNODE) and learner.optimizer != "adam"):
        raise InvalidInputError(
            f"The learner {learner!r} needs equations, and {system} has none. Use method='robust' "
            "or 'observer', or pass a ControlAffine model."
        )


def find_fault(system: Sizes, **arrays: Any) -> InvalidInputError | None:
    """What is wrong with states (named x…) and actions (named u…), if anything."""
    leading = set()
    for name, value in arrays.items():
        label = _MEANING.get(name, "The desired action")
        size = system.n_states if name[0] == "x" else system.n_inputs
        try:
            shape = checks.finite(label, value).shape
        except InvalidInputError as error:
            return error
        if len(shape) not in (1, 2) or shape[-1] != size:
            short = system.n_positions * (name[0] == "x")
            return InvalidInputError(
                f"{label} has shape {shape}, but {system.name} needs ({size},), or (batch, {size})."
                + (f" Its {short} positions alone serve too." if short else "")
            )
        leading.add(shape[:-1])
    if len(leading) > 1:
        shapes = {name: np.shape(value) for name, value in arrays.items()}
        return InvalidInputError(f"States and actions must have the same leading shape: {shapes}.")
    return None


def diagnose(system: Sizes, **arrays: Any) -> InvalidInputError:
    """The fault in input that is known to be bad."""
    error = find_fault(system, **arrays)
    assert error is not None
    return error


def check_step(system: Sizes, space: Box, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> None:
    """Refuse a transition that cannot have happened."""
    if error := find_fault(system, x=x, u=u, x_next=x_next):
        raise error
    low, high = space.low.astype(float), space.high.astype(float)
    if ((u < low - (high - low)) | (u > high + (high - low))).any():
        raise InvalidInputError(
            f"The action {u} is far outside {space}; pass the action as it was applied."
        )


def as_batches(system: Sizes, x: Any, u: Any, x_next: Any) -> tuple[np.ndarray, ...]:
    """The three as float64 matrices."""
    try:
        arrays = (
            np.asarray(x, FLOAT, "C"),
            np.asarray(u, FLOAT, "C"),
            np.asarray(x_next, FLOAT, "C"),
        )
    except (TypeError, ValueError):
        raise diagnose(system, x=x, u=u, x_next=x_next) from None
    if arrays[0].ndim == arrays[1].ndim == arrays[2].ndim == 1:
        return arrays[0][None], arrays[1][None], arrays[2][None]
    if arrays[0].ndim == arrays[1].ndim == arrays[2].ndim == 2:
        return arrays
    raise diagnose(system, x=x, u=u, x_next=x_next)


def cleared(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """With zeros for what is not finite in the rows that `mask` leaves out."""
    if rows.ndim != 2 or len(rows) != len(mask):
        return rows  # refused later, with its shape
    return np.where(mask[:, None] | np.isfinite(rows), rows, 0.0)


def _per_row(name: str, value: Any, rows: int) -> np.ndarray:
    array = checks.finite(name, value).reshape(-1)
    if array.size not in (1, rows):
        raise InvalidInputError(f"{name} must be one number, or one for each of the {rows} row(s).")
    return array


def times(t: Any, rows: int) -> np.ndarray:
    """The time [s] as one number or one for each row."""
    if t is None:
        raise InvalidInputError("A barrier depends on the time: pass t=, in seconds.")
    return np.array([t]) if type(t) is float and abs(t) < 1e300 else _per_row("t", t, rows)


def periods(dt: Any, rows: int) -> np.ndarray:
    """The length of a step [s] as one number or one for each row."""
    if type(dt) is float and 0 < dt < 1e300:
        return np.array([dt])
    array = _per_row("dt", dt, rows)
    if (array <= 0).any():
        raise InvalidInputError(f"dt must be positive, not {dt}.")
    return array


def barrier_index(barriers: Sequence[Barrier], wanted: Barrier | str | int) -> int:
    """The place in `barriers` of a barrier given as itself, by name or by place."""
    found = [
        i for i, barrier in enumerate(barriers) if wanted in (barrier, barrier.name or None, i)
    ]
    if len(found) != 1:
        raise InvalidInputError(
            f"{wanted!r} must match one of the barriers {list(barriers)}, "
            f"but matches {len(found)}. "
            "Give the barrier itself, its name or its index."
        )
    return found[0]


def plant_index(plant: int, plants: int) -> int:
    """`plant`, if there is such a one."""
    if checks.count("plant", plant, least=0) >= plants:
        raise InvalidInputError(
            f"There is no plant {plant} among {plants}; make room with forget(plants={plant + 1})."
        )
    return int(plant)


def chosen_rows(mask: Any, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """The indices where `mask` is True, then those rows of each array."""
    rows = np.flatnonzero(checks.finite("mask", mask, (len(arrays[0]),)))
    if any(len(array) != len(arrays[0]) for array in arrays):
        raise InvalidInputError("States and actions must have the same number of rows.")
    return rows, *(array[rows] for array in arrays)
