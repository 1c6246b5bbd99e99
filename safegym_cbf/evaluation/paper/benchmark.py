"""The paper's tables and figures, with rows for our methods and for a user's own."""

import importlib.util
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import gymnasium as gym
from rich.progress import MofNCompleteColumn, Progress

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError, import_extra
from safegym_cbf.evaluation.paper import plots, reported, runtimes, suites, tables
from safegym_cbf.evaluation.paper.sweep import Result, sweep
from safegym_cbf.evaluation.paper.trials import Trial
from safegym_cbf.files import PathLike, write_text

_SUITES = {"1": suites.paper_suite, "robustness": suites.robustness_suite, "3": suites.flight_suite}
_TITLES = {
    "1": "Table I: the perturbed double integrator",
    "2": "Table II: time to control and to train",
    "3": "Table III, in simulation: the quadrotor and the fan (the paper's figures are flights)",
    "robustness": "Wind, noise and lag",
}


def benchmark(
    output: PathLike = "runs/bench",
    filters: Mapping[str, Callable[[gym.Env], gym.Env]] | None = None,
    *,
    include: Sequence[str] | None = None,
    seeds: int = 10,
    workers: int | None = None,
    ray: str | None = None,
    fresh: bool = False,
) -> dict[str, dict[str, dict[str, float]]]:
    """Run the sweep, and write results.md, CSV files and figures into the folder `output`.

    Finished runs are kept, so the same call resumes after an interruption.

    Args:
        filters: your own rows, as name -> a function that wraps an environment.
        include: any of "1", "2", "3" and "robustness". Default: all, but "3" only with the
            extra `sim`.
        workers: processes to use. Default: one for each core.
        ray: the address of a Ray cluster to run on instead.
        fresh: run everything again.

    Returns:
        The mean metrics, by scenario and then by method.
    """
    folder, own, seeds = Path(output), dict(filters or {}), checks.count("seeds", seeds)
    workers = None if workers is None else checks.count("workers", workers)
    has_sim = importlib.util.find_spec("rotorpy") is not None
    chosen = (
        [name for name in _TITLES if has_sim or name != "3"]
        if include is None
        else list(map(str, include))
    )
    if unknown := set(chosen) - set(_TITLES):
        raise InvalidInputError(
            f"There is no table {sorted(unknown)}; choose from {list(_TITLES)}."
        )
    if "3" in chosen:
        import_extra("rotorpy", "sim")
    taken = {trial.method for suite in _SUITES.values() for trial in suite(1, {})}
    if bad := [name for name, wrap in own.items() if name in taken or not callable(wrap)]:
        raise InvalidInputError(
            f"The filter {bad[0]!r} needs a name of its own, and a function env -> env."
        )
    sections = [
        f"Means over {seeds} seed(s); unsafe steps in all. In brackets: the paper's figure.\n"
    ]
    everything: tables.Results = {}
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn()) as bar:
        for name in chosen:
            task = bar.add_task(f"table {name}")
            if name == "2":  # timed alone, with no workers beside it
                rows = bar.track(runtimes.ROWS.items(), task_id=task)
                times = {row: runtimes.measure_runtime(wrap) for row, wrap in rows}
                text, sheet = tables.runtime_table(times), tables.runtime_csv(times)
            else:
                trials, show = _SUITES[name](seeds, own), partial(bar.update, task)
                runs = sweep(
                    trials, folder / "runs", workers=workers, ray=ray, fresh=fresh, on_progress=show
                )
                results = _group(trials, runs)
                _draw(name, results, {t.scenario.name: t.scenario.env for t in trials}, folder)
                text, sheet = tables.metric_tables(results), tables.metric_csv(results)
                everything |= results
            write_text(folder / f"table_{name}.csv", sheet)
            sections.append(f"## {_TITLES[name]}\n\n{text}")
    write_text(folder / "results.md", "\n".join(sections))
    return {
        scenario: {method: tables.mean_metrics(runs) for method, runs in methods.items()}
        for scenario, methods in everything.items()
    }


def _group(trials: Sequence[Trial], runs: Sequence[Result]) -> tables.Results:
    results: tables.Results = {}
    for trial, run in zip(trials, runs, strict=True):
        results.setdefault(trial.scenario.name, {}).setdefault(trial.method, []).append(run)
    return results


def _draw(table: str, results: tables.Results, env_ids: Mapping[str, str], folder: Path) -> None:
    if table == "1":
        plots.plot_trajectories(results, env_ids, folder / "trajectories.png")
        plots.plot_prediction_error(
            results, reported.RESIDUALS[-1], folder / "prediction_error.png"
        )
    elif table == "3":
        plots.plot_trajectories(results, env_ids, folder / "flight_trajectories.png")
