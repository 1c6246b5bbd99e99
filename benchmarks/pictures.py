"""Draw the pictures of the README and the guides, into docs/images.

    MUJOCO_GL=osmesa python benchmarks/pictures.py

OSMesa, from Debian's libosmesa6, renders with no screen.
"""

import itertools
import runpy
import sys
import tempfile
import warnings
from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

from safegym_cbf import Barrier, ControlAffine, Cylinder, SafetyFilter
from safegym_cbf.cli.simulate import run
from safegym_cbf.mujoco import At, JointSpeed

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
from arms import Arm, desk_arm, gap, guarded

IMAGES, SIZE = ROOT / "docs" / "images", (220, 270)
FONT = ImageFont.truetype(font_manager.findfont("DejaVu Sans"), 14)
BLUE, GREY, RED = "#0072B2", "#777777", "#D55E00"


def film(env, actions, view, is_unsafe, decorate=lambda scene: None):
    """Every other step's picture, and whether it is unsafe."""
    core, camera = env.unwrapped, mujoco.MjvCamera()
    camera.lookat, camera.distance, camera.azimuth, camera.elevation = view
    core.model.vis.headlight.ambient = 0.45
    env.reset(seed=0)
    with mujoco.Renderer(core.model, *SIZE) as renderer:
        for step, action in enumerate(actions):
            env.step(action(core) if callable(action) else action)
            if step % 2:
                mujoco.mj_kinematics(core.model, core.data)
                renderer.update_scene(core.data, camera)
                decorate(renderer.scene)
                yield renderer.render(), is_unsafe(core)


def save_films(name, films):
    frames = []
    for pair in zip(*map(list, films), strict=True):
        frame = Image.fromarray(np.hstack([picture for picture, _ in pair]))
        pen = ImageDraw.Draw(frame)
        for k, (title, (_, is_unsafe)) in enumerate(
            zip(("no filter", "SafetyFilter"), pair, strict=True)
        ):
            pen.rectangle((k * SIZE[1], 0, (k + 1) * SIZE[1], 22), RED if is_unsafe else "white")
            pen.text((k * SIZE[1] + 8, 3), title + ": unsafe" * bool(is_unsafe), "black", FONT)
        frames.append(frame)
    palette = Image.fromarray(np.vstack(frames[::4])).quantize(48)
    first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in frames)
    first.save(IMAGES / name, save_all=True, append_images=rest, duration=60, loop=0)


def reacher():
    disc, radius = np.array([0, 0.15, 0]), 0.04

    def add_disc(scene):
        shape = mujoco.mjtGeom.mjGEOM_CYLINDER, [radius, 0.003, 0], disc, np.eye(3).ravel()
        mujoco.mjv_initGeom(scene.geoms[scene.ngeom], *shape, [0.85, 0.2, 0.1, 1])
        scene.ngeom += 1

    def is_unsafe(core):
        return np.linalg.norm(core.data.body("fingertip").xpos[:2] - disc[:2]) < radius

    def towards(*angles):
        return lambda core: np.clip(
            0.5 * (angles - core.data.qpos[:2]) - 0.2 * core.data.qvel[:2], -1, 1
        )

    actions = [towards(0.8, 1.55)] * 70 + [towards(-0.6, 1.55)] * 40
    limits = [At("fingertip", Cylinder(disc[:2], radius)), JointSpeed(8)]
    envs = gym.make("Reacher-v5"), SafetyFilter(gym.make("Reacher-v5"), barriers=limits)
    view = [0.05, 0.07, 0], 0.42, 90, -75
    save_films("reacher.gif", [film(env, actions, view, is_unsafe, add_disc) for env in envs])


def arm():
    model = desk_arm()
    poses = [0.6, 0.5, 1.3, 0.3, 0, 0], [-0.5, 0.3, 1.3, 0.6, 0, 0], [-0.5, 1.1, 1.3, 0.6, 0, 0]
    legs = [np.linspace(a, b, 25) for a, b in itertools.pairwise([model.key_ctrl[0], *poses])]
    actions = np.concatenate([leg[np.minimum(range(42), 24)] for leg in legs])
    view = [0.2, 0.03, 0.16], 0.85, 150, -22
    envs = Arm(model), guarded(Arm(model))
    save_films("arm.gif", [film(env, actions, view, lambda core: gap(core) < 0) for env in envs])


def jet():
    paths = runpy.run_path(str(ROOT / "examples" / "jet.py"))["paths"]
    figure = Figure(figsize=(5.4, 2.2), layout="constrained")
    axes, along = figure.subplots(), np.linspace(-1.6, 1.6, 200)
    strength, room = np.exp(-((along / 0.2) ** 2)), (-1.6, 1.6, 0.7, 1)
    axes.imshow([strength], "Blues", vmin=0, vmax=3, extent=room, aspect="auto")
    axes.axhspan(1, 2, color="#dddddd", zorder=0)
    axes.axhline(1, color="black", linewidth=1)
    for k, color in ((0, RED), (4, BLUE)):
        across, along = np.transpose(paths[k][: np.argmax(paths[k], axis=0)[1]])
        axes.plot(along, across, color=color, label=f"episode {k + 1}")
    axes.annotate("jet", (0, 0.8), (0, 0.72), ha="center", arrowprops={"arrowstyle": "->"})
    axes.text(-1.55, 1.025, "wall")
    axes.set(xlim=room[:2], ylim=(0.7, 1.08), xticks=[], yticks=[])
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(IMAGES / "jet.png", dpi=100)


def pendulum():
    system = ControlAffine(lambda x: [x[1], 7.5 * np.sin(x[0])], lambda x: [[0], [3]], 2)

    def state(obs):
        return [np.arctan2(obs[1], obs[0]), obs[2]]

    safe = SafetyFilter(
        gym.make("Pendulum-v1"), system, [Barrier(lambda x: 0.3 - abs(x[0]))], state=state
    )
    figure = Figure(figsize=(6, 2.2), layout="constrained")
    axes = figure.subplots()
    for env, color, label in ((gym.make("Pendulum-v1"), GREY, "no filter"), (safe, BLUE, "filter")):
        env.reset(seed=0, options={"x_init": 0.1, "y_init": 0.1})
        actions = np.random.default_rng(0).uniform(-2, 2, (200, 1))
        angles = np.unwrap([state(env.step(action)[0])[0] for action in actions])
        axes.plot(0.05 * np.arange(200), angles, color=color, label=label)
    for side in (-1, 1):
        axes.axhspan(0.3 * side, side, color=RED, alpha=0.15, linewidth=0)
    axes.set(xlabel="time [s]", ylabel="angle [rad]", ylim=(-0.55, 0.55))
    axes.legend(loc="upper right", ncols=2)
    figure.savefig(IMAGES / "pendulum.png", dpi=100)


def plots_of_runs():
    """What `safegym-cbf run` itself draws."""
    with tempfile.TemporaryDirectory() as folder:
        run("CircleObstacle-TimeVarying-v0", beside="hocbf", output=Path(folder, "demo"))
        run(f"{ROOT}/examples/reacher.py:make", output=Path(folder, "clearances"))
        for figure in Path(folder).glob("*/*seed0.png"):
            small = Image.open(figure).convert("RGB").quantize(64, dither=Image.Dither.NONE)
            small.save(IMAGES / f"{figure.parent.name}.png", optimize=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "No (action|plan) within")
    for draw in (reacher, arm, jet, pendulum, plots_of_runs):
        draw()
