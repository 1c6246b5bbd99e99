"""The hyperparameters that `train` uses."""

from typing import Any, NamedTuple

from stable_baselines3 import PPO, SAC

_HORIZON = 300  # steps of one of our plants over which rewards count
_USUAL_GAMMA = 0.99  # Stable-Baselines3's, for a task whose pace is unknown


class Recipe(NamedTuple):
    """An algorithm, its number of environments, and its arguments."""

    algorithm: Any
    environments: int
    arguments: dict[str, Any]


def recipe_for(algo: str, hold: int | None) -> Recipe:
    """For one of our environments, where an action lasts `hold` steps; None for any other."""
    gamma = _USUAL_GAMMA if hold is None else 1 - hold / max(_HORIZON, 2 * hold)
    if algo == "sac":
        pace = {"learning_starts": 1000, "learning_rate": 1e-3, "gradient_steps": 2, "tau": 0.02}
        sizes = {"buffer_size": 200_000, "batch_size": 128, "policy_kwargs": {"net_arch": [64, 64]}}
        return Recipe(SAC, 4, {"gamma": gamma, "ent_coef": "auto_0.05", **pace, **sizes})
    if hold is None:  # near the defaults: the haste below stops exploring a harder task too soon
        return Recipe(PPO, 8, {"gamma": gamma, "n_steps": 512, "batch_size": 256})
    haste = {"learning_rate": 1e-3, "gae_lambda": 0.9, "policy_kwargs": {"log_std_init": -1.0}}
    return Recipe(PPO, 16, {"gamma": gamma, "n_steps": 64, "batch_size": 256, **haste})
