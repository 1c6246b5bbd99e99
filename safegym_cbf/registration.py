"""The environments' ids."""

import gymnasium as gym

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
