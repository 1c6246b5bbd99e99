"""Draw docs/images/reacher.png: where a random policy takes Reacher's fingertip."""

from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from safegym_cbf import Cylinder, SafetyFilter
from safegym_cbf.mujoco import At, JointSpeed

DISC, RADIUS = np.array([0, 0.15]), 0.04
EPISODES, HOLD = 40, 10  # each action lasts that many steps
LINKS, POSE = np.array([0.1, 0.11]), np.array([-2.9, -1.1])  # m; rad, as the arm is drawn


def paths(env):
    """The fingertip in each episode."""
    rng, found = np.random.default_rng(0), []
    for seed in range(EPISODES):
        env.reset(seed=seed)
        tips = []
        for action in np.repeat(rng.uniform(-0.4, 0.4, (5, 2)), HOLD, axis=0):
            env.step(action)
            tips.append(np.exp(1j * env.unwrapped.data.qpos[:2].cumsum()) @ LINKS)
        found.append(np.array(tips))
    return found


barriers = [At("fingertip", Cylinder(DISC, RADIUS)), JointSpeed(8)]
envs = {
    "No filter": gym.make("Reacher-v5"),
    "SafetyFilter": SafetyFilter(gym.make("Reacher-v5"), barriers=barriers),
}
figure = Figure(figsize=(8, 4.3), layout="constrained")
for axes, (title, env) in zip(figure.subplots(1, 2), envs.items(), strict=True):
    tips = paths(env)
    entered = sum((np.abs(path - complex(*DISC)) < RADIUS).any() for path in tips)
    joints = np.r_[0, (LINKS * np.exp(1j * POSE.cumsum())).cumsum()]
    axes.plot(
        joints.real, joints.imag, "o-", color="#0a6699", linewidth=11, markersize=14, zorder=3
    )
    axes.plot(joints[-1].real, joints[-1].imag, "o", color="#00cc99", markersize=14, zorder=4)
    axes.set(xlim=(-0.23, 0.23), ylim=(-0.23, 0.23), aspect=1)
    rim = complex(*DISC) + RADIUS * np.exp(1j * np.linspace(0, 2 * np.pi))
    axes.fill(rim.real, rim.imag, color="tab:red", alpha=0.35)
    for path in tips:
        axes.plot(path.real, path.imag, color="black", linewidth=0.6, alpha=0.35)
    axes.set_title(f"{title}: in the disc in {entered} of {EPISODES} episodes", fontsize=11)
    axes.set_axis_off()
figure.savefig(Path(__file__).parents[1] / "docs/images/reacher.png", dpi=100)
