"""One episode of a user's own filtered environment, with a log and a figure."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safegym_cbf import checks
from safegym_cbf.agents.checkpoint import Checkpoint
from safegym_cbf.agents.policy import TrainedPolicy
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.evaluation.learned_plot import plot_learned
from safegym_cbf.evaluation.log_plot import plot_logs
from safegym_cbf.files import PathLike
from safegym_cbf.logs.rows import filter_in
from safegym_cbf.logs.writer import RecordLog
from safegym_cbf.wrappers.hold_action import step_counts
from safegym_cbf.wrappers.own import EnvSource, own_env, wrap_filter

_ENDLESS = 10_000  # actions, after which an episode is cut unless `seconds` is given
_COUNTED = ("steps", "violations", "intervened", "infeasible")


@dataclass(frozen=True)
class RunResult:
    """Where a run's files are, its return, and its counts of the plant's steps."""

    log: Path
    figure: Path
    total_reward: float
    steps: int
    unsafe_steps: int
    corrected_steps: int
    infeasible_steps: int
    learned: Path | None = None  # the figure of the errors that depend on the state, if any do


def _agent_of(policy: Any, name: str, certifier: Any, model: PathLike | None) -> Any:
    """A checkpoint's policy gets the filter that it was trained behind, as that was then."""
    if model is not None:
        certifier.load(model)
    if policy is None or hasattr(policy, "predict"):
        return policy
    saved = Checkpoint.load(policy)
    if model is None and saved.manifest["settings"]["env"] == name:
        with saved.filter_file() as learned:
            if learned:
                certifier.load(learned)
    elif model is None:
        saved.warn_of_unused_filter(name)
    return TrainedPolicy(saved)


def run(
    env: EnvSource,
    policy: Any = None,
    *,
    seed: int = 0,
    seconds: float | None = None,
    model: PathLike | None = None,
    output: PathLike = "runs",
) -> RunResult:
    """Run one episode of your own environment; log it, and draw what the filter did.

    Args:
        env: a function that returns an environment with a `SafetyFilter` in it, or "FILE.py:NAME".
        policy: a checkpoint from `train`, or anything with `predict`. Default: random actions.
        seconds: cuts the episode short. Default: after 10,000 actions.
        model: a model file for the filter to start from.
        output: the folder to write in.
    """
    if (own := own_env(env)) is None:
        raise InvalidInputError(
            f"{env!r} is an id; give a function or FILE.py:NAME, or use rollout."
        )
    seed = checks.count("seed", seed, least=0)
    end = None if seconds is None else checks.positive("seconds", seconds)
    totals, total_reward, actions = Counter[str](), 0.0, 0
    with own.in_use(), own.make() as made:
        guard = filter_in(made)
        agent = _agent_of(policy, own.name, guard.certifier, model)
        if isinstance(agent, TrainedPolicy):
            agent.prepare(made)
        path = Path(output) / f"{own.stem}_seed{seed}.csv"
        log = wrap_filter(made, lambda inner: RecordLog(inner, path))
        (observation, _), is_over = made.reset(seed=seed), False
        made.action_space.seed(seed)
        while not is_over:
            if agent is None:
                action = made.action_space.sample()
            else:
                action = agent.predict(observation, deterministic=True)[0]
            observation, reward, terminated, truncated, info = made.step(action)
            totals.update(step_counts(info))
            total_reward, actions = total_reward + float(reward), actions + 1
            is_late = actions >= _ENDLESS if end is None else guard.filter_time > end * (1 - 1e-9)
            is_over = terminated or truncated or is_late
    plot_logs({own.name: log.path}, figure := log.path.with_suffix(".png"))
    learned = plot_learned(guard.certifier, log.path)
    steps, unsafe, corrected, infeasible = (totals[name] for name in _COUNTED)
    return RunResult(log.path, figure, total_reward, steps, unsafe, corrected, infeasible, learned)
