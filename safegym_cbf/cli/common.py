"""What several commands share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

MethodName = Literal["robust", "observer", "node", "acbf", "hocbf"]
DEFAULT_ENV = "CircleObstacle-TimeVarying-v0"


def make_agent(env: Any, policy: Path | None) -> Any:
    """The trained policy in a checkpoint, or else the PID."""
    if policy is None:
        from safegym_cbf.agents.pid import PIDTracker

        return PIDTracker(env)
    from safegym_cbf.agents.policy import load_policy

    return load_policy(policy)


def print_metrics(title: str, episodes: Mapping[str, Any]) -> None:
    """Show the paper's five metrics of each episode."""
    from rich.console import Console
    from rich.table import Table

    from safegym_cbf.evaluation.paper.tables import format_metrics
    from safegym_cbf.evaluation.rollout import METRICS

    table = Table("method", *METRICS, "unsafe", title=title, box=None)
    for name, episode in episodes.items():
        table.add_row(name, *format_metrics(episode.metrics()), f"{episode.cost.sum():.0f} steps")
    Console(markup=False, emoji=False).print(table)
