"""Describes the public interface as plain data. At a release, record it with:

python tests/interface.py > tests/fixtures/interface_VERSION.json
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from safegym_cbf.cli.main import main
from safegym_cbf.envs.simulation import Simulation

PARTS = ["", ".agents", ".evaluation", ".crazyflie", ".mujoco"]
MODULES = [f"safegym_cbf{part}" for part in PARTS]
COMMANDS = ["run", "bench", "fit", "plot", "train", "fly", "emulate", "compile"]


def signature(function):
    """Each argument as "kind name" or "kind name=default"."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception that takes what its built-in base takes
        return []
    return [
        f"{p.kind.name.lower()} {p.name}" + ("" if p.default is p.empty else f"={shown(p.default)}")
        for p in parameters
    ]


def shown(default):
    # A default that is itself a set of settings may gain fields.
    return type(default).__name__ if dataclasses.is_dataclass(default) else repr(default)


def is_ours(owner):
    return owner.__module__.startswith("safegym_cbf")


def members(name, kind):
    """The class's own methods and properties, and the bases that `except` and `isinstance` see."""
    for base in kind.__mro__[1:-1]:
        if not is_ours(base) or hasattr(importlib.import_module("safegym_cbf"), base.__name__):
            yield f"{name} is a {base.__name__}", []
    for member in {key for base in kind.__mro__ if is_ours(base) for key in vars(base)}:
        if not member.startswith("_"):
            value = getattr(kind, member)
            yield f"{name}.{member}", signature(value) if inspect.isroutine(value) else []


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    plain = re.sub(r"\x1b\[[\d;]*m", "", text.getvalue())
    return set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", plain))


def describe():
    """Every public name, with its arguments."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = signature(value)
            found |= dict(members(path, value)) if inspect.isclass(value) else {}
    for name, spec in gym.registry.items():
        if str(spec.entry_point).startswith("safegym_cbf."):
            found[name] = signature(load_env_creator(spec.entry_point))
    found["the point masses' settings"] = signature(Simulation)
    for command in COMMANDS:
        found |= {f"safegym-cbf {command} {flag}": [] for flag in flags(command)}
    return found


if __name__ == "__main__":
    rows = (f" {json.dumps(name)}: {json.dumps(row)}" for name, row in sorted(describe().items()))
    print("{\n" + ",\n".join(rows) + "\n}")
