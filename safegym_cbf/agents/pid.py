"""A PID controller that follows the reference in the observation."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError

_DEFAULT_PERIOD = 0.01


class PIDTracker:
    """u = a_ref + kp e + ki ∫e dt + kd ė, with e = p_ref − p. Gains are in 1/s², 1/s³ and 1/s.

    Against windup, the integral stands still while the output is saturated, or while the plant
    gets another action than the one asked for, as when a filter intervenes. It never asks for
    more than a third of the largest action, and is cleared when the environment resets. The output
    is mapped into `env.action_space`, so `RescaleAction` does no harm.

    Args:
        env: one of our environments, wrapped or not, single or vector.
    """

    def __init__(self, env: Any, kp: float = 4.0, kd: float = 4.0, ki: float = 1.0) -> None:
        gains = {"kp": kp, "kd": kd, "ki": ki}
        self.kp, self.kd, self.ki = (checks.positive(*gain, or_zero=True) for gain in gains.items())
        self._plant = getattr(env, "unwrapped", env)
        outer, inner = _space(env, "action"), _space(self._plant, "action")
        if (
            _space(env, "observation").shape != (15,)
            or not isinstance(outer, Box)
            or outer.shape != (3,)
        ):
            raise InvalidInputError(
                "PIDTracker needs our layout: 15 observations (position, velocity, and the "
                "reference's position, velocity and acceleration) and 3 accelerations."
            )
        self._limits = inner.low.astype(float), inner.high.astype(float)
        self._space = outer if outer.is_bounded() else inner
        self._largest = (inner.high - inner.low) / 6 / (self.ki or 1.0)
        self._is_rescaled = self._space != inner
        self.reset()

    def reset(self) -> None:
        """Clear the integral."""
        self._integral, self._asked, self._time = np.zeros(3), np.zeros(3), np.zeros(1)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """The action for an observation or a batch, called as a Stable-Baselines3 model is."""
        values = checks.finite("The observation", observation)
        if values.shape[-1:] != (15,):
            raise InvalidInputError(
                f"The observation must have 15 numbers, not shape {values.shape}."
            )
        error = values[..., 6:9] - values[..., 0:3]
        if self._integral.shape != error.shape:
            self._integral, self._asked = np.zeros((2, *error.shape))
        self._integrate(error, episode_start)
        damping = self.kd * (values[..., 9:12] - values[..., 3:6])
        self._asked = values[..., 12:15] + self.kp * error + self.ki * self._integral + damping
        low, high = self._limits
        action = np.minimum(np.maximum(self._asked, low), high)
        if self._is_rescaled:
            action = self._space.low + (action - low) / (high - low) * (
                self._space.high - self._space.low
            )
        return action.astype(self._space.dtype), None

    def _integrate(self, error: np.ndarray, episode_start: Any) -> None:
        goes_on: Any
        applied = getattr(self._plant, "last_action", None)
        if applied is not None and applied.shape == error.shape:
            now = np.asarray(self._plant.time)[..., None]
            elapsed, goes_on, self._time = now - self._time, now > 0, now
        else:
            applied, elapsed, goes_on = np.clip(self._asked, *self._limits), _DEFAULT_PERIOD, True
        if episode_start is not None:
            goes_on = goes_on & ~np.asarray(episode_start, bool).reshape(*error.shape[:-1], 1)
        # Integrating towards what was applied unwinds; only the other direction is stopped.
        is_free = (self._asked - applied) * np.sign(error) < 1e-4
        integral = goes_on * (self._integral + is_free * np.maximum(elapsed, 0) * error)
        self._integral = np.minimum(np.maximum(integral, -self._largest), self._largest)


def _space(env: Any, kind: str) -> Any:
    return getattr(env, f"single_{kind}_space", None) or getattr(env, f"{kind}_space")
