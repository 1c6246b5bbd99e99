"""Fly the emulator for 60 s with the fan on, and measure the timing and the true clearance.

    python benchmarks/flight.py [SEED]

The exit status is 1 if a target is missed. Run it on an otherwise idle machine.
"""

import sys
import time

import gymnasium as gym
import numpy as np

from safegym_cbf import PIDTracker, SafetyFilter
from safegym_cbf.crazyflie import Emulator
from safegym_cbf.evaluation import rollout

LAP = 4 * np.pi  # s

with Emulator(fan=True, seed=int(sys.argv[1]) if sys.argv[1:] else 0) as emulator:
    with SafetyFilter(gym.make("CrazyflieReal-v0", uri=emulator.uri)) as env:
        stamps = []
        episode = rollout(env, PIDTracker(env), 0, lambda info: stamps.append(time.perf_counter()))
        ended = emulator.status().time
        rounds = env.certifier._memory.runner.rounds
    truth = emulator.history()

elapsed = truth[:, 0] - (ended - episode.t[-1])
distance = np.linalg.norm(truth[:, 1:4] - [0, 0, 0.7], axis=1) - 1
first, later = distance[elapsed <= LAP].min(), distance[elapsed > LAP].min()
periods = 1e3 * np.diff(stamps)
on_time = np.mean(periods < 15)
print(f"{len(stamps)} steps in {stamps[-1] - stamps[0]:.2f} s, with {rounds} training rounds")
print(f"periods: {on_time:.2%} under 15 ms; 99th percentile {np.percentile(periods, 99):.1f} ms")
print(f"least distance to the sphere: {first:.3f} m on the first lap, {later:.3f} m after it")
sys.exit(not (len(stamps) == 6000 and on_time >= 0.99 and first >= -0.02 and later >= 0))
