"""A step with any positive cost is one violation, however the steps are grouped."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv

from safegym_cbf import HoldAction
from safegym_cbf.agents import SafetyCallback
from safegym_cbf.agents.vec_env import HeldVecEnv

COSTS = [0.4, 0.4, 0.0, None, 5.0, -5.0, 1e-9, None]  # four violations; None sets no cost


class Costly(gym.Env):
    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, costs=COSTS, form=float):
        self.costs, self.form = iter(costs), form

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        info = {} if (cost := next(self.costs)) is None else {"cost": self.form(cost), "held": True}
        return np.zeros(1, np.float32), 0.0, False, False, info


def counted(envs, calls):
    """The plant's steps, and the violations as logged."""
    callback, logger = SafetyCallback(), Logger(None, [])
    callback.model = type("Model", (), {"logger": logger, "num_timesteps": 0})
    envs.reset()
    for _ in range(calls):
        callback.update_locals({"infos": envs.step(np.zeros((envs.num_envs, 1)))[-1]})
        callback.on_step()
    return callback.totals["steps"], logger.name_to_value.get("safety/violations")


@pytest.mark.parametrize("hold", [None, 1, 2, 8])
@pytest.mark.parametrize(
    "form",
    [float, np.float32, torch.tensor, lambda c: np.array([0, c, c]), lambda c: [c, 0]],
    ids=["float", "float32", "tensor", "array", "list"],
)
def test_each_costly_step_counts_once(hold, form):
    env = HoldAction(Costly(form=form), hold) if hold else Costly(form=form)
    assert counted(DummyVecEnv([lambda: env]), 8 // (hold or 1)) == (8, 4)


def test_holds_within_holds():
    assert counted(DummyVecEnv([lambda: HoldAction(HoldAction(Costly(), 2), 4)]), 1) == (8, 4)


def test_a_hold_sums_costs_that_its_last_step_lacks():
    assert HoldAction(Costly(), 4).step(0)[-1]["cost"] == 0.8


def test_only_some_environments_have_costs():
    makers = [lambda: Costly([None] * 8), Costly]
    assert counted(DummyVecEnv(makers), 8) == (16, 4)
    assert counted(DummyVecEnv(makers[:1]), 8) == (8, None)
    envs = SyncVectorEnv(makers, autoreset_mode=AutoresetMode.DISABLED)
    assert counted(HeldVecEnv(envs, 4), 2) == (16, 4)


@pytest.mark.parametrize("hold", [1, 4])
def test_with_no_cost_a_broken_barrier_counts(hold):
    class Reporting(Costly):
        def step(self, action):
            return np.zeros(1, np.float32), 0.0, False, False, {"safety": {"h": next(self.costs)}}

    env = HoldAction(Reporting([1, -1, -2, 1, 0, -1, 1, 1]), hold)
    assert counted(DummyVecEnv([lambda: env]), 8 // hold) == (8, 3)
