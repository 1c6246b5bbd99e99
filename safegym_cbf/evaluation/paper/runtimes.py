"""The paper's Table II: the time of a control step and of a training round."""

import time
from typing import Any

import gymnasium as gym
import numpy as np

from safegym_cbf.agents.pid import PIDTracker
from safegym_cbf.evaluation.paper.suites import TUNED, adaptive, informed_regressor, named
from safegym_cbf.evaluation.paper.trials import Wrap

_WARM_UP, _STEPS = 1000, 3000  # the queue is full before timing starts

ROWS = {
    "node, width 16": named("node"),
    "node, width 64": named("node", width=64),
    **{
        f"aCBF, {history:g} s of history": adaptive(informed_regressor, history=history, **TUNED)
        for history in (0.5, 5, 10)
    },
    "robust": named("robust"),
}


def measure_runtime(wrap: Wrap) -> tuple[float, float | None]:
    """Mean milliseconds for `certify` plus `observe`, and for a training round if there is any."""
    env: Any = wrap(gym.make("CircleObstacle-TimeVarying-v0"))
    plant, certifier, agent = env.env, env.certifier, PIDTracker(env)
    observation, info = env.reset(seed=0)
    control, training = [], []
    for _ in range(_WARM_UP + _STEPS):
        state, desired, trained = (
            info["state"],
            agent.predict(observation)[0],
            certifier.training_seconds,
        )
        began = time.perf_counter()
        action = certifier.certify(state, desired).action
        paused = time.perf_counter()
        observation, _, _, _, info = plant.step(action)
        resumed = time.perf_counter()
        certifier.observe(state, action, info["state"])
        training.append(certifier.training_seconds - trained)
        control.append(time.perf_counter() - resumed + paused - began - training[-1])
    env.close()
    rounds = [seconds for seconds in training[_WARM_UP:] if seconds]
    return 1e3 * float(np.mean(control[_WARM_UP:])), 1e3 * float(
        np.mean(rounds)
    ) if rounds else None
