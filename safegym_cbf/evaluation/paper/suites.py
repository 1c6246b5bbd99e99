"""The rows and scenarios of each table."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import sympy

from safegym_cbf.evaluation.paper import reported
from safegym_cbf.evaluation.paper.trials import Scenario, Trial, Wrap
from safegym_cbf.learning.concurrent import ConcurrentLearning
from safegym_cbf.safety.shared.method import Method
from safegym_cbf.wrappers.safety_filter import SafetyFilter

# The best of a grid over Γ and the window, for both plants: benchmarks/tune_acbf.py.
TUNED = {"gain": 1e6, "window": 0.01}


def informed_regressor(x: Any) -> Any:
    """The paper's Y(x) for the simulations, in which every residual is linear."""
    return sympy.zeros(3).col_join(-sympy.diag(x[0], x[1], x[2] - 1))


def flight_regressor(x: Any) -> Any:
    """The paper's state-informed Y(x) for the flights."""
    return sympy.zeros(3).col_join(sympy.diag(*x[:3]))


def named(method: str | Method, **options: Any) -> Wrap:
    """A function that wraps an environment in one of our filters."""
    return partial(SafetyFilter, method=method, **options)


def adaptive(regressor: Any, **settings: Any) -> Wrap:
    """The same for an HO-aCBF; with no regressor, Y is constant."""
    return named(Method(learner=ConcurrentLearning(regressor, **settings)))


PAPER_SCENARIOS = [
    Scenario(name, f"CircleObstacle-{name.title().replace('-', '')}-v0")
    for name in reported.RESIDUALS
]
_NOISE, _SLOW = {"noise": 0.02}, {"noise": 0.02, "lag": 0.08, "delay": 0.02}
_HARD_SCENARIOS = [
    Scenario("Wind", "CircleObstacle-Wind-v0"),
    Scenario("Wind, noise", "CircleObstacle-Wind-v0", _NOISE),
    Scenario("Wind, noise, lag", "CircleObstacle-Wind-v0", _SLOW),
    Scenario("Time-varying, noise", "CircleObstacle-TimeVarying-v0", _NOISE),
    Scenario("Time-varying, noise, lag", "CircleObstacle-TimeVarying-v0", _SLOW),
]
FLIGHT = Scenario(
    reported.FAN,
    "CrazyflieSim-v0",
    {"fan": True, "max_episode_steps": 12_000},
    settled_after=60.0,
    sectors=((0, math.pi / 4), (math.pi, 5 * math.pi / 4)),
)
_OURS = {"observer": named("observer"), "robust": named("robust")}


def _trials(
    scenario: Scenario, rows: Mapping[str, Wrap], seeds: int, **options: Any
) -> list[Trial]:
    return [
        Trial(scenario, name, wrap, seed, **options)
        for name, wrap in rows.items()
        for seed in range(seeds)
    ]


def paper_suite(seeds: int, own: Mapping[str, Wrap]) -> list[Trial]:
    """Table I, with rows added for the wider network, our two methods and the user's."""
    online = {
        "HOCBF": named("hocbf"),
        "aCBF, tuned": adaptive(informed_regressor, **TUNED),
        "aCBF, Γ = 1": adaptive(informed_regressor, **TUNED | {"gain": 1.0}),
        "aCBF, constant Y": adaptive(None, **TUNED),
        "node, online": named("node"),
    }
    trials = []
    for scenario in PAPER_SCENARIOS:
        calm = replace(scenario, env="CircleObstacle-Nominal-v0")
        trials += _trials(calm, {"HOCBF, no residual": named("hocbf")}, seeds)
        trials += _trials(scenario, online, seeds)
        trials += _trials(
            scenario, {"node, offline": named("node", frozen=True)}, seeds, offline=(4000, 16)
        )
        wide = (
            {"node, width 64": named("node", width=64)} if scenario is PAPER_SCENARIOS[-1] else {}
        )
        trials += _trials(scenario, wide | _OURS | dict(own), seeds)
    return trials


def robustness_suite(seeds: int, own: Mapping[str, Wrap]) -> list[Trial]:
    """Wind, noise and lag, which the paper's simulations leave out."""
    rows = {"HOCBF": named("hocbf"), "node, online": named("node")} | _OURS | dict(own)
    return [trial for scenario in _HARD_SCENARIOS for trial in _trials(scenario, rows, seeds)]


def flight_suite(seeds: int, own: Mapping[str, Wrap]) -> list[Trial]:
    """Table III, in simulation."""
    online = {
        "HOCBF": named("hocbf"),
        "aCBF, state Y": adaptive(flight_regressor, **TUNED),
        "aCBF, constant Y": adaptive(None, **TUNED),
        "node, online": named("node"),
    }
    calm = replace(FLIGHT, settings=FLIGHT.settings | {"fan": False})
    return [
        *_trials(calm, {"HOCBF, no wind": named("hocbf")}, seeds),
        *_trials(FLIGHT, online, seeds),
        *_trials(
            FLIGHT, {"node, offline": named("node", frozen=True)}, seeds, offline=(35_000, 64)
        ),
        *_trials(FLIGHT, _OURS | dict(own), seeds),
    ]
