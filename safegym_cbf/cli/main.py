"""The entry point. Each command imports what it needs when it runs, so that --help is quick."""

import sys
from collections.abc import Sequence

import tyro

from safegym_cbf.cli import compiling, data, flight, simulate
from safegym_cbf.cli.console import tolerant_streams
from safegym_cbf.errors import SafeGymError

_COMMANDS = {
    "run": simulate.run,
    "bench": simulate.bench,
    "fit": data.fit,
    "plot": data.plot,
    "train": simulate.train,
    "fly": flight.fly,
    "emulate": flight.emulate,
    "compile": compiling.compile_all,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    with tolerant_streams():
        return _run(arguments)


def _run(arguments: Sequence[str] | None) -> int:
    try:
        status: int | None = tyro.extras.subcommand_cli_from_dict(
            _COMMANDS,  # type: ignore[arg-type]
            prog="safegym-cbf",
            description="A learning safety filter for Gymnasium and the Crazyflie.",
            args=arguments,
            config=(tyro.conf.FlagCreatePairsOff,),
        )
    except (SafeGymError, OSError) as error:
        print(f"safegym-cbf: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("safegym-cbf: interrupted.", file=sys.stderr)
        return 130
    return status or 0
