"""One run of the benchmark: a filter, in a scenario, from a seed."""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from safegym_cbf.agents.pid import PIDTracker
from safegym_cbf.errors import SafetyWarning
from safegym_cbf.evaluation.offline import fit
from safegym_cbf.evaluation.rollout import SETTLED_AFTER, rollout
from safegym_cbf.logs.writer import RecordLog
from safegym_cbf.wrappers.safety_filter import SafetyFilter

Wrap = Callable[..., gym.Env]
_THINNING = 10
_COLLECTION_SEEDS = 1_000_000  # offline data never comes from the run that is scored


@dataclass(frozen=True)
class Scenario:
    """An environment and its scoring, which `sectors` limits to angles [rad] about the origin."""

    name: str
    env: str
    settings: dict[str, Any] = field(default_factory=dict)
    settled_after: float = SETTLED_AFTER
    sectors: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True)
class Trial:
    """With `offline` = (steps, width), a model is first fitted to a run of the plain HOCBF."""

    scenario: Scenario
    method: str
    wrap: Wrap
    seed: int
    offline: tuple[int, int] | None = None


def _pretrain(trial: Trial, steps: int, width: int, folder: Path) -> Path:
    settings: dict[str, Any] = trial.scenario.settings | {"max_episode_steps": steps}
    plant = gym.make(trial.scenario.env, **settings)
    with RecordLog(SafetyFilter(plant, method="hocbf"), folder / "log.csv") as env:
        rollout(env, PIDTracker(env), _COLLECTION_SEEDS + trial.seed)
    fit(folder / "log.csv", folder / "model.safetensors", width=width)
    return folder / "model.safetensors"


def run_trial(trial: Trial) -> dict[str, Any]:
    """The metrics, and thinned curves for the figures, as plain lists and numbers."""
    scenario = trial.scenario
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        options = {"model": _pretrain(trial, *trial.offline, Path(folder))} if trial.offline else {}
        with trial.wrap(gym.make(scenario.env, **scenario.settings), **options) as env:
            episode = rollout(env, PIDTracker(env), trial.seed)
    angle = np.arctan2(episode.state[:, 1], episode.state[:, 0]) % (2 * np.pi)
    within = [(low <= angle) & (angle <= high) for low, high in scenario.sectors]
    metrics = episode.metrics(scenario.settled_after, np.any(within, axis=0) if within else True)
    curves = {"t": episode.t, "path": episode.state[:, :2], "error": episode.residual_error}
    return {
        "metrics": metrics | {"unsafe_steps": float(episode.cost.sum())},
        **{name: curve[::_THINNING].tolist() for name, curve in curves.items()},
    }
