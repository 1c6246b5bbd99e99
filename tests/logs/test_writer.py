"""Recording: copies of a wrapper keep apart, and text stays text."""

import csv
import io
import itertools
import subprocess
import sys
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from plants import FIXTURES, TIME_VARYING

from safegym_cbf import HoldAction
from safegym_cbf.evaluation import RecordLog, read_log
from safegym_cbf.evaluation.log_plot import plot_logs
from safegym_cbf.evaluation.paper import tables

PLAIN = ["a\rb", "a\r=1+1", "a\nb", "a\r\nb", "a\tb", 'a,"b"', "a\0b", "a\u2028b", "é✓"]
RISKY = ["=1", "+1", "-1", "@A", " =1", "\t=1", "\r=1", "\x01=1", "\u200b=1", "＝1", "\ta"]
CELLS = [*PLAIN, *(f"'{text}" for text in RISKY)]


def run(env, steps):
    env.reset(seed=0)
    for _ in range(steps):
        env.step(np.zeros(3, np.float32))
    return env


def steps_in(folder):
    return {path.name: read_log(path).is_step.sum() for path in folder.iterdir()}


@pytest.mark.parametrize("carry", [lambda s: s, lambda s: EnvSpec.from_json(s.to_json())])
def test_a_copy_from_the_spec_writes_beside_a_live_log(tmp_path, carry):
    with RecordLog(HoldAction(gym.make(TIME_VARYING), np.int64(1)), tmp_path / "log.csv") as env:
        with gym.make(carry(env.spec)) as copy:
            run(copy, 2)
            run(env, 3)
            run(copy, 2)
            assert (copy.spec, copy.path) == (env.spec, tmp_path / "log-2.csv")
        run(env, 4)
    assert steps_in(tmp_path) == {"log.csv": 7, "log-2.csv": 4}


def test_a_copy_never_replaces_a_finished_log(tmp_path):
    env = RecordLog(gym.make(TIME_VARYING), tmp_path / "log.csv")
    run(env, 3).close()
    gym.make(env.spec).close()
    assert steps_in(tmp_path) == {"log.csv": 3}
    run(gym.make(env.spec), 2).close()
    assert steps_in(tmp_path) == {"log.csv": 3, "log-2.csv": 2}


def test_a_copy_takes_a_path_that_was_never_used(tmp_path):
    with RecordLog(gym.make(TIME_VARYING), tmp_path / "log.csv") as env:
        spec = env.spec
    run(gym.make(spec), 2).close()
    assert steps_in(tmp_path) == {"log.csv": 2}


def test_a_dropped_wrapper_gives_up_its_path(tmp_path):
    for steps in (5, 2):
        env = RecordLog(gym.make(TIME_VARYING), tmp_path / "log.csv")
        run(env, steps)
    env.close()
    assert steps_in(tmp_path) == {"log.csv": 2}


def test_a_log_that_another_process_writes_is_left_alone(tmp_path):
    program = (
        "import pathlib, sys; from safegym_cbf.logs.claim import claim; "
        "file = claim(pathlib.Path(sys.argv[1]), None); file.write('theirs\\n'); "
        "print(flush=True); input()"
    )
    command = [sys.executable, "-c", program, tmp_path / "log.csv"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.warns(UserWarning, match="log-2.csv"):
            run(RecordLog(gym.make(TIME_VARYING), tmp_path / "log.csv"), 2).close()
        other.communicate(b"\n")
    assert (tmp_path / "log.csv").read_text() == "theirs\n"
    assert read_log(tmp_path / "log-2.csv").is_step.sum() == 2


def test_wherever_a_signal_ends_a_step_the_log_ends_with_the_reason(tmp_path):
    def interrupt(frame, event, _):  # Python runs a signal's handler at such moments
        is_logging = "safegym_cbf.logs" in frame.f_globals.get("__name__", "")
        if is_logging and event in ("call", "c_return") and next(countdown) == 0:
            raise SystemExit

    for moment in itertools.count():
        env = run(RecordLog(gym.make(TIME_VARYING), tmp_path / "log.csv"), 2)
        countdown = itertools.count(moment, -1)
        sys.setprofile(interrupt)
        try:
            env.step(np.zeros(3, np.float32))
            break
        except SystemExit:
            env.unwrapped.guard = "the program ended"
        finally:
            sys.setprofile(None)
            env.close()
        rows = list(csv.DictReader(env.path.read_text("utf-8").splitlines()))
        assert [float(row["t"]) for row in rows] in ([0, 0.01, 0.02], [0, 0.01, 0.02, 0.03])
        assert rows[-1]["event"] == "the program ended"
    assert moment > 10


def test_any_text_stays_in_its_cell_and_the_log_reads_back(tmp_path):
    texts = iter([*PLAIN, *RISKY, "\udcff", "a" * 200_000])

    class Talkative(gym.Wrapper):
        def step(self, action):
            *result, info = self.env.step(action)
            return *result, info | {"guard": next(texts)}

    steps = len(CELLS) + 2
    run(RecordLog(Talkative(gym.make(TIME_VARYING)), tmp_path / "log.csv"), steps).close()
    with (tmp_path / "log.csv").open(encoding="utf-8", newline="") as file:
        events = [row["event"] for row in csv.DictReader(file)]
    assert events == ["", *CELLS, "\\udcff", "a" * 32_766]
    assert read_log(tmp_path / "log.csv").is_step.tolist() == [True] * steps


def test_any_name_stays_in_its_cell_of_a_table():
    rows = [[name, "1"] for name in (*PLAIN, *RISKY)]
    sheet = io.StringIO(tables.to_csv(["name", "n"], rows), newline="")
    assert list(csv.reader(sheet))[1:] == [[cell, "1"] for cell in CELLS]
    assert len(tables.markdown(["name", "n"], rows).splitlines()) == 2 + len(rows)
    assert tables.markdown(["name"], [["~a|\x1b[2J"]]).endswith("| \\~a\\|\\\\x1b\\[2J |\n")


def test_any_label_makes_a_valid_figure(tmp_path):
    plot_logs({"a\x01\udcff\r$x^$": FIXTURES / "log_v1.csv"}, tmp_path / "figure.svg")
    assert ElementTree.parse(tmp_path / "figure.svg").getroot().tag.endswith("svg")
