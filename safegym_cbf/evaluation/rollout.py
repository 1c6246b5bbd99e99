"""Running one episode, and the paper's five metrics of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from safegym_cbf.errors import InvalidInputError

METRICS = ("h_min", "h_neg", "Avg.Dist", "Avg.sDist", "S.sDist.Var")
SETTLED_AFTER = 20.0


@dataclass(frozen=True, eq=False)
class Episode:
    """What happened after each step, by the true state.

    Attributes:
        distance: signed distance to the nearest obstacle [m].
        residual_error: ‖d − d̂‖; NaN where the environment does not know d.
        info: that of the last step.
    """

    t: np.ndarray
    state: np.ndarray
    h: np.ndarray
    cost: np.ndarray
    reward: np.ndarray
    distance: np.ndarray
    residual_error: np.ndarray
    info: dict[str, Any]

    def metrics(self, settled_after: float = SETTLED_AFTER, where: Any = True) -> dict[str, float]:
        """The paper's metrics over the steps chosen by the mask `where`; NaN if there are none.

        The smallest h; the share of time with h < 0; the mean distance to the surface; the same
        after `settled_after` seconds; and the variance of the signed distance after then.
        """
        chosen = np.broadcast_to(where, self.t.shape)
        h, distance = self.h[chosen], self.distance[chosen]
        settled = distance[self.t[chosen] > settled_after]
        parts = (h, h < 0, np.abs(distance), np.abs(settled), settled)
        reductions: tuple[Any, ...] = (np.min, np.mean, np.mean, np.mean, np.var)
        return {
            name: float(reduce(part)) if part.size else float("nan")
            for name, reduce, part in zip(METRICS, reductions, parts, strict=True)
        }


def rollout(
    env: gym.Env,
    agent: Any,
    seed: int | None = None,
    on_step: Callable[[dict[str, Any]], None] | None = None,
) -> Episode:
    """Run `agent.predict` in one of our environments until the episode ends.

    An agent with a `hold` attribute is asked only every `hold` steps. `on_step` gets each `info`.
    """
    plant: Any = env.unwrapped
    if not hasattr(plant, "arena"):
        raise InvalidInputError(
            f"{plant} is not one of safegym_cbf's environments, so it cannot be scored."
        )
    observation, _ = env.reset(seed=seed)
    hold, is_over = getattr(agent, "hold", 1), False
    rows: list[tuple[Any, ...]] = []
    while not is_over:
        if len(rows) % hold == 0:
            action, _ = agent.predict(observation, deterministic=True)
        error = getattr(plant, "true_residual", np.nan)
        observation, reward, terminated, truncated, info = env.step(action)
        error = np.linalg.norm(error - info.get("safety", {}).get("residual", 0.0))
        rows.append((info["t"], plant.true_state, info["h"], info["cost"], reward, error))
        is_over = terminated or truncated
        if on_step:
            on_step(info)
    t, state, h, cost, rewards, errors = map(np.array, zip(*rows, strict=True))
    return Episode(t, state, h, cost, rewards, plant.arena.distance(t, state), errors, info)
