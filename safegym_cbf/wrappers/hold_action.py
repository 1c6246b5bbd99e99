"""Letting a policy act more slowly than the filter."""

from typing import Any

import gymnasium as gym
import numpy as np

from safegym_cbf import checks


def _as_numbers(cost: Any) -> Any:
    """A cost that can be added and compared. Tensors stay on their device."""
    return np.asarray(cost) if isinstance(cost, list | tuple) else 0 if cost is None else cost


def step_counts(info: dict[str, Any]) -> dict[str, int]:
    """How many steps of the plant an `info` stands for, and what happened in how many of them.

    A step is a violation if its cost, or any entry of it, is above zero. With no cost, it is one
    if the filter saw a broken barrier at its start.
    """
    safety, held = info.get("safety", {}), info.get("held")
    held = held if isinstance(held, dict) else {}  # a gripper's environment may use the name
    is_costly = _as_numbers(info["cost"] if "cost" in info else -safety.get("h", 0.0)) > 0
    is_costly = is_costly.any() if hasattr(is_costly, "any") else is_costly
    return {
        "steps": int(held.get("steps", 1)),
        "intervened": int(held.get("intervened", safety.get("intervened", 0))),
        "infeasible": int(held.get("infeasible", safety.get("status") == "infeasible")),
        "violations": max(int(info.get("held_violations", 0)), int(is_costly)),
    }


class HoldAction(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Repeats each action for `steps` steps. Put it outside the filter, which certifies each one.

    The reward and `info["cost"]` are summed over the steps, and `info["h"]` is their smallest.
    `info["safety"]` is the last step's, and `info["held"]` counts the `steps`, and those that
    were `intervened` on or `infeasible`. Where there is a cost, `info["held_violations"]` counts
    the steps on which it was positive; otherwise, if any, those with a broken barrier.
    """

    def __init__(self, env: gym.Env, steps: int) -> None:
        self._steps = checks.count("steps", steps)
        gym.utils.RecordConstructorArgs.__init__(self, steps=self._steps)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Any) -> Any:
        """Step until the hold or the episode ends. A sixth value, a cost, is summed too."""
        total, counts = 0.0, []
        others: list[list[Any]] = []
        merged: dict[str, Any] = {}
        for _ in range(self._steps):
            result: Any = self.env.step(action)
            others.append(result[2:-3])
            observation, reward, *_, terminated, truncated, info = result
            total += float(reward)
            counts.append(step_counts(info))
            if "cost" in info:
                merged["cost"] = merged.get("cost", 0) + _as_numbers(info["cost"])
            if "h" in info:
                merged["h"] = _least(merged["h"], info["h"]) if "h" in merged else info["h"]
            if terminated or truncated:
                break
        held = {name: sum(each[name] for each in counts) for name in counts[0]}
        violations = held.pop("violations")
        if violations or "cost" in merged:
            merged["held_violations"] = violations
        sums, info = map(sum, zip(*others, strict=True)), info | merged | {"held": held}
        return observation, total, *sums, terminated, truncated, info


def _least(first: Any, second: Any) -> Any:
    return np.minimum(first, second) if isinstance(first, np.ndarray) else min(first, second)
