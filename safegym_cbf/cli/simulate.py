"""The commands that run simulations."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import tyro

from safegym_cbf import checks
from safegym_cbf.cli.common import DEFAULT_ENV, MethodName, make_agent, print_metrics
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.registration import require_simulation
from safegym_cbf.user_code import is_file_spec

Folder = tyro.conf.arg(aliases=["-o"])


def _advance(progress: Any, task: Any, info: dict[str, Any]) -> None:
    progress.advance(task)


def _run_own(env: str, policy: Path | None, **settings: Any) -> None:
    from safegym_cbf import evaluation

    result = evaluation.run(env, policy, **settings)
    print(
        f"{result.steps} steps: {result.unsafe_steps} unsafe, {result.corrected_steps} corrected, "
        f"{result.infeasible_steps} infeasible. The return was {result.total_reward:.4g}."
    )
    print("Wrote", result.log, *filter(None, (result.figure, result.learned)), sep="\n  ")


def run(
    env: str = DEFAULT_ENV,
    /,
    method: MethodName = "robust",
    seed: int = 0,
    beside: MethodName | None = None,
    policy: Path | None = None,
    model: Path | None = None,
    frozen: bool = False,
    seconds: float | None = None,
    output: Annotated[Path, Folder] = Path("runs"),
) -> None:
    """Run one episode behind a filter; print how it went, and write a log and figures.

    Args:
        env: the id of one of our simulated environments, or FILE.py:NAME of a function that returns
            your own with its filter. The file is run.
        method: the filter.
        seed: determines the whole run.
        beside: a second filter to compare with.
        policy: a checkpoint from `train`, instead of the PID, or of random actions on your own.
        model: a residual model from `fit`, to start from.
        frozen: do not train the model any further.
        seconds: the length of the episode. Default: the environment's.
        output: the folder to write in.
    """
    if is_file_spec(env):
        if method != "robust" or beside or frozen:
            raise InvalidInputError(
                "Your function builds the filter: set the method there, and leave out --method, "
                "--beside and --frozen."
            )
        _run_own(env, policy, seed=seed, seconds=seconds, model=model, output=output)
        return
    require_simulation(env)
    checks.count("--seed", seed, least=0)
    steps = None if seconds is None else max(round(100 * checks.positive("--seconds", seconds)), 2)

    import gymnasium as gym
    from rich.progress import Progress

    from safegym_cbf.agents.checkpoint import Checkpoint
    from safegym_cbf.evaluation import RecordLog, rollout
    from safegym_cbf.evaluation.learned_plot import plot_learned
    from safegym_cbf.evaluation.log_plot import plot_logs
    from safegym_cbf.wrappers.safety_filter import SafetyFilter

    episodes: dict[str, Any] = {}
    logs: dict[str, Path] = {}
    with Progress() as progress, ExitStack() as stack:
        gains, trained = None, Checkpoint.load(policy) if policy else None
        if trained and not model:  # the filter that the policy was trained behind, as it was then
            settings = trained.manifest["settings"]
            if (settings["env"], settings["method"]) == (env, method):
                model, gains = stack.enter_context(trained.filter_file()), settings.get("gains")
            else:
                trained.warn_of_unused_filter(f"{env} with {method}")
        for name in dict.fromkeys([beside, method] if beside else [method]):
            task = progress.add_task(name, total=None)
            plant = gym.make(env, max_episode_steps=steps)
            agent = make_agent(plant, policy)
            own: dict[str, Any] = {"model": model, "frozen": frozen or None, "gains": gains}
            filtered = SafetyFilter(plant, method=name, **own if name == method else {})
            assert plant.spec is not None
            progress.update(task, description=name, total=plant.spec.max_episode_steps)
            logs[name] = output / f"{env}_{name}_seed{seed}.csv"
            with RecordLog(filtered, logs[name]) as logged:
                episodes[name] = rollout(logged, agent, seed, partial(_advance, progress, task))
    figure = logs[method].with_suffix(".png")
    plot_logs(logs, figure)
    learned = plot_learned(filtered.certifier, logs[method])
    print_metrics(env, episodes)
    if "is_success" in episodes[method].info:
        print(
            "The goal was reached."
            if episodes[method].info["is_success"]
            else "The goal was not reached."
        )
    print("Wrote", *logs.values(), *filter(None, (figure, learned)), sep="\n  ")


def bench(
    output: Annotated[Path, Folder] = Path("runs/bench"),
    tables: tuple[Literal["1", "2", "3", "robustness"], ...] | None = None,
    seeds: int = 10,
    workers: int | None = None,
    ray: str | None = None,
    fresh: bool = False,
) -> None:
    """Reproduce the paper's tables and figures. Run it again to resume.

    Args:
        output: the folder to write in.
        tables: which to make. Default: all, but 3 only with the extra `sim`.
        seeds: runs for each cell.
        workers: processes to use. Default: one for each core.
        ray: the address of a Ray cluster to run on.
        fresh: ignore finished runs.
    """
    from safegym_cbf.evaluation import benchmark

    benchmark(output, include=tables, seeds=seeds, workers=workers, ray=ray, fresh=fresh)
    print((output / "results.md").read_text(encoding="utf-8"))
    print(f"Wrote the tables, as Markdown and CSV, and the figures to {output}")


def train(
    env: str = DEFAULT_ENV,
    /,
    algo: Literal["ppo", "sac"] = "ppo",
    steps: int | None = None,
    seed: int = 0,
    method: Literal[MethodName, "none"] = "robust",
    penalty: float = 0.0,
    policy_rate: float = 10.0,
    output: Annotated[Path | None, Folder] = None,
    toll: float = 0.0,
    gains: float | None = None,
) -> None:
    """Train a Stable-Baselines3 agent behind the filter. Run it again to resume.

    Args:
        env: the id of one of our simulated environments, or FILE.py:NAME of a function that returns
            your own with its filter. The file is run.
        algo: the algorithm.
        steps: decisions of the policy, in all. Default: 200,000 for PPO and 30,000 for SAC.
        seed: determines the whole run.
        method: the filter, or none.
        penalty: the weight in the reward of the filter's corrections.
        policy_rate: decisions a second. The filter certifies at 100 Hz all the same.
        output: the folder for the checkpoint and the learning curve. Default: one in runs/.
        toll: what each corrected step comes to cost, for a policy that will have no filter.
        gains: the filter's class-K gains in 1/s. With higher ones, it steps in later.
    """
    from safegym_cbf.agents.training import train

    result = train(
        env, algo, steps=steps, seed=seed, method=None if method == "none" else method,
        penalty=penalty, policy_rate=policy_rate, output=output, toll=toll, gains=gains,
    )  # fmt: skip
    print(f"{result.steps} steps, {result.unsafe_steps} unsafe.")
    print("Wrote", result.checkpoint, result.curve, result.curve.with_suffix(".png"), sep="\n  ")
