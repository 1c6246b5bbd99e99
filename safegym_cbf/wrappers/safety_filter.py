"""The safety filter as a Gymnasium wrapper."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.barriers import Barrier
from safegym_cbf.model.systems import ControlAffine
from safegym_cbf.safety.certifier import Certifier
from safegym_cbf.safety.method import Method
from safegym_cbf.wrappers.wiring import Wiring, layers, plant_action_space, report


class SafetyFilter(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Replaces each action by the nearest safe one, and reports on it in `info["safety"]`.

    Args:
        env: an environment with a `Box` of actions.
        system, barriers, dt: the nominal model, what must hold, and the length of a step [s].
            Our environments supply them.
        state: maps an observation to the model's state. Default: the observation is the state.
        method: "robust", "observer", "node", "acbf", "hocbf", or a `Method`.
        penalty: subtracts penalty · ‖(action − wish) / half the action range‖² from the reward.
        keep_learned: keep what was learned across `reset(seed=...)`, which otherwise starts
            afresh so that a seed determines the run.
        **options: the other arguments of `Certifier`, such as `gains`, `model` and `risk`.

    >>> env = SafetyFilter(gym.make("CircleObstacle-Wind-v0"))
    >>> _ = env.reset(seed=0)
    >>> safety = env.step([-15.0, 0.0, 0.0])[-1]["safety"]
    >>> safety["status"], safety["intervened"]
    ('certified', True)
    """

    def __init__(
        self,
        env: gym.Env,
        system: ControlAffine | None = None,
        barriers: Sequence[Barrier] | None = None,
        *,
        dt: float | None = None,
        state: Callable[[Any], Any] | None = None,
        method: str | Method = "robust",
        penalty: float = 0.0,
        keep_learned: bool = False,
        **options: Any,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise InvalidInputError(
                f"SafetyFilter wraps one gymnasium.Env, not {env!r}. For a VectorEnv, "
                "use VectorSafetyFilter."
            )
        gym.Wrapper.__init__(self, env)
        options |= {"system": system, "barriers": barriers, "dt": dt, "method": method}
        spaces = env.observation_space, plant_action_space(env, "action_space")
        defaults = getattr(env.unwrapped, "safety_defaults", {})
        self._wiring = Wiring(defaults, map(type, layers(env)), spaces, state, penalty, options)
        gym.utils.RecordConstructorArgs.__init__(
            self, state=self._wiring.state, penalty=penalty, keep_learned=keep_learned, **options
        )
        self._keeps_learned = keep_learned
        self._state: np.ndarray | None = None
        self._time = 0.0

    @property
    def certifier(self) -> Certifier:
        """The certifier inside, for `save`, `set_parameters` and `actuator`."""
        return self._wiring.certifier

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode. With a seed, the filter also forgets what it learned."""
        self._state = None
        if seed is None or self._keeps_learned:
            self.certifier.reset()
        else:
            self.certifier.forget()
        observation, info = self.env.reset(seed=seed, options=options)
        self._state, self._time = self._read(observation, info), 0.0
        return observation, info

    def _read(self, observation: Any, info: dict[str, Any]) -> np.ndarray:
        return self._wiring.read_state(info["state"] if self._wiring.reads_info else observation)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Certify `action`, apply the result, and learn from what the plant did."""
        wiring, certifier, state = self._wiring, self._wiring.certifier, self._state
        if state is None:
            raise ResetNeeded("Call reset before step.")
        wish = checks.numbers("The action", action).copy()
        if wish.ndim != 1:
            checks.finite("The action", wish, certifier.action_space.shape)
        certificate = certifier.certify(state, wish, self._time)
        observation, reward, terminated, truncated, info = self.env.step(certificate.action.copy())
        dt = info.get("dt", certifier.dt) if wiring.has_clock else certifier.dt
        self._time = float(info["t"]) if wiring.has_clock else self._time + dt
        self._state = None  # if reading fails, the old state must not be used again
        self._state = self._read(observation, info)
        # An unusable state is refused by the next `certify`, before the plant moves on it.
        is_usable = self._state.shape == state.shape and math.isfinite(self._state.sum())
        if is_usable and not (wiring.has_clock and info.get("overridden")):
            certifier.observe(state, certificate.action, self._state, dt)
        else:
            certifier.reset()
        if wiring.penalty:
            reward = float(reward) - float(wiring.cost_of(certificate, wish))
        return (
            observation,
            reward,
            terminated,
            truncated,
            info | {"safety": report(certificate, wish)},
        )

    def close(self) -> None:
        """Close the environment, and end background training."""
        try:
            self.env.close()
        finally:
            self.certifier.close()
