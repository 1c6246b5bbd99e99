"""Trying the model out: where it may go, and how it responds there. For the survey."""

from typing import NamedTuple, Protocol

import numpy as np

DIFFERENCE = 1e-6  # of a usual size
_WALKS, _SAMPLES = 16, 24  # enough for a median, and quick
_HOLDS = np.rint(1.2 ** np.arange(29)).astype(int)  # steps for each random action; 1,000 in all
_LONGEST_WALKING_PART = 2  # steps; how fast the model is at speed is not yet known
_UNBOUNDED_STEPS = 12  # an input with no bounds is planned as strong enough to cross in these


class Probed(NamedTuple):
    """Where a batch of held actions leads, a row for each."""

    states: np.ndarray
    rates: np.ndarray
    h: np.ndarray


class Probe(Protocol):
    """The model with what was learned, unless the `nominal` one is asked for."""

    def __call__(
        self, states: np.ndarray, actions: np.ndarray, steps: float, parts: int, nominal: bool = ...
    ) -> Probed:
        """Hold each action for `steps`, in so many Runge-Kutta parts."""


def finite_or_zero(values: np.ndarray) -> np.ndarray:
    """The model may be undefined, or overflow, at some of the states that are tried."""
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)


def typical(values: np.ndarray) -> np.ndarray:
    """The median size over the first axis; the mean where most are zero."""
    sizes = np.abs(finite_or_zero(values))
    median = np.median(sizes, axis=0)
    return np.where(median > 0, median, sizes.mean(axis=0))


def walking_parts(steps: int, part: float) -> int:
    """Runge-Kutta parts for a hold of `steps` at speed, where one at rest may last `part`."""
    return int(np.ceil(steps / min(part, _LONGEST_WALKING_PART)))


def look(probe: Probe, x: np.ndarray, u: np.ndarray) -> Probed:
    """ẋ and h at each row of `x`, under one action or one for each."""
    return probe(x, np.broadcast_to(u, (len(x), u.shape[-1])), 0, 0)


def jacobians(
    probe: Probe, x: np.ndarray, u: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """∂ẋ/∂(x, u) and ∂h/∂(x, u) at each row of `x`; `sizes` is for states, then inputs."""
    n, points = x.shape[1], np.c_[x, np.tile(u, (len(x), 1))]
    nudges = DIFFERENCE * (np.abs(points) + sizes)
    stencil = points[:, None] + np.eye(len(sizes) + 1, len(sizes), -1) * nudges[:, None]
    found = look(probe, *np.hsplit(stencil.reshape(-1, len(sizes)), [n]))

    def differences(values: np.ndarray) -> np.ndarray:
        table = values.reshape(len(x), len(sizes) + 1, -1)
        return finite_or_zero((table[:, 1:] - table[:, :1]) / nudges[..., None]).swapaxes(1, 2)

    return differences(found.rates), differences(found.h)


def paces(by_state: np.ndarray, dt: float, is_implicit: bool = False) -> tuple[float, float]:
    """Of linearised models: a high value of the largest |λ|, and the usual largest Re λ or |Im λ|.

    The first is how stiff they are, and the second how fast they fall or swing [1/step].
    An implicit step need not follow a mode that dies out within one control step.
    """
    poles = np.linalg.eigvals(by_state) * dt
    lively = np.maximum(poles.real, np.abs(poles.imag))
    sizes = np.where(is_implicit & (poles.real < -1), lively, np.abs(poles))
    found = np.quantile(sizes.max(axis=1), 0.8), np.median(lively.max(axis=1))
    stiff, growing = np.maximum(finite_or_zero(np.array(found)), 1e-12).tolist()
    return stiff, growing


def strength_to_cross(probe: Probe, x: np.ndarray, u: np.ndarray, j: int, part: float) -> float:
    """The least power of two by which input `j` changes some h by its size in a few steps."""
    strengths = 2.0 ** np.arange(-40, 41)
    actions = np.tile(u, (len(strengths) + 1, 1))
    actions[1:, j] += strengths
    parts = _UNBOUNDED_STEPS * int(np.ceil(1 / part))
    h = probe(np.tile(x, (len(actions), 1)), actions, _UNBOUNDED_STEPS, parts).h
    sizes = np.abs(look(probe, x[None], u).h[0])
    crosses = (np.abs(h[1:] - h[0]) > np.where(sizes > 0, sizes, np.inf)).any(axis=1)
    return float(strengths[crosses.argmax()]) if crosses.any() else 1.0


def sample_states(
    probe: Probe, x: np.ndarray, low: np.ndarray, high: np.ndarray, part: float
) -> np.ndarray:
    """States on random walks from `x`, each of which ends where it leaves the safe set."""
    rng, states, visited = np.random.default_rng(0), np.tile(x, (_WALKS, 1)), [x[None]]
    now = np.nan_to_num(look(probe, x[None], low).h[0], nan=-np.inf)
    bound = np.minimum(2 * now, 0.0)  # from outside the set, a walk may go as far out again
    for steps in _HOLDS:
        actions = rng.uniform(low, high, (len(states), len(low)))
        states, _, h = probe(states, actions, steps, walking_parts(steps, part))
        states = states[np.isfinite(states).all(axis=1) & ~(h < bound).any(axis=1)]
        visited.append(states)
        if not len(states):
            break
    # The first steps hardly leave the start, so the later half speaks for the plant.
    table = np.concatenate(visited)
    return table[np.linspace(len(table) // 2, len(table) - 1, _SAMPLES).astype(int)]
