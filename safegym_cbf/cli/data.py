"""The commands that read logs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import tyro

from safegym_cbf.errors import InvalidInputError

Output = tyro.conf.arg(aliases=["-o"])


@dataclass(frozen=True)
class ColumnNames:
    """For a log of your own."""

    time: str | None = None
    """The time column (t, time or timestamp)."""
    state: tuple[str, ...] = ()
    """The state's columns, in order (x0 x1 ..., or px py pz vx vy vz)."""
    action: tuple[str, ...] = ()
    """The commanded action's columns (u0 u1 ..., or ux uy uz)."""
    episode: str | None = None
    """A column that changes at each reset (episode)."""
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """The unit of the time column."""


_DEFAULT_NAMES = ColumnNames()
Names = Annotated[ColumnNames, tyro.conf.arg(name="")]


def _load_system(spec: str) -> Any:
    from safegym_cbf.model.systems import ControlAffine
    from safegym_cbf.user_code import load_name

    system = load_name(spec)
    if not isinstance(system, ControlAffine):
        raise InvalidInputError(
            f"--system must be FILE.py:NAME of a ControlAffine model, not {spec!r}."
        )
    return system


def fit(
    logs: tuple[Path, ...],
    /,
    output: Annotated[Path, Output],
    width: int = 16,
    system: str | None = None,
    columns: Names = _DEFAULT_NAMES,
) -> None:
    """Fit a residual model to logs, and report its error on held-out data.

    Args:
        logs: CSV files of time, state and action.
        output: the model file to write, such as model.safetensors.
        width: hidden units.
        system: your own model, as FILE.py:NAME; the file is run. Default: DoubleIntegrator(3).
    """
    from safegym_cbf import evaluation

    model = _load_system(system) if system else None
    report = evaluation.fit(
        logs, output, model, columns=evaluation.Columns(**vars(columns)), width=width
    )
    print(f"Read {report.steps} steps, {report.seconds:.2f} s.")
    print(
        f"Held-out error of dx/dt (RMS): learned {report.learned_error:.3g}, "
        f"nominal {report.nominal_error:.3g}."
    )
    if report.learned_error >= report.nominal_error:
        print(
            "The model does not beat the nominal one on unseen data: record more, or more widely."
        )
    print(f"Wrote {output}")


def plot(
    logs: tuple[Path, ...],
    /,
    output: Annotated[Path | None, Output] = None,
    columns: Names = _DEFAULT_NAMES,
) -> None:
    """Draw logs: clearances and corrections; for our environments, path and residual too.

    Args:
        logs: ours, or CSV files of time, position, velocity and acceleration command.
        output: the figure to write. Default: the first log's name, with .png.
    """
    from safegym_cbf.evaluation import Columns
    from safegym_cbf.evaluation.log_plot import plot_logs

    if not logs:
        raise InvalidInputError("Give at least one log, as in: safegym-cbf plot runs/log.csv")
    output = output or logs[0].with_suffix(".png")
    is_distinct = len({path.stem for path in logs}) == len(logs)
    plot_logs(
        {path.stem if is_distinct else str(path): path for path in logs},
        output,
        Columns(**vars(columns)),
    )
    print(f"Wrote {output}")
