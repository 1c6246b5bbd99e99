"""The command works whatever the console can encode."""

import io
import sys

import pytest

from safegym_cbf.cli.main import _COMMANDS, main


@pytest.fixture(params=["ascii", "cp1252", "cp932", "utf-8"])
def shown(request, tmp_path, monkeypatch):
    """Runs a command on a strict console, and returns its status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        console = io.TextIOWrapper(io.BytesIO(), request.param, write_through=True)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", console)
            patch.setattr(sys, "stderr", console)
            try:
                status = main(arguments)
            except SystemExit as leaving:
                status = leaving.code
        assert console.errors == "strict"
        return status, console.buffer.getvalue().decode(request.param)

    return run


def test_help_and_usage_errors(shown):
    for command in ([], *([name] for name in _COMMANDS)):
        status, text = shown(*command, "--help")
        assert (status, "usage" in text, "\\u" in text) == (0, True, False)
    status, text = shown("run", "--[/bold]✓")
    assert (status, "[/bold]" in text) == (2, True)


def test_a_users_text_is_shown_as_it_is(shown):
    status, text = shown("plot", "[red]✓\udcff[/x].csv")
    assert status == 2
    assert "[red]✓\\udcff[/x].csv" in text.replace("\\u2713", "✓")


def test_the_benchmarks_tables(shown, monkeypatch):
    def benchmark(output, **_):
        output.mkdir(parents=True)
        (output / "results.md").write_text("| aCBF, Γ = 1 | – |", encoding="utf-8")

    monkeypatch.setattr("safegym_cbf.evaluation.benchmark", benchmark)
    status, text = shown("bench")
    assert status == 0
    assert "| aCBF, Gamma = 1 | - |" in text.replace("Γ", "Gamma").replace("–", "-")


@pytest.mark.parametrize("shown", ["ascii"], indirect=True)
def test_progress_and_results_on_a_narrow_terminal(shown, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "30")
    status, text = shown("run", "--method", "hocbf", "--seconds", "0.1", "-o", "[b]é")
    assert (status, "[b]\\xe9" in text) == (0, True)
