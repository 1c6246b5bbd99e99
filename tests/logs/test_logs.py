"""Reading logs as people save them."""

import csv
import io

import gymnasium as gym
import numpy as np
import pytest
from plants import FIXTURES, TIME_VARYING, drive

from safegym_cbf import PIDTracker, SafetyFilter
from safegym_cbf.evaluation import Columns, RecordLog, read_log
from safegym_cbf.logs import reader
from safegym_cbf.logs.report import read_report

HEADER = ["t", "px", "py", "pz", "vx", "vy", "vz", "ux", "uy", "uz"]
TIMES = np.cumsum([0, *np.resize([0.01, 0.012, 0.009], 29)])
VALUES = np.random.default_rng(0).normal(size=(30, 9)).round(5)
ROWS = [
    [f"{t:.3f}", *(f"{value:.5f}" for value in row)] for t, row in zip(TIMES, VALUES, strict=True)
]


def text(header=HEADER, rows=ROWS, **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **{"lineterminator": "\n"} | dialect).writerows([header, *rows])
    return buffer.getvalue()


def timed(write, header=HEADER):
    return text(
        header, [[write(round(1000 * t)), *row[1:]] for t, row in zip(TIMES, ROWS, strict=True)]
    )


def read(tmp_path, content, **options):
    (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(tmp_path / "log.csv", **options)


COMMAS = [[cell.replace(".", ",") for cell in row] for row in ROWS]
SAME = {
    **{
        name: ("Vol d'été\n" + text()).encode(name)
        for name in ("utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")
    },
    "byte-order mark": text().encode("utf-8-sig"),
    "semicolons and decimal commas": text(rows=COMMAS, delimiter=";"),
    "quoted decimal commas": text(rows=COMMAS),
    "tabs and CRLF": text(delimiter="\t", lineterminator="\r\n"),
    "spaces": text(delimiter=" "),
    "case and units": text(["Time (s)", *(f" {name.upper()} [SI]" for name in HEADER[1:])]),
    "extra columns": text(["note", *HEADER[::-1]], [["a, b", *row[::-1]] for row in ROWS]),
    "title and empty rows": "Flight 3; t, px\n\n" + text().replace("\n", "\n\n,,,\n"),
    "repeated row": text(rows=[ROWS[0], *ROWS]),
    "cut off by a crash": text() + "0.31,1.2",
    "typographic minus": text().replace("-", "−"),
    "unix seconds": timed(lambda ms: f"1772724277.{ms:03}"),
    "unix milliseconds": timed(lambda ms: 1772724277000 + ms),
    "unix nanoseconds": timed(lambda ms: (1772724277000 + ms) * 10**6),
    "milliseconds by heading": timed(str, ["t [ms]", *HEADER[1:]]),
    "a row of units": timed(str).replace("\n", "\n[ms],m,m,m,m/s,m/s,m/s,m/s2,m/s^2,m/s²\n", 1),
    "a row of no units": text(rows=[["-"] * 10, *ROWS]),
    "the year first, with slashes": timed(lambda ms: f"2026/03/05 15:24:37.{ms:03}"),
    "iso dates": timed(lambda ms: f"2026-03-05T15:24:37.{ms:03}Z"),
}


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_reads_the_same(tmp_path, name):
    log = read(tmp_path, SAME[name])
    assert log.t == pytest.approx(TIMES, abs=1e-12)
    assert (np.c_[log.state, log.action] == VALUES).all()
    assert log.is_step.all()


def test_columns_can_be_named(tmp_path):
    content = timed(str, ["Zeit", *"abcdefghi"])
    columns = Columns("zeit", list("fedcba"), list("GHI"), time_unit="ms")
    log = read(tmp_path, content, columns=columns)
    assert (log.state == VALUES[:, 5::-1]).all()
    assert log.t == pytest.approx(TIMES)


@pytest.mark.parametrize(
    ("content", "breaks"),
    [
        (text(rows=ROWS[:10] + ROWS[20:]), [9]),
        (text(rows=ROWS + ROWS), [29]),
        (text() + text(), [29]),
        (text([*HEADER, "Episode"], [[*row, "ab"[k > 11]] for k, row in enumerate(ROWS)]), [11]),
        (text().replace(ROWS[5][2], "NaN"), [4, 5]),
        (text().replace(ROWS[5][8], ""), [5]),
    ],
    ids=[
        "gap",
        "time restarts",
        "joined files",
        "episode column",
        "missing state",
        "missing action",
    ],
)
def test_no_step_spans_a_break(tmp_path, content, breaks):
    assert np.flatnonzero(~read(tmp_path, content).is_step).tolist() == breaks


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        (text().replace("uz", "thrust"), "line 1.*--action"),
        (text([*HEADER, "PX"]), "line 1: two columns"),
        (text().replace("px", "px [mm]"), "line 1.*SI units"),
        (text().replace(ROWS[3][4], "fast"), "line 5: 'fast' is not a number"),
        (text().replace(ROWS[3][4], '"1,234"'), "line 5.*decimal mark"),
        (text().replace(".", ","), "line 2.*more cells"),
        (text(rows=[*ROWS[:3], ROWS[3][:4], *ROWS[4:]]), "line 5.*too few cells"),
        (timed(str), "line 2.*--time-unit"),
        (timed(lambda ms: 1772724277 + ms // 200), "enough digits"),
        (
            text([*HEADER, "episode"], [[*ROWS[k], 0] for k in (0, 2, 1, 3)]),
            "line 4: time runs backwards",
        ),
        (text([*HEADER, "log_version"], [[*row, 2] for row in ROWS]), "version 2"),
        (bytes(range(256)) * 9, "no header"),
    ],
    ids=range(13),
)
def test_an_ambiguous_file_names_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_row_of_units_must_be_si(tmp_path):
    with pytest.raises(ValueError, match=r"line 2: 'px \[mm\]' is not in SI"):
        read(tmp_path, text(rows=[["s", *["mm"] * 9], *ROWS]))


def test_an_infinite_cell_is_missing(tmp_path):
    assert np.isnan(read(tmp_path, text().replace(ROWS[5][2], "inf")).state[5, 1])


def test_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MOST_ROWS", 20)
    with pytest.raises(ValueError, match="at most 20 rows"):
        read(tmp_path, text())


def test_what_is_recorded_reads_back_exactly_even_before_closing(tmp_path):
    env = RecordLog(
        SafetyFilter(gym.make(TIME_VARYING, max_episode_steps=20)), tmp_path / "log.csv"
    )
    infos = drive(env, PIDTracker(env), 20) + drive(env, PIDTracker(env), 20)
    log = read_log(tmp_path / "log.csv")
    env.close()
    assert log.env == TIME_VARYING
    assert np.array_equal(
        log.action[:-1][log.is_step], [info["safety"]["action"] for info in infos]
    )
    assert np.array_equal(log.state[1:][log.is_step], [info["state"] for info in infos])


def test_a_version_1_log_with_the_filters_report_opens():
    path = FIXTURES / "log_v1_report.csv"
    report, log = read_report(path), read_log(path, 2, 1)
    assert (report.labels, report.blockers.tolist()) == (["=left", "right, far"], [0] * 10 + [-1])
    assert report.clearances == pytest.approx(1 + log.state[:, :1] * [1, -1], abs=1e-5)
    assert report.corrections[:-1] == pytest.approx(10 + log.action[:-1, 0])


def test_a_version_1_log_opens():
    log = read_log(FIXTURES / "log_v1.csv", extra=["h"])
    assert (log.env, log.is_step.sum(), log.t[-1]) == (TIME_VARYING, 10, 0.1)
    assert log.extra["h"] == pytest.approx(
        ((log.state[:, :3] - [0, 0, 1]) ** 2).sum(axis=1) - 9, abs=1e-4
    )
