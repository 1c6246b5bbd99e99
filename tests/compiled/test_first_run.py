"""One process compiles and says so; the others wait, and take over if it is killed."""

import os
import subprocess
import sys
import time

import pytest

JOBS = """
import os, pathlib, time
from functools import cache
from numba import types
from safegym_cbf.compiled import jit

def double(x):
    return 2 * x

def triple(x):
    return 3 * x

def made(function):
    compiled = jit.entry_point(function, types.float64)
    if not compiled.stats.cache_hits:
        pathlib.Path(f"{function.__name__} by {os.getpid()}").touch()
        time.sleep(float(os.environ.get("STALL", 0)))
    return compiled

@cache
def first():
    return made(double)

@cache
def second():
    return made(triple)
"""
PROGRAM = """
import os, pathlib, jobs
from safegym_cbf.compiled import first_run
first_run._cores = lambda: {cores}
pathlib.Path("ready %d" % os.getpid()).touch()
first_run.prepare([[jobs.first], [jobs.second]])
print(jobs.first()(1.0) + jobs.second()(1.0))
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "jobs.py").write_text(JOBS)
    own = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}

    def start(cores=2, **more):
        return subprocess.Popen(
            [sys.executable, "-c", PROGRAM.format(cores=cores)], text=True, cwd=tmp_path,
            env=os.environ | own | more, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
        )  # fmt: skip

    return start


def test_of_several_processes_one_compiles_with_a_helper_and_says_so(start, tmp_path):
    printed, said = zip(*(each.communicate() for each in [start(), start()]), strict=True)
    assert printed == ("5.0\n", "5.0\n")
    assert sorted(text.count("\n") for text in said) == [0, 1]
    assert "compiling" in "".join(said)
    names, _, makers = zip(*(path.name.split() for path in tmp_path.glob("* by *")), strict=True)
    assert (sorted(names), len(set(makers))) == (["double", "triple"], 2)
    assert start().communicate() == ("5.0\n", "")


def test_a_process_that_waits_outlives_the_one_that_compiles(start, tmp_path):
    stalled = start(cores=1, STALL="200")
    while not list(tmp_path.glob("double by *")) and stalled.poll() is None:
        time.sleep(0.05)
    waiting = start(cores=1)
    while not (tmp_path / f"ready {waiting.pid}").exists() and waiting.poll() is None:
        time.sleep(0.05)
    with pytest.raises(subprocess.TimeoutExpired):
        waiting.wait(1.5)
    assert not list(tmp_path.glob("triple by *"))
    stalled.kill()
    assert "compiling" in stalled.communicate()[1]
    assert waiting.communicate()[0] == "5.0\n"
    assert [path.name for path in tmp_path.glob("triple by *")] == [f"triple by {waiting.pid}"]
