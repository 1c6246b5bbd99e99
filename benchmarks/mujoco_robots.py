"""Filter MuJoCo robots with no settings, and measure safety and cost.

    python benchmarks/mujoco_robots.py [exact|spoiled|noisy] [EPISODES] [ROBOT ...]

"spoiled" changes each mass, friction and gear by 20 % after the filter has taken its copy, and
"noisy" adds noise to that. Each episode starts afresh. The exit status is 1 if a robot without
legs broke a limit, or any robot did on a step that was certified.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

from safegym_cbf import SafetyWarning

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from mujoco_tasks import POLICIES, TASKS, filtered, free_pose, run, spoil

NOISE = 0.001  # m or rad; 0.01 on the speeds
REACHED = 0.01  # m, the fingertip's radius


def episodes(task, policy, plant, count):
    env = filtered(task, NOISE * (plant == "noisy"))
    for seed in range(count):
        if plant != "exact":
            env = filtered(task, NOISE * (plant == "noisy"))
            spoil(env.unwrapped.model, np.random.default_rng(seed))
        yield run(task, env, policy, seed)


def goals(runs):
    ends = [each.end for each in runs if free_pose(np.zeros(2), each.end.qpos[2:]) is not None]
    misses = [np.linalg.norm(end.body("fingertip").xpos - end.body("target").xpos) for end in ends]
    return f", {np.sum(np.less(misses, REACHED))} of {len(ends)} free goals"


def report(name, policy, plant, count):
    task = TASKS[name]
    runs = list(episodes(task, policy, plant, count))
    clearances, is_certified, is_changed = (np.array([each[i] for each in runs]) for i in range(3))
    is_new = np.diff(clearances < 0, axis=1, prepend=False) & (clearances < 0)
    unsafe, dishonest = is_new.any(axis=1).sum(), (is_certified & (clearances < 0)).sum()
    spent = sum(each.seconds for each in runs)
    line = (
        f"{name:17}{policy:9}{unsafe:2} unsafe episodes, {dishonest} certified violations, least h "
        f"{clearances.min():.4f}, not certified {1 - is_certified.mean():.2%}, changed "
        f"{is_changed.mean():.0%}, {1e3 * spent / clearances.size:.2f} ms"
    )
    if policy == "random":
        bare = task.make()
        seconds = sum(run(task, bare, policy, seed).seconds for seed in range(count))
        line += f", {spent / seconds:.1f} bare steps"
    print(line + (goals(runs) if (name, policy) == ("Reacher", "goal") else ""), flush=True)
    return not dishonest and not (unsafe and task.goal)


if __name__ == "__main__":
    warnings.simplefilter("ignore", SafetyWarning)
    plant, count = (sys.argv[1:2] or ["exact"])[0], int((sys.argv[2:3] or [20])[0])
    passed = [
        report(name, policy, plant, count)
        for name in sys.argv[3:] or TASKS
        for policy in POLICIES[: 3 if TASKS[name].goal else 2]
    ]
    sys.exit(not all(passed))
