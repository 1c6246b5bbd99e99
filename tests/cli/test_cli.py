"""The command, apart from flying."""

import shutil
import sys

import pytest
from plants import FIXTURES, TIME_VARYING

from safegym_cbf.cli.main import main


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")


def test_run_fit_plot_and_run_the_model(tmp_path, capsys):
    def row(method):
        return next(line.split() for line in printed.splitlines() if line.startswith(f" {method} "))

    assert main(["run", "--beside", "hocbf"]) == 0
    printed, log = capsys.readouterr().out, f"runs/{TIME_VARYING}_hocbf_seed0.csv"
    assert float(row("hocbf")[1]) == pytest.approx(-2.87, abs=0.01)
    assert row("robust")[-2:] == ["0", "steps"]
    assert main(["fit", log, "-o", "model.safetensors"]) == 0
    assert "nominal 2.35" in capsys.readouterr().out
    assert main(["plot", log, "-o", "figure.svg"]) == 0
    assert main(["run", "--method", "node", "--model", "model.safetensors", "--frozen"]) == 0
    printed = capsys.readouterr().out
    assert float(row("node")[4]) < 0.1
    assert "learned x" in (tmp_path / "figure.svg").read_text()
    assert len(list(tmp_path.glob("runs/*.png"))) == 3
    assert len(list(tmp_path.glob("runs/*_learned.png"))) == 1


def test_fit_for_a_users_system_and_columns(tmp_path, capsys):
    (tmp_path / "tank.py").write_text(
        "import safegym_cbf\ntank = safegym_cbf.ControlAffine(lambda x: [0], lambda x: [[1]], 1)"
    )
    rows = (f"{k};{0.005 * k};{0.2}\n".replace(".", ",") for k in range(0, 2000, 10))
    (tmp_path / "own.csv").write_text("Zeit;Pegel;Pumpe\n" + "".join(rows))
    names = ["--time", "zeit", "--time-unit", "ms", "--state", "pegel", "--action", "pumpe"]
    assert (
        main(["fit", "own.csv", "-o", "tank.safetensors", "--system", "tank.py:tank", *names]) == 0
    )
    assert "nominal 4.8." in capsys.readouterr().out


def test_a_trained_policy_is_replayed(capsys):
    assert (
        main(
            [
                "run",
                "CrazyflieSim-v0",
                "--policy",
                str(FIXTURES / "checkpoint_v1.zip"),
                "--seconds",
                "5",
            ]
        )
        == 0
    )
    assert " 0 steps" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run CartPole-v1", "choose from CircleObstacle"),
        ("run CrazyflieReal-v0", "not a simulation"),
        ("run --seed -1", "--seed"),
        ("fit missing.csv -o model", "missing.csv"),
        ("fit log.csv -o log.csv", "overwrite"),
        ("fit log.csv -o model", "needs 50"),
        ("plot log.csv -o log.csv", ".png"),
        ("train --policy-rate 30", "divide 100"),
        ("fly", "either --uri"),
        ("fly --emulate -o log.csv", "exists"),
    ],
)
def test_mistakes_get_one_clear_line(capsys, tmp_path, arguments, message):
    shutil.copy(FIXTURES / "log_v1.csv", "log.csv")
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert (tmp_path / "log.csv").read_bytes() == (FIXTURES / "log_v1.csv").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "module", "extra"),
    [
        ("train", "stable_baselines3", "rl"),
        ("run CrazyflieSim-v0", "rotorpy", "sim"),
        ("fly --uri udp://127.0.0.1:9", "cflib", "crazyflie"),
        ("bench --tables 1 --ray 127.0.0.1:9", "ray", "ray"),
    ],
)
def test_a_missing_extra_names_its_command(capsys, monkeypatch, arguments, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert main(arguments.split()) == 2
    assert f'pip install ".[{extra}]"' in capsys.readouterr().err


def test_run_draws_what_was_learned_only_if_that_depends_on_the_state(tmp_path):
    for name, seconds in (("Wind", "30"), ("Nominal", "2")):
        arguments = f"CircleObstacle-{name}-v0", "--seconds", seconds, "--output", str(tmp_path)
        assert main(["run", *arguments]) == 0
    drawn = [path.name for path in tmp_path.glob("*_learned.png")]
    assert drawn == ["CircleObstacle-Wind-v0_robust_seed0_learned.png"]
