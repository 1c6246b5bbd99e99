"""The safety filter for a batch of environments."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.barriers import Barrier
from safegym_cbf.model.systems import ControlAffine
from safegym_cbf.safety.certifier import Certifier
from safegym_cbf.safety.method import Method
from safegym_cbf.wrappers.wiring import Wiring, layers, plant_action_space, report


def _inspect(env: VectorEnv) -> tuple[dict[str, Any], list[type], Any]:
    """The environments' defaults, the classes of all wrappers, and one plant's action space."""
    core, classes = env.unwrapped, [type(layer) for layer in layers(env)]
    space = plant_action_space(env, "single_action_space")
    if isinstance(core, SyncVectorEnv):
        classes += [type(layer) for single in core.envs for layer in layers(single)]
        first = core.envs[0]
        return (
            getattr(first.unwrapped, "safety_defaults", {}),
            classes,
            plant_action_space(first, "action_space"),
        )
    if isinstance(core, AsyncVectorEnv):
        # The workers' environments are out of reach, so look at a local one, as Gymnasium does.
        probe = core.env_fns[0]()
        try:
            classes += map(type, layers(probe))
            return (
                getattr(probe.unwrapped, "safety_defaults", {}),
                classes,
                plant_action_space(probe, "action_space"),
            )
        finally:
            probe.close()
    return getattr(core, "safety_defaults", {}), classes, space


class VectorSafetyFilter(VectorWrapper):
    """`SafetyFilter` for a `gymnasium.vector.VectorEnv`, with the same arguments.

    The batch is certified in one call. All environments share the model, the barriers and one
    learner; each has its own observer, actuator estimate and margin. `state` is applied to one
    observation at a time. Every autoreset mode is supported.
    """

    def __init__(
        self,
        env: VectorEnv,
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
        if not isinstance(env, VectorEnv):
            raise InvalidInputError(
                f"VectorSafetyFilter wraps a gymnasium.vector.VectorEnv, not {env!r}. For one "
                "environment, or in Stable-Baselines3's make_vec_env, use SafetyFilter."
            )
        super().__init__(env)
        mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode"))
        self._mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        options |= {"system": system, "barriers": barriers, "dt": dt, "method": method}
        defaults, classes, space = _inspect(env)
        self._wiring = Wiring(
            defaults, classes, (env.single_observation_space, space), state, penalty, options
        )
        self.certifier.forget(self.num_envs)
        self._keeps_learned = keep_learned
        self._states: np.ndarray | None = None
        self._times = np.zeros(self.num_envs)
        self._ended = np.zeros(self.num_envs, bool)

    @property
    def certifier(self) -> Certifier:
        """The certifier inside, for `save` and `set_parameters`."""
        return self._wiring.certifier

    def reset(self, *, seed: Any = None, options: dict | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset all, or those in `options["reset_mask"]`. Seeding all starts the filter afresh."""
        mask = np.array((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        observations, info = self.env.reset(seed=seed, options=options)
        if seed is not None and mask.all() and not self._keeps_learned:
            self.certifier.forget()
        else:
            self.certifier.reset(mask)
        states = self._read(observations, info)
        self._states = (
            states if self._states is None else np.where(mask[:, None], states, self._states)
        )
        self._times[mask], self._ended[mask] = 0.0, False
        return observations, info

    def _read(self, observations: Any, info: dict[str, Any]) -> np.ndarray:
        if self._wiring.state is None:
            return self._wiring.read_state(
                info["state"] if self._wiring.reads_info else observations
            )
        return np.array(
            [self._wiring.read_state(one) for one in iterate(self.observation_space, observations)]
        )

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Certify the actions, apply the results, and learn from the plants that moved."""
        wiring, certifier, states = self._wiring, self.certifier, self._states
        if states is None:
            raise ResetNeeded("Call reset before step.")
        wishes = checks.finite(
            "The actions", actions, (self.num_envs, certifier.system.n_inputs)
        ).copy()
        moved = ~self._ended  # a next-step reset ignores its action
        certificate = certifier.certify(states, wishes, self._times, mask=moved)
        observations, rewards, terminated, truncated, info = self.env.step(
            certificate.action.copy()
        )
        self._states = None  # if reading fails, the old states must not be used again
        self._states = self._read(observations, info)
        ends, done = self._states.copy(), np.logical_or(terminated, truncated)
        if self._mode == AutoresetMode.SAME_STEP:
            restarted = done
            for row in np.flatnonzero(done):
                final = info["final_info"]["state"] if wiring.reads_info else info["final_obs"]
                ends[row] = wiring.read_state(final[row])
        else:
            restarted, self._ended = ~moved, done
        is_usable = np.isfinite(ends).all(axis=1)
        certifier.observe(states, certificate.action, ends, mask=moved & is_usable)
        if restarted.any() or not is_usable.all():
            certifier.reset(restarted | ~is_usable)
        self._times = (
            info["t"].copy()
            if wiring.has_clock
            else np.where(restarted, 0.0, self._times + certifier.dt)
        )
        if wiring.penalty:
            rewards = rewards - moved * wiring.cost_of(certificate, wishes)
        safety = report(certificate, wishes)
        safety |= {f"_{key}": moved for key in safety}
        return (
            observations,
            rewards,
            terminated,
            truncated,
            info | {"safety": safety, "_safety": moved},
        )

    def close(self, **kwargs: Any) -> None:
        """Close the environments, and end background training."""
        if not hasattr(self, "_wiring"):  # construction was refused, and Gymnasium cleans up
            return
        try:
            self.env.close(**kwargs)
        finally:
            self.certifier.close()
