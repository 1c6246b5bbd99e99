"""Training a Stable-Baselines3 agent behind the filter."""

import json
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich.progress import Progress

from safegym_cbf import checks
from safegym_cbf.agents.checkpoint import FILE_NAME, Checkpoint
from safegym_cbf.agents.checkpoint_limits import LONGEST_HOLD
from safegym_cbf.errors import InvalidInputError, import_extra
from safegym_cbf.files import PathLike
from safegym_cbf.registration import require_simulation
from safegym_cbf.wrappers.own import EnvSource, own_env

_DEFAULT_STEPS = {"ppo": 200_000, "sac": 30_000}
_PLANT_RATE = 100


@dataclass(frozen=True)
class TrainingResult:
    """Where a run's files are, its steps of the policy, and its unsafe steps of the plant."""

    checkpoint: Path
    curve: Path
    steps: int
    unsafe_steps: int


def train(
    env: EnvSource,
    algo: str = "ppo",
    *,
    steps: int | None = None,
    seed: int = 0,
    method: str | None = "robust",
    penalty: float = 0.0,
    policy_rate: float = 10.0,
    env_settings: dict[str, Any] | None = None,
    output: PathLike | None = None,
    progress: bool = True,
    toll: float = 0.0,
    gains: float | None = None,
    algo_settings: dict[str, float] | None = None,
) -> TrainingResult:
    """Train behind the filter. If `output` holds a checkpoint, resume from it.

    Args:
        env: the id of one of our simulated environments. Or a function that returns your own with a
            `SafetyFilter` in it, or "FILE.py:NAME" of one; the method, the penalty, the
            gains and any `HoldAction` are then its business.
        algo: "ppo" or "sac".
        steps: decisions of the policy, in all. Default: 200,000 for PPO and 30,000 for SAC.
        method: the filter's method by name, or None for no filter. Your own function must then
            return an environment that has none.
        penalty: as in `SafetyFilter`.
        policy_rate: decisions a second; it must divide 100. The filter certifies every step.
        env_settings: arguments of the environment, or of your function, that JSON can hold.
        output: the run's folder. Default: one in runs/, named after the run.
        toll: as in `SafetyFilter`, for a policy that is to run with no filter. It is zero for the
            first 15 % of `steps`, and rises to this over the next 25 %.
        gains: as in `SafetyFilter`. With higher ones the filter steps in later, so a toll is paid
            for fewer harmless actions.
        algo_settings: Stable-Baselines3's hyperparameters, in place of ours: `learning_rate`,
            `gamma` and `batch_size`; PPO's `gae_lambda`, `n_steps`, `n_epochs` and `ent_coef`; and
            SAC's `tau` and `gradient_steps`. PPO's rate falls to zero over the second half.
    """
    if (own := own_env(env, is_filtered=method is not None)) is None:
        require_simulation(str(env))
    elif (method or "robust", penalty, policy_rate, gains) != ("robust", 0, 10, None):
        raise InvalidInputError(
            f"{own.name} builds its own filter. Set the method, the penalty and the gains there, "
            "and use HoldAction for a slower policy."
        )
    else:
        method, policy_rate = method and "own", _PLANT_RATE
    if algo not in _DEFAULT_STEPS:
        raise InvalidInputError(f"algo must be 'ppo' or 'sac', not {algo!r}.")
    steps = _DEFAULT_STEPS[algo] if steps is None else checks.count("steps", steps)
    hold = _PLANT_RATE / checks.positive("policy_rate", policy_rate)
    if hold > LONGEST_HOLD or abs(hold - round(hold)) > 1e-3 * hold:
        raise InvalidInputError(
            f"policy_rate must divide 100 Hz, as 10, 20, 25 and 50 do, and be at least "
            f"{_PLANT_RATE / LONGEST_HOLD:g}, not {policy_rate}."
        )
    settings: dict[str, Any] = {
        "env": own.name if own else env,
        "algo": algo,
        "seed": checks.count("seed", seed, least=0),
        "method": method,
    }
    settings |= {"penalty": penalty, "hold": round(hold), "env_settings": env_settings or {}}
    if checks.positive("toll", toll, or_zero=True):
        settings["toll"] = float(toll)
    if gains is not None:
        settings["gains"] = checks.positive("gains", gains)
    if method is None and settings.keys() & {"toll", "gains"}:
        raise InvalidInputError("A toll and gains belong to the filter; with none, leave them out.")
    try:
        settings = json.loads(json.dumps(settings))
    except TypeError as error:
        raise InvalidInputError(
            f"train stores its settings as JSON ({error}). For others, "
            "use SafetyFilter with Stable-Baselines3 directly."
        ) from error
    import_extra("stable_baselines3", "rl")
    from safegym_cbf.agents.curve import write_curve
    from safegym_cbf.agents.recipes import checked_changes
    from safegym_cbf.agents.session import Session

    if algo_settings:
        settings["algo_settings"] = checked_changes(algo, algo_settings)
    folder = Path(output or f"runs/{own.stem if own else env}_{algo}_{method or 'none'}_seed{seed}")
    path, curve = folder / FILE_NAME, folder / "curve.csv"
    saved = Checkpoint.load(path) if path.exists() else None
    before = saved.manifest["settings"] if saved else settings
    if changed := {k: before.get(k) for k in before | settings if before.get(k) != settings.get(k)}:
        raise InvalidInputError(
            f"{path} is from a run with {changed}. Resume with those, "
            "or choose another output folder."
        )
    if saved is None or saved.manifest["steps"] < steps:
        folder.mkdir(parents=True, exist_ok=True)
        with Progress(disable=not progress) as bar, own.in_use() if own else nullcontext():
            task = bar.add_task(algo.upper(), total=steps)
            notify = lambda done: bar.update(task, completed=done)  # noqa: E731
            Session(settings, saved, path, notify, own).run(steps)
    manifest = Checkpoint.load(path).manifest
    write_curve(manifest["curve"], curve)
    return TrainingResult(path, curve, manifest["steps"], manifest["totals"].get("violations", 0))
