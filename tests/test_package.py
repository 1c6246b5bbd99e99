"""Rules that hold for the package as a whole."""

import ast
import subprocess
import sys
from pathlib import Path

import safegym_cbf
from safegym_cbf import api

ROOT = Path(safegym_cbf.__file__).parent
LAYERS = [
    "compiled",
    "model",
    "learning",
    "estimation",
    "safety",
    "logs",
    "mujoco",
    "crazyflie",
    "envs",
    "wrappers",
    "agents",
    "evaluation",
    "cli",
]


def test_imports_point_downwards():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)
    for height, layer in enumerate(LAYERS):
        for path in (ROOT / layer).rglob("*.py"):
            nodes = [
                node
                for node in ast.walk(ast.parse(path.read_text()))
                if isinstance(node, ast.ImportFrom)
            ]
            used = {
                node.module.split(".")[1]
                for node in nodes
                if node.module.startswith("safegym_cbf.")
            }
            assert not used & set(LAYERS[height + 1 :]), path


def test_the_public_names_are_the_listed_ones():
    assert {name for name in vars(api) if name[0] != "_"} == set(safegym_cbf.__all__)


def test_using_the_core_touches_no_global_state_and_loads_no_extra():
    program = """
import logging, random, sys, numpy, threadpoolctl

def state():
    pools = threadpoolctl.threadpool_info()
    threads = [pool["num_threads"] for pool in pools if "numpy" in pool["filepath"]]
    root = logging.getLogger()
    generators = random.getstate(), numpy.random.get_state()[1].tolist()
    return generators, numpy.geterr(), root.level, root.handlers[:], threads

before = state()
import gymnasium
env = gymnasium.make("safegym_cbf:CircleObstacle-Wind-v0")
import safegym_cbf
env = safegym_cbf.SafetyFilter(env)
env.reset()
for _ in range(400):
    env.step([1, 0, 0])
assert env.certifier.training_seconds > 0
assert state() == before
extras = {"cflib", "mujoco", "torch", "stable_baselines3", "rotorpy", "matplotlib"}
assert not extras & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
