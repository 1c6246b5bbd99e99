"""One stretch of training: the model, its environments, and the checkpoints along the way."""

import random
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.logger import Logger, make_output_format
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from safegym_cbf.agents import snapshot
from safegym_cbf.agents.callback import SafetyCallback
from safegym_cbf.agents.checkpoint import Checkpoint
from safegym_cbf.agents.normalisers import export_statistics
from safegym_cbf.agents.own_vec_env import OwnVecEnv
from safegym_cbf.agents.policy import OBSERVATION_CLIP
from safegym_cbf.agents.recipes import recipe_for
from safegym_cbf.agents.vec_env import HeldVecEnv
from safegym_cbf.learning.knode import KNODE
from safegym_cbf.wrappers.own import OwnEnv
from safegym_cbf.wrappers.vector_safety_filter import VectorSafetyFilter

_SAVE_PERIOD = 10.0  # s
# Shares of a run between which the toll rises. Charged from the start, it keeps a policy away from
# the obstacles, and so from its task. Charged later, it leaves too little time to stop leaning.
_TOLL_RISES = 0.15, 0.4


@contextmanager
def _borrowed_globals() -> Iterator[None]:
    """Stable-Baselines3 seeds and draws from the global generators; this puts them back."""
    python, numpy, threads = random.getstate(), np.random.get_state(), torch.get_num_threads()  # noqa: NPY002
    torch.set_num_threads(1)  # faster on networks this small, and the same on every machine
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
        torch.set_num_threads(threads)


def _make_envs(settings: dict[str, Any], count: int, saved: Checkpoint | None) -> VectorEnv:
    mode: dict[str, Any] = {"autoreset_mode": AutoresetMode.DISABLED}
    if gym.spec(settings["env"]).vector_entry_point is None:
        mode = {"vector_kwargs": mode}
    envs = gym.make_vec(settings["env"], count, **mode, **settings["env_settings"])
    if settings["method"] is None:
        return envs
    with saved.filter_file() if saved else nullcontext() as model:
        options = {key: settings[key] for key in ("method", "penalty", "gains") if key in settings}
        return VectorSafetyFilter(envs, model=model, **options)


class Session(SafetyCallback):
    """Trains as `settings` say, from `saved` if given, and keeps a checkpoint at `path`."""

    def __init__(
        self,
        settings: dict[str, Any],
        saved: Checkpoint | None,
        path: Path,
        on_step: Callable[[int], None],
        own: OwnEnv | None = None,
    ) -> None:
        super().__init__()
        self._own = own
        self._settings, self._saved, self._path, self._notify = settings, saved, path, on_step
        self._curve: list[list[float]] = list(saved.manifest["curve"]) if saved else []
        self.totals.update(saved.manifest["totals"] if saved else {})

    def run(self, steps: int) -> None:
        """Train until the model has taken `steps` in all. Ctrl-C saves before it is passed on."""
        done, hold = self._saved.manifest["steps"] if self._saved else 0, self._settings["hold"]
        algorithm, count, options = recipe_for(
            self._settings["algo"],
            None if self._own else hold,
            "toll" in self._settings,
            self._settings.get("algo_settings", {}),
        )
        self._steps = steps
        self._envs: HeldVecEnv | OwnVecEnv
        if self._own:
            self._envs = OwnVecEnv(self._own, self._settings["env_settings"], count, self._saved)
        else:
            self._envs = HeldVecEnv(_make_envs(self._settings, count, self._saved), hold)
        logger = Logger(None, [make_output_format("csv", str(self._path.parent), f"-from-{done}")])
        try:
            with _borrowed_globals():
                held = VecMonitor(self._envs)
                normalized = VecNormalize(held, clip_obs=OBSERVATION_CLIP, gamma=options["gamma"])
                # A resumed run must not meet the same episodes again.
                seed = (count * self._settings["seed"] + 1000 * done) % 2**31
                self.model = algorithm("MlpPolicy", normalized, seed=seed, device="cpu", **options)
                self.model.set_logger(logger)
                if self._saved:
                    snapshot.restore_training(self.model, self._saved)
                self.model.num_timesteps, self._saved_at = done, time.monotonic()
                try:
                    self.model.learn(steps - done, self, reset_num_timesteps=False)
                except KeyboardInterrupt:
                    self._save()
                    raise
                self._save()
        finally:
            logger.close()
            self._envs.close()

    def _on_step(self) -> bool:
        super()._on_step()
        if returns := [
            float(info["episode"]["r"]) for info in self.locals["infos"] if "episode" in info
        ]:
            counts = [
                self.totals[name] for name in ("steps", "violations", "intervened", "infeasible")
            ]
            self._curve.append([self.num_timesteps, sum(returns) / len(returns), *counts])
        if toll := self._settings.get("toll"):
            due = np.interp(self.num_timesteps / self._steps, _TOLL_RISES, [0, toll])
            for guard in self._envs.filters:
                guard.set_toll(float(due))
        if time.monotonic() - self._saved_at > _SAVE_PERIOD:
            self._save()
        self._notify(self.num_timesteps)
        return True

    def _save(self) -> None:
        learned, filters = b"", self._envs.filters
        certifier = filters[0].certifier if filters else None
        if certifier and isinstance(certifier.method.learner, KNODE | None):  # others have no file
            with tempfile.TemporaryDirectory() as folder:
                certifier.save(Path(folder) / "filter")
                learned = (Path(folder) / "filter").read_bytes()
        manifest = {
            "settings": self._settings,
            "steps": self.model.num_timesteps,
            "totals": self.totals,
            "curve": self._curve,
        }
        policy = snapshot.export_policy(self.model, self._envs.bounds)
        if isinstance(self._envs, OwnVecEnv):
            policy |= export_statistics(self._envs.envs[0])
        Checkpoint(manifest, policy, learned, snapshot.export_training(self.model)).save(self._path)
        self._saved_at = time.monotonic()
