"""Safety figures for Stable-Baselines3's logger."""

from collections import Counter

from safegym_cbf.errors import import_extra

import_extra("stable_baselines3", "rl")
from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402


class SafetyCallback(BaseCallback):
    """Logs what the filter did, counted in steps of the plant.

    `safety/violations` and `safety/infeasible_steps` are totals. `safety/intervention_rate` and
    `safety/margin` are means since the last log. Violations come from `info["cost"]`, and are
    left out for an environment that does not set it.

    Attributes:
        totals: the counts of "steps", "violations", "intervened" and "infeasible".
    """

    def __init__(self) -> None:
        super().__init__()
        self.totals: Counter[str] = Counter()

    def _on_step(self) -> bool:
        totals, infos = self.totals, self.locals["infos"]
        steps, intervened, margin = totals["steps"], totals["intervened"], 0.0
        for info in infos:
            safety, held = info.get("safety", {}), info.get("held", {})
            totals["steps"] += held.get("steps", 1)
            totals["intervened"] += int(held.get("intervened", safety.get("intervened", 0)))
            totals["infeasible"] += int(
                held.get("infeasible", safety.get("status") == "infeasible")
            )
            totals["violations"] += int(info.get("cost", 0))
            margin += safety.get("margin", 0.0)
        if "cost" in infos[0]:
            self.logger.record("safety/violations", totals["violations"])
        self.logger.record("safety/infeasible_steps", totals["infeasible"])
        rate = (totals["intervened"] - intervened) / (totals["steps"] - steps)
        self.logger.record_mean("safety/intervention_rate", rate)
        self.logger.record_mean("safety/margin", margin / len(infos))
        return True
