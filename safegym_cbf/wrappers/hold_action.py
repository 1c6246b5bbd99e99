"""Letting a policy act more slowly than the filter."""

from typing import Any

import gymnasium as gym

from safegym_cbf import checks


class HoldAction(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Repeats each action for `steps` steps. Put it outside the filter, which certifies each one.

    The reward and `info["cost"]` are summed over the steps, and `info["h"]` is their smallest.
    `info["safety"]` is the last step's, and `info["held"]` counts the `steps`, and those that
    were `intervened` on or `infeasible`.
    """

    def __init__(self, env: gym.Env, steps: int) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, steps=steps)
        gym.Wrapper.__init__(self, env)
        self._steps = checks.count("steps", steps)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Step until the hold or the episode ends."""
        total, infos = 0.0, []
        for _ in range(self._steps):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total += float(reward)
            infos.append(info)
            if terminated or truncated:
                break
        reports = [each["safety"] for each in infos if "safety" in each]
        merged = info | {
            key: combine([each[key] for each in infos if key in each])
            for key, combine in (("cost", sum), ("h", min))
            if key in info
        }
        merged["held"] = {
            "steps": len(infos),
            "intervened": sum(report["intervened"] for report in reports),
            "infeasible": sum(report["status"] == "infeasible" for report in reports),
        }
        return observation, total, terminated, truncated, merged
