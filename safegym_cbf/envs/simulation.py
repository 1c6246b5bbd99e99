"""The perturbed double integrator, for any number of plants at once."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Box

from safegym_cbf import checks
from safegym_cbf.barriers.barrier import Barrier
from safegym_cbf.barriers.shapes import Fence, Sphere
from safegym_cbf.envs.arena import Arena
from safegym_cbf.envs.fields import CENTER, PHASES, make_field
from safegym_cbf.envs.interface import DT, describe
from safegym_cbf.envs.reaching import Reaching, reaching_obstacles
from safegym_cbf.envs.tracking import Tracking
from safegym_cbf.errors import InvalidInputError

_MAX_ACCELERATION = 15.0


class Simulation:
    """Plants as rows of `state`, with a generator each. `PointMassEnv` lists the arguments."""

    def __init__(
        self,
        rows: int,
        *,
        task: Literal["circle", "reach"] = "circle",
        residual: str | Callable[[float, np.ndarray], Any] = "nominal",
        obstacles: Sequence[Barrier] | None = None,
        fence: Fence | None = None,
        reference: Callable[[float], Any] | None = None,
        start: Any = None,
        noise: Any = 0.0,
        lag: float = 0.0,
        delay: float = 0.0,
    ) -> None:
        self.task: Tracking | Reaching
        if task == "circle":
            self.task = Tracking(CENTER, 2.0, (4, 0, 1) if start is None else start, reference)
        elif task == "reach" and reference is None and start is None:
            self.task = Reaching(rows)
        else:
            raise InvalidInputError(
                "task must be 'circle', or 'reach' with no reference and no start."
            )
        if obstacles is None:
            obstacles = [Sphere(CENTER, 3.0)] if task == "circle" else reaching_obstacles()
        self.arena = Arena(obstacles, fence or Fence(CENTER - 6, CENTER + 6))
        self.action_space = Box(-_MAX_ACCELERATION, _MAX_ACCELERATION, (3,), np.float32)
        self._field = make_field(residual)
        noise = checks.finite("noise", noise)
        if noise.shape not in ((), (6,)) or (noise < 0).any():
            raise InvalidInputError(f"noise must be one standard deviation, or six, not {noise}.")
        self._noise = (
            noise * (np.repeat([0.1, 1.0], 3) if noise.ndim == 0 else 1) if noise.any() else None
        )
        lag = checks.positive("lag", lag, or_zero=True)
        self._lingering = np.exp(-np.array([0, DT / 2, DT]) / lag) if lag else None
        steps = checks.positive("delay", delay, or_zero=True) / DT
        if abs(steps - round(steps)) > 1e-6:
            raise InvalidInputError(
                f"delay is in seconds and must be a multiple of {DT}, not {delay}."
            )
        self._in_transit = np.zeros((round(steps), rows, 3))
        self.state, self._measured = np.zeros((2, rows, 6))
        self.last_action, self._thrust = np.zeros((2, rows, 3))
        self.steps = np.zeros(rows, int)
        self._phases = np.zeros((rows, *PHASES))
        self._generators: list[Any] = [None] * rows

    @property
    def time(self) -> np.ndarray:
        """Seconds since each plant's reset."""
        return self.steps * DT

    def reset(self, row: int, generator: np.random.Generator) -> None:
        """Put one plant at rest at a new start."""
        self._generators[row] = generator
        self.state[row] = np.r_[self.task.begin(row, generator), np.zeros(3)]
        self._phases[row] = generator.uniform(0, 2 * np.pi, PHASES)
        self.steps[row] = self._thrust[row] = self.last_action[row] = self._in_transit[:, row] = 0
        self._sense([row])

    def step(self, actions: np.ndarray, moving: np.ndarray | None = None) -> None:
        """Advance by one RK4 step. The rows that are not `moving` are about to be reset."""
        command = self.last_action = np.minimum(
            np.maximum(actions, -_MAX_ACCELERATION), _MAX_ACCELERATION
        )
        if len(self._in_transit):
            queued = np.concatenate([self._in_transit, command[None]])
            command, self._in_transit = queued[0], queued[1:]
        early = middle = late = command
        if self._lingering is not None:
            early, middle, late = command + self._lingering[:, None, None] * (
                self._thrust - command
            )
        t, x = self.time, self.state
        k1 = self._rate(t, x, early)
        k2 = self._rate(t + DT / 2, x + DT / 2 * k1, middle)
        k3 = self._rate(t + DT / 2, x + DT / 2 * k2, middle)
        k4 = self._rate(t + DT, x + DT * k3, late)
        self.state = x + DT / 6 * (k1 + k4 + 2 * (k2 + k3))
        self._thrust = late.copy()
        self.steps += 1
        self._sense(slice(None) if moving is None else np.flatnonzero(moving))

    def _rate(self, t: np.ndarray, x: np.ndarray, thrust: np.ndarray) -> np.ndarray:
        push = self._field(t, x, self._phases)
        if push.shape[1] == 3:
            return np.concatenate([x[:, 3:], thrust + push], axis=1)
        return np.concatenate([x[:, 3:], thrust], axis=1) + push

    def _sense(self, rows: Any) -> None:
        self._measured[rows] = self.state[rows]
        if self._noise is not None:
            for row in np.arange(len(self.state))[rows]:
                self._measured[row] += self._noise * self._generators[row].standard_normal(6)

    def residual(self) -> np.ndarray:
        """The true d(t, x) of each plant, in all six rows of ẋ."""
        push = self._field(self.time, self.state, self._phases)
        return np.concatenate([np.zeros((len(push), 6 - push.shape[1])), push], axis=1)

    def report(self) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Observations, rewards and `info`, as rows."""
        t = self.time
        reference = self.task.reference(t)
        observations, info = describe(self.arena, t, self.state, self._measured, reference)
        rewards, events = self.task.score(self.state[:, :3], reference)
        return observations, rewards, info | events
