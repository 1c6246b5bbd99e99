"""The hyperparameters that `train` uses, and those that a user may change."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from stable_baselines3 import PPO, SAC

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError

_HORIZON = 300  # steps of one of our plants over which rewards count
_USUAL_GAMMA = 0.99  # Stable-Baselines3's, for a task whose pace is unknown
# The last share of a run, over which PPO's learning rate falls to zero. As exploration narrows,
# a fixed rate moves the policy ever further in one update, and the last one would be a lottery.
_SETTLING = 0.5
# PPO's bonus for entropy, where there is a toll. That would otherwise be dodged by exploring less,
# and it is the noise that makes a policy keep some distance.
_TOLLED_ENTROPY = 0.01


class Recipe(NamedTuple):
    """An algorithm, its number of environments, and its arguments."""

    algorithm: Any
    environments: int
    arguments: dict[str, Any]


def _share(name: str, value: Any) -> float:
    if checks.positive(name, value) > 1:
        raise InvalidInputError(f"{name} must be at most 1, not {value!r}.")
    return float(value)


_Checks = dict[str, Callable[[str, Any], float]]
# None of these changes the networks, so a checkpoint's policy always runs in plain NumPy.
_SHARED: _Checks = {
    "learning_rate": checks.positive,
    "gamma": _share,
    "batch_size": partial(checks.count, least=2),
}
_CHANGEABLE: dict[str, _Checks] = {
    "sac": _SHARED | {"tau": _share, "gradient_steps": checks.count},
    "ppo": _SHARED
    | {
        "gae_lambda": _share,
        "n_steps": checks.count,
        "n_epochs": checks.count,
        "ent_coef": partial(checks.positive, or_zero=True),
    },
}


def checked_changes(algo: str, changes: Any) -> dict[str, float]:
    """A user's `algo_settings`, as plain numbers."""
    known = _CHANGEABLE[algo]
    if not isinstance(changes, dict) or changes.keys() - known.keys():
        raise InvalidInputError(
            f"algo_settings for {algo} is a dict with any of {', '.join(known)}, not {changes!r}. "
            "For others, use SafetyFilter with Stable-Baselines3 directly."
        )
    return {name: known[name](name, value) for name, value in changes.items()}


def recipe_for(algo: str, hold: int | None, has_toll: bool, changes: dict[str, float]) -> Recipe:
    """For one of our environments, where an action lasts `hold` steps; None for any other."""
    gamma = _USUAL_GAMMA if hold is None else 1 - hold / max(_HORIZON, 2 * hold)
    if algo == "sac":
        pace = {"learning_starts": 1000, "learning_rate": 1e-3, "gradient_steps": 2, "tau": 0.02}
        sizes = {"buffer_size": 200_000, "batch_size": 128, "policy_kwargs": {"net_arch": [64, 64]}}
        return Recipe(SAC, 4, {"gamma": gamma, "ent_coef": "auto_0.05", **pace, **sizes, **changes})
    haste = {"learning_rate": 1e-3, "gae_lambda": 0.9, "policy_kwargs": {"log_std_init": -1.0}}
    # Elsewhere, near the defaults: that haste stops exploring a harder task too soon.
    usual = {"learning_rate": 3e-4, "n_steps": 512}
    count, own = (8, usual) if hold is None else (16, {"n_steps": 64, **haste})
    arguments: dict[str, Any] = {"gamma": gamma, "batch_size": 256, **own}
    arguments |= {"ent_coef": _TOLLED_ENTROPY if has_toll else 0.0, **changes}
    rate = arguments["learning_rate"]
    arguments["learning_rate"] = lambda left: rate * min(max(left / _SETTLING, 0.0), 1.0)
    return Recipe(PPO, count, arguments)
