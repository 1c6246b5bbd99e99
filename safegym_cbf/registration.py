"""The environments' ids."""

import sys
from copy import deepcopy
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from safegym_cbf.errors import InvalidInputError

_FIELDS = {
    "Nominal": "nominal",
    "Attractive": "attractive",
    "Repulsive": "repulsive",
    "TimeVarying": "time-varying",
    "Wind": "wind",
}
_POINT_MASS = {
    "entry_point": "safegym_cbf.envs.point_mass:PointMassEnv",
    "vector_entry_point": "safegym_cbf.envs.point_mass_vector:PointMassVectorEnv",
}


class _BatchedSpec(EnvSpec):
    """The spec of an environment that also has a native batch.

    `gym.make_vec` always prefers that batch, and then refuses `wrappers=`, with no hook between
    the two. It works on a copy of the spec, so a copy for such a call has no batch to prefer.
    """

    def __deepcopy__(self, memo: dict[int, Any]) -> EnvSpec:
        spec, caller = EnvSpec.__new__(EnvSpec), sys._getframe(2)
        vars(spec).update(deepcopy(vars(self), memo))
        if caller.f_code is gym.make_vec.__code__ and caller.f_locals.get("wrappers"):
            spec.vector_entry_point = None
        return spec


def register_environments() -> None:
    """Make the ids known to `gym.make`. Nothing heavy is imported until one is used."""
    specs: dict[str, dict] = {
        f"CircleObstacle-{name}-v0": _POINT_MASS
        | {"max_episode_steps": 4000, "kwargs": {"residual": field}}
        for name, field in _FIELDS.items()
    }
    specs["ReachAvoid-TimeVarying-v0"] = _POINT_MASS | {
        "max_episode_steps": 1000,
        "kwargs": {"task": "reach", "residual": "time-varying"},
    }
    specs["CrazyflieSim-v0"] = {
        "entry_point": "safegym_cbf.envs.crazyflie_sim:CrazyflieSimEnv",
        "max_episode_steps": 6000,
    }
    specs["CrazyflieReal-v0"] = {
        "entry_point": "safegym_cbf.envs.crazyflie_real:CrazyflieRealEnv",
        "max_episode_steps": 6000,
        "nondeterministic": True,
    }
    for name, spec in specs.items():
        if name not in gym.registry:
            gym.register(name, **spec)
            if "vector_entry_point" in spec:
                gym.registry[name].__class__ = _BatchedSpec


def require_simulation(env_id: str) -> None:
    """Refuse an id that is not one of our simulated environments."""
    known = [
        name
        for name, spec in gym.registry.items()
        if str(spec.entry_point).startswith("safegym_cbf.") and not spec.nondeterministic
    ]
    if env_id not in known:
        raise InvalidInputError(
            f"{env_id!r} is not a simulation of ours; choose from {', '.join(known)}."
        )
