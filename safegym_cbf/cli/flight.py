"""The commands that fly, for real or emulated."""

import gc
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import tyro

from safegym_cbf import checks
from safegym_cbf.cli.common import MethodName, make_agent, print_metrics
from safegym_cbf.errors import InvalidInputError


def _ask(summary: str) -> bool:
    try:
        return input(
            f"{summary}\nIs everyone clear of the fence? Take off [y/N] "
        ).strip().lower() in ("y", "yes")
    except (EOFError, UnicodeDecodeError):
        return False


def _announce(summary: str) -> bool:
    print(summary)
    return True


def _status_line(info: dict[str, Any]) -> str:
    safety = info["safety"]
    return (
        f"t {info['t']:5.1f} s   h {info['h']:6.3f}   margin {safety['margin']:5.3f}   "
        f"{safety['status']:10}   battery {info['battery']:.2f} V   {info['guard']}"
    )


def fly(
    uri: str | None = None,
    emulate: bool = False,
    fan: bool = False,
    seconds: float = 60.0,
    method: MethodName = "robust",
    policy: Path | None = None,
    model: Path | None = None,
    mocap: tuple[str, str, str] | None = None,
    mass: float = 0.038,
    yes: bool = False,
    output: Annotated[Path | None, tyro.conf.arg(aliases=["-o"])] = None,
) -> int:
    """Check a Crazyflie, fly the paper's circle behind the filter, and land. Ctrl-C lands too.

    This has been tested against an emulator only. Read docs/flying.md first.

    Args:
        uri: the drone's address, such as radio://0/80/2M/E7E7E7E7E7.
        emulate: rehearse on an emulated drone instead.
        fan: with --emulate, switch on the paper's fan.
        seconds: the length of the flight.
        method: the filter.
        policy: a checkpoint from `train`, instead of the PID.
        model: a residual model from `fit`, to start from.
        mocap: the motion capture's system, host and rigid body, such as: vicon HOST cf1.
        mass: with the battery and markers, in kilograms.
        yes: take off without asking.
        output: the log to write; it must not exist. Default: a dated file in runs/.
    """
    if emulate == (uri is not None) or (fan and not emulate) or (mocap and emulate):
        raise InvalidInputError(
            "Give either --uri (with --mocap, if you use it) or --emulate (with --fan)."
        )
    steps = max(round(100 * checks.positive("--seconds", seconds)), 2)
    output = output or Path("runs") / time.strftime("flight_%Y%m%d_%H%M%S.csv")
    if output.exists():
        raise InvalidInputError(
            f"{output} exists, and a flight cannot be repeated; choose another name."
        )

    import gymnasium as gym

    from safegym_cbf.crazyflie import Emulator, MotionCapture
    from safegym_cbf.evaluation import RecordLog, rollout
    from safegym_cbf.wrappers.safety_filter import SafetyFilter

    shown_at = -1e9

    def show(info: dict[str, Any]) -> None:
        nonlocal shown_at
        if info["t"] - shown_at > (0.2 if sys.stdout.isatty() else 5):
            shown_at = info["t"]
            print(_status_line(info), end="\r" if sys.stdout.isatty() else "\n", flush=True)

    with ExitStack() as stack:
        if emulate:
            uri = stack.enter_context(Emulator(fan=fan, mass=mass)).uri
        plant = gym.make(
            "CrazyflieReal-v0", uri=uri, mass=mass, mocap=MotionCapture(*mocap) if mocap else None,
            confirm=_announce if yes else _ask, max_episode_steps=steps,
        )  # fmt: skip
        agent = make_agent(plant, policy)
        filtered = stack.enter_context(SafetyFilter(plant, method=method, model=model))
        env = stack.enter_context(RecordLog(filtered, output))
        print(f"Connecting to {uri}. The log is {output}")
        gc.freeze()  # a full collection of SymPy's and Numba's objects would stall the loop
        stack.callback(gc.unfreeze)
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(0.0005)  # each radio packet needs the interpreter several times
        episode = rollout(env, agent, 0, show)
        print("\nLanding.")
    print_metrics("emulated flight" if emulate else "flight", {method: episode})
    reason = episode.info["guard"] if len(episode.t) < steps else ""
    print(f"The flight was cut short: {reason}." if reason else "Landed.", f"Wrote {output}")
    return 1 if reason else 0


def emulate(
    port: int = 19850,
    fan: bool = False,
    seed: int = 0,
    mass: float = 0.038,
    drag: float | None = None,
) -> None:
    """Run an emulated Crazyflie for cflib to connect to, until Ctrl-C.

    Args:
        port: the UDP port on 127.0.0.1; 0 picks a free one.
        fan: switch on the paper's fan.
        seed: for noise and turbulence.
        mass: in kilograms.
        drag: sideways, in N s/m; a real one has about 0.0135. Default: about 0.0083.
    """
    from safegym_cbf.crazyflie import Emulator

    with Emulator(port=port, fan=fan, seed=seed, mass=mass, drag=drag) as emulator:
        print(f"An emulated Crazyflie is at {emulator.uri}", flush=True)
        shown = None
        try:
            while True:
                status = emulator.status()
                if status.supervisor != shown:
                    shown = status.supervisor
                    print(
                        f"{status.time:7.1f} s  {shown} at {status.state[:3].round(2)} m",
                        flush=True,
                    )
                time.sleep(0.1)
        except KeyboardInterrupt:
            print("Stopped.")
