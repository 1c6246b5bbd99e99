"""Running many trials on all cores or on Ray, and keeping each result for a later run."""

import hashlib
import inspect
import json
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import joblib

from safegym_cbf.compiled import store
from safegym_cbf.errors import InvalidInputError, import_extra
from safegym_cbf.evaluation.paper.trials import Trial, run_trial

Result = dict[str, Any]


@cache
def _package_digest() -> str:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _describe(wrap: Any) -> str:
    """Enough of a user's filter to notice that it was edited between two runs."""
    if isinstance(wrap, partial):
        plain = [v for v in (*wrap.args, *wrap.keywords.items()) if " at 0x" not in repr(v)]
        return _describe(wrap.func) + repr(plain)
    try:
        return inspect.getsource(wrap)
    except (OSError, TypeError):
        return getattr(wrap, "__qualname__", type(wrap).__qualname__)


def _result_path(trial: Trial, folder: Path) -> Path:
    key = repr((_package_digest(), trial.scenario, trial.method, _describe(trial.wrap), trial.seed))
    return folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"


def _indexed(index: int, trial: Trial) -> tuple[int, Result]:
    return index, run_trial(trial)


def _on_ray(jobs: Sequence[tuple[int, Trial]], address: str) -> Iterator[tuple[int, Result]]:
    ray = import_extra("ray", "ray")
    is_ours = not ray.is_initialized()
    if is_ours:
        try:
            ray.init(address=address, log_to_driver=False)
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise InvalidInputError(f"No Ray cluster answers at {address}: {error}") from error
    try:
        remote = ray.remote(_indexed)
        waiting = [remote.remote(*job) for job in jobs]
        while waiting:
            done, waiting = ray.wait(waiting)
            yield from ray.get(done)
    finally:
        if is_ours:
            ray.shutdown()


def sweep(
    trials: Sequence[Trial],
    folder: Path,
    *,
    workers: int | None,
    ray: str | None,
    fresh: bool,
    on_progress: Callable[..., None],
) -> list[Result]:
    """The result of each trial; those already in `folder` are not run again, unless `fresh`."""
    paths = [_result_path(trial, folder) for trial in trials]
    results = {}
    for index, path in enumerate(paths):
        if not fresh and (kept := store.load(path, path.name)):
            results[index] = json.loads(kept)
    jobs = [(index, trial) for index, trial in enumerate(trials) if index not in results]
    on_progress(completed=len(results), total=len(trials))
    if ray is not None:
        finished = _on_ray(jobs, ray)
    else:
        pool = joblib.Parallel(workers or -1, return_as="generator_unordered", batch_size=1)
        finished = pool(joblib.delayed(_indexed)(*job) for job in jobs)
    for index, result in finished:
        store.save(paths[index], paths[index].name, json.dumps(result).encode())
        results[index] = result
        on_progress(completed=len(results), total=len(trials))
    return [results[index] for index in range(len(trials))]
