"""Safety figures for Stable-Baselines3's logger."""

from collections import Counter

from safegym_cbf.errors import import_extra
from safegym_cbf.wrappers.hold_action import step_counts

import_extra("stable_baselines3", "rl")
from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402


class SafetyCallback(BaseCallback):
    """Logs what the filter did, counted in steps of the plant.

    `safety/violations` and `safety/infeasible_steps` are totals. `safety/intervention_rate` and
    `safety/margin` are means since the last log. A violation is a step whose `info["cost"]` is
    above zero, by however much, or with no cost one that starts with a broken barrier. They are
    left out until there has been a cost or a violation.

    Attributes:
        totals: the counts of "steps", "violations", "intervened" and "infeasible".
    """

    def __init__(self) -> None:
        super().__init__()
        self.totals: Counter[str] = Counter()
        self._has_costs = False

    def _on_step(self) -> bool:
        totals, infos = self.totals, self.locals["infos"]
        steps, intervened, margin = totals["steps"], totals["intervened"], 0.0
        for info in infos:
            totals.update(step_counts(info))
            margin += float(info.get("safety", {}).get("margin", 0.0))
            self._has_costs |= "cost" in info
        if self._has_costs or totals["violations"]:
            self.logger.record("safety/violations", totals["violations"])
        self.logger.record("safety/infeasible_steps", totals["infeasible"])
        rate = (totals["intervened"] - intervened) / (totals["steps"] - steps)
        self.logger.record_mean("safety/intervention_rate", rate)
        self.logger.record_mean("safety/margin", margin / len(infos))
        return True
