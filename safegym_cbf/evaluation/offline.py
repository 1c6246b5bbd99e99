"""From logs to a saved model, with an honest figure for its error."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import PathLike
from safegym_cbf.learning.offline import fit_offline, join, summarise
from safegym_cbf.logs.header import Columns
from safegym_cbf.logs.reader import read_log
from safegym_cbf.model.systems import ControlAffine, DoubleIntegrator
from safegym_cbf.safety.model_files.format import SavedModel, save_model

_HELD_OUT = 0.2
_FEWEST_STEPS = 50


@dataclass(frozen=True)
class FitReport:
    """The root mean square of ‖ẋ − model‖ on held-out data, with the network and without it."""

    steps: int
    seconds: float
    learned_error: float
    nominal_error: float


def fit(
    logs: PathLike | Sequence[PathLike],
    output: PathLike,
    system: ControlAffine | None = None,
    *,
    columns: Columns | None = None,
    width: int = 16,
) -> FitReport:
    """Fit the residual of `system` (default: `DoubleIntegrator(3)`) and save it for `model=`.

    The error is that of a network that never saw the last fifth of the data. The one that is
    saved is then fitted on all of it.
    """
    system, width = system or DoubleIntegrator(3), checks.count("width", width)
    if not isinstance(system, ControlAffine):
        raise InvalidInputError(
            f"fit needs a ControlAffine model, not {system!r}. A filter on a simulator learns as "
            "it runs: keep that with certifier.save."
        )
    paths = [logs] if isinstance(logs, str | os.PathLike) else list(logs)
    if any(Path(path).resolve() == Path(output).resolve() for path in paths):
        raise InvalidInputError(f"The model would overwrite the log {output}; choose another name.")
    parts, steps = [], 0
    for path in paths:
        log = read_log(path, system.n_states, system.n_inputs, columns)
        parts.append(summarise(system, log.t, log.state, log.action, log.is_step))
        steps += int(log.is_step.sum())
    if steps < _FEWEST_STEPS:
        raise InvalidInputError(f"The logs hold {steps} usable steps; a fit needs {_FEWEST_STEPS}.")
    data = join(parts)
    cut = round((1 - _HELD_OUT) * len(data.dt))
    trial, unseen = fit_offline(data.select(slice(cut)), width), data.select(slice(cut, None))
    errors = [
        float(np.sqrt(np.average((left**2).sum(axis=1), weights=unseen.dt**2)))
        for left in (unseen.residual - trial(unseen.midpoint), unseen.residual)
    ]
    network = fit_offline(data, width)
    if not network.is_finite():
        raise InvalidInputError(
            "The fit diverged; check the logs for huge values, and their units."
        )
    save_model(output, system, SavedModel((network,)))
    return FitReport(steps, float(data.dt.sum()), *errors)
