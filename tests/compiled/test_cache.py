"""Whatever happens to a cache, it only costs time."""

import ctypes
import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba import types

from safegym_cbf.compiled import cache, dependencies, jit

SOURCE = 'def scale(x: "reals"):\n    x[0] = {factor} * x[0]\n'
DAMAGE = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "garbage": lambda content: bytes(range(256)),
    "one bit": lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
    "other JSON": lambda content: b'"wrong"',
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SAFEGYM_CBF_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return tmp_path / "cache"


def kernel(tmp_path, factor=3):
    """What a new process would get for 2: the value, and whether it came from the disk."""
    path = tmp_path / "tiny.py"
    path.write_text(f"def scale(x):\n    return {factor} * x\n")
    module = importlib.util.module_from_spec(importlib.util.spec_from_file_location("tiny", path))
    exec(compile(path.read_text(), str(path), "exec"), vars(module))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "tiny", module)
        compiled = jit.entry_point(module.scale, types.float64)
    return compiled(2.0), bool(compiled.stats.cache_hits)


def generated(tmp_path, factor=3):
    compiled, x = cache.c_function.__wrapped__(SOURCE.format(factor=factor)), ctypes.c_double(2)
    compiled.ctypes(ctypes.byref(x))
    return x.value, bool(compiled.cache_hits)


def derivation(tmp_path, factor=3):
    calls = []
    result = cache.remembered(f"times {factor}", lambda: calls.append(1) or [2 * factor, "." * 20])
    return result[0], not calls


def stored(tmp_path):
    return sorted([*tmp_path.rglob("*.nbc"), *tmp_path.rglob("*.json")])


every_kind = pytest.mark.parametrize("build", [kernel, generated, derivation])


@every_kind
def test_a_damaged_file_is_made_again_and_heals(tmp_path, build):
    assert build(tmp_path) == (6, False)
    (path,) = stored(tmp_path)
    for name, damage in DAMAGE.items():
        path.write_bytes(damage(path.read_bytes()))
        assert (build(tmp_path), build(tmp_path)) == ((6, False), (6, True)), name


@every_kind
def test_the_file_of_other_code_is_never_run(tmp_path, build):
    build(tmp_path, 5)
    other = stored(tmp_path)[0].read_bytes()
    assert build(tmp_path) == (6, False)
    for path in stored(tmp_path):
        path.write_bytes(other)
    assert build(tmp_path) == (6, False)


def test_an_edited_derivation_is_noticed(tmp_path):
    derivation(tmp_path)
    (path,) = stored(tmp_path)
    checksum, (_, *rest) = json.loads(path.read_bytes())
    path.write_text(f'["{checksum}",{json.dumps([7, *rest])}]')
    assert derivation(tmp_path) == (6, False)


@every_kind
@pytest.mark.parametrize("trouble", ["no folder", "no home", "full disk"])
def test_nowhere_to_write(tmp_path, folder, monkeypatch, build, trouble):
    def fail(*_):
        raise RuntimeError("no home") if trouble == "no home" else OSError("no space left")

    if trouble == "full disk":
        monkeypatch.setattr("os.fsync", fail)
    else:
        (tmp_path / "__pycache__").touch()
        folder.touch()
    if trouble == "no home":
        monkeypatch.delenv("SAFEGYM_CBF_CACHE")
        monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
        monkeypatch.setattr(Path, "home", fail)
    assert build(tmp_path) == (6, False)
    assert stored(tmp_path) == []


def test_a_read_only_package_keeps_its_kernels_in_the_users_folder(tmp_path, folder):
    (tmp_path / "__pycache__").touch()
    assert (kernel(tmp_path), kernel(tmp_path)) == ((6, False), (6, True))
    assert len(stored(folder)) == 1


def test_code_with_no_bounds_checks_is_not_taken_for_code_with_them(tmp_path, monkeypatch):
    kernel(tmp_path)
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", not numba.config.BOUNDSCHECK)
    monkeypatch.setattr(numba.config, "reload_config", lambda: None)
    assert kernel(tmp_path) == (6, False)


def test_a_disabled_compiler_is_named_and_environments_still_run(monkeypatch):
    program = """
import gymnasium, safegym_cbf
env = gymnasium.make("CircleObstacle-Wind-v0")
env.reset()
print(env.step(env.action_space.sample())[-1]["t"])
try:
    safegym_cbf.SafetyFilter(env)
except safegym_cbf.SafeGymError as error:
    print(error)
"""
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.startswith("0.01\nNUMBA_DISABLE_JIT is set")


KERNELS = """
from typing import NamedTuple
from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import Vector, unpacker
class Inner(NamedTuple):
    first: Vector
class State(NamedTuple):
    inner: Inner
FACTOR, OTHER, unpack = 3.0, 1.0, unpacker(State)
@kernel
def scaled(x):
    "Three times as much."
    return FACTOR * x
@kernel
def unused(x):
    return OTHER + x
def entry(packed):
    return scaled(unpack(packed).inner.first[0])
"""


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("FACTOR * x", "FACTOR + x", True),
        ("3.0", "4.0", True),
        ("    first: Vector", "    zeroth: float\n    first: Vector", True),
        ("import kernel", "import routine as kernel", True),
        ("Three times", "Thrice", False),
        ("class Inner", "# A comment.\nclass Inner", False),
        ("OTHER + x", "OTHER - x", False),
        ("1.0", "2.0", False),
    ],
)
def test_an_edit_changes_the_key_of_only_what_depends_on_it(old, new, matters):
    def key(source):
        exec(source, names := {"__name__": "tiny"})
        return dependencies.kernel_digest(names["entry"])

    assert old in KERNELS
    assert (key(KERNELS) != key(KERNELS.replace(old, new))) == matters
