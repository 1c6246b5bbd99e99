"""What the single and the vector filter share: joining a certifier to an environment."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.wrappers import vector as vector_wrappers

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.portable import Portable
from safegym_cbf.safety import inputs
from safegym_cbf.safety.certificate import Certificate
from safegym_cbf.safety.certifier import Certifier
from safegym_cbf.safety.method import Method, accepted_settings, resolve_method

_CLIPPING = (wrappers.ClipAction, vector_wrappers.ClipAction)
_ACTION_CHANGING = (gym.ActionWrapper, gym.vector.VectorActionWrapper)
_STEP_CHANGING = ("HoldAction", "RepeatAction", "MaxAndSkipObservation")
_UNIT_CHANGING = ("NormalizeObservation", "RescaleObservation")


def layers(env: Any) -> Iterator[Any]:
    """The wrappers of an environment, outermost first."""
    while env is not env.unwrapped:
        yield env
        env = env.env


def _refuse_wrappers(classes: Iterable[type], reads_observation: bool) -> None:
    for wrapper in classes:
        changes_action = issubclass(wrapper, _ACTION_CHANGING) and not issubclass(
            wrapper, _CLIPPING
        )
        if changes_action or wrapper.__name__ in _STEP_CHANGING:
            change = "what an action does"
        elif reads_observation and wrapper.__name__ in _UNIT_CHANGING:
            change = "the units of the state"
        else:
            continue
        name = wrapper.__name__
        raise InvalidInputError(
            f"{name} is underneath the filter and changes {change}, so the model would no longer "
            f"describe the plant. Put it outside: {name}(SafetyFilter(env), ...)."
        )


def plant_action_space(env: Any, attribute: str) -> Any:
    """The bounds that the plant really has, which `ClipAction` hides."""
    for layer in layers(env):
        is_changed = getattr(layer, attribute) != getattr(layer.env, attribute)
        if is_changed and not isinstance(layer, (*_CLIPPING, *_ACTION_CHANGING)):
            raise InvalidInputError(
                f"{type(layer).__name__} is underneath the filter and changes the action space. "
                "Put it outside the filter."
            )
    return getattr(env.unwrapped, attribute)


class Wiring:
    """A certifier, with the way to read its state and time from an environment.

    An environment with `safety_defaults` reports its measurement in `info["state"]`, out of the
    reach of observation wrappers, and its clock in `info["t"]`.
    """

    def __init__(
        self,
        defaults: dict[str, Any],
        wrapper_classes: Iterable[type],
        spaces: tuple[gym.Space, gym.Space],
        state: Callable[[Any], Any] | None,
        penalty: float,
        options: dict[str, Any],
    ) -> None:
        observation_space, action_space = spaces
        if state is not None and not callable(state):
            raise InvalidInputError(f"state must be a function of the observation, not {state!r}.")
        self.state = Portable(state) if state else None
        self.reads_info, self.has_clock = bool(defaults) and state is None, bool(defaults)
        self.penalty = checks.positive("penalty", penalty, or_zero=True)
        _refuse_wrappers(wrapper_classes, reads_observation=not self.reads_info)
        inputs.check_continuous(action_space)
        given = {name: value for name, value in options.items() if value is not None}
        core = {name: given.pop(name, defaults.get(name)) for name in ("system", "barriers", "dt")}
        if missing := [f"{name}=" for name, value in core.items() if value is None]:
            raise InvalidInputError(
                "The environment does not supply its own model, "
                f"so pass {', '.join(missing)} to the filter."
            )
        if core["dt"] != defaults.get("dt", core["dt"]):
            raise InvalidInputError(f"This environment steps by {defaults['dt']} s; leave dt out.")
        if not isinstance(method := given.get("method", "robust"), Method):
            usable = accepted_settings(resolve_method(method, checks.positive("dt", core["dt"])))
            given = {name: defaults[name] for name in usable & set(defaults)} | given
        self.certifier = Certifier(action_space=action_space, **core, **given)  # type: ignore[arg-type]
        n_states = self.certifier.system.n_states
        shape = (defaults["system"].n_states,) if self.reads_info else observation_space.shape
        if state is None and shape != (n_states,):
            self.certifier.close()
            raise InvalidInputError(
                f"Mismatch of dimensions: the environment gives shape {shape}, but "
                f"{self.certifier.system} has {n_states} states. Pass state=lambda obs: ..."
            )
        low, high = inputs.action_bounds(action_space, self.certifier.system).astype(float)
        self._bounds = low, high
        self._half_range = np.where(np.isfinite(high - low) & (high > low), (high - low) / 2, 1.0)

    def read_state(self, observation: Any) -> np.ndarray:
        """One environment's state, as a copy that the environment cannot change."""
        return checks.numbers(
            "The state", self.state(observation) if self.state else observation
        ).copy()

    def cost_of(self, certificate: Certificate, wish: np.ndarray) -> Any:
        """penalty · ‖(action − wish) / half the range‖², the wish being clipped to the bounds."""
        change = (certificate.action - np.clip(wish, *self._bounds)) / self._half_range
        return self.penalty * (change * change).sum(axis=-1)


def report(certificate: Certificate, wish: np.ndarray) -> dict[str, Any]:
    """The content of `info["safety"]`."""
    return {
        "action": certificate.action,
        "desired_action": wish,
        "intervened": certificate.intervened,
        "status": certificate.status,
        "h": certificate.h,
        "margin": certificate.margin,
        "residual": certificate.residual,
    }
