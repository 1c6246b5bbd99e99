"""CrazyflieReal-v0 through unmodified cflib, against the emulator, in real time."""

import csv
import signal
import socket
import subprocess
import sys
import threading
import time

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from plants import FIXTURES
from stable_baselines3.common.env_checker import check_env as check_sb3

from safegym_cbf import FlightError, PIDTracker, SafetyFilter
from safegym_cbf.agents import load_policy
from safegym_cbf.cli.main import main
from safegym_cbf.crazyflie import Emulator
from safegym_cbf.evaluation import RecordLog, read_log, rollout

# A shared machine can pause the emulator for longer than the guards allow, and they then rightly
# land the drone. Only a test that such a landing spoiled is flown again.
PAUSED = ["stale telemetry", "link lost: ", "no frame arrives"]
pytestmark = [
    pytest.mark.filterwarnings("ignore::safegym_cbf.SafetyWarning"),
    pytest.mark.flaky(reruns=2, only_rerun=PAUSED),
]
GENTLE, HARD = 0.8, 2.2  # m/s at touchdown; a fall from 0.7 m gives 3.7


def real(emulator, **settings):
    return gym.make("CrazyflieReal-v0", uri=emulator.uri, **settings)


def events(log):
    return [row["event"] for row in csv.DictReader(log.read_text().splitlines())]


def hold(env, observation, steps):
    """Hover where it is, until a guard ends the episode."""
    spot = observation[:3]
    for _ in range(steps):
        observation, _, ended, _, info = env.step(
            4 * (spot - observation[:3]) - 4 * observation[3:6]
        )
        if ended:
            break
    return info


def fly_into(fault, emulator, log, **settings):
    """The last `info` of a flight that met a fault, and what then became of the drone."""
    with RecordLog(real(emulator, **settings), log) as env:
        observation, _ = env.reset()
        hold(env, observation, 20)
        fault(env.unwrapped) if callable(fault) else emulator.inject(*fault)
        info = hold(env, observation, 500)
    assert events(log)[-1] == info["guard"]
    assert read_log(log).t[-1] == pytest.approx(info["t"])
    time.sleep(0.5)
    status = emulator.status()
    assert not status.motors_on
    assert status.state[2] == 0
    return info, status


@pytest.mark.parametrize(
    ("fault", "reason", "impact"),
    [
        (("telemetry",), "stale telemetry", GENTLE),
        (("link", 1.3), "link lost", GENTLE),
        (("battery",), "low battery", GENTLE),
        (("shove",), "left the fence", GENTLE),
        (("estimator",), "estimator diverged", HARD),
    ],
    ids=lambda value: value[0] if isinstance(value, tuple) else "",
)
def test_a_fault_ends_in_a_landing(tmp_path, fault, reason, impact):
    with Emulator() as emulator:
        info, status = fly_into(fault, emulator, tmp_path / "log.csv")
    assert info["guard"].startswith(reason)
    assert status.impact_speed < impact
    assert status.supervisor in ("landed", "checked", "flying")


@pytest.mark.parametrize(
    ("fault", "reasons", "impact"),
    [
        ("mocap_frozen", ("motion capture lost: the position is frozen",), GENTLE),
        ("mocap_nan", ("motion capture lost: the position is NaN",), GENTLE),
        ("congestion", ("stale telemetry", "link lost"), GENTLE),
        ("estimator", ("estimator diverged",), HARD),
    ],
)
def test_a_fault_under_motion_capture_ends_in_a_landing(tmp_path, fault, reasons, impact):
    with Emulator(needs_mocap=True) as emulator:
        info, status = fly_into((fault,), emulator, tmp_path / "log.csv", mocap=emulator.mocap)
    assert info["guard"].startswith(reasons)
    assert status.impact_speed < impact


def test_a_tumble_stops_the_motors_before_the_floor(tmp_path):
    with Emulator() as emulator, real(emulator) as env:
        observation, _ = env.reset()
        emulator.inject("tumble")
        assert hold(env, observation, 100)["guard"] == "tumble"
        while (status := emulator.status()).motors_on:
            time.sleep(0.005)
        assert status.state[2] > 0.1


def test_a_blocked_radio_queue_hangs_nothing_and_the_firmware_stops_the_motors(tmp_path):
    release = threading.Event()

    def block(plant):  # the callback runs inside cflib's send, under its lock
        plant._link.crazyflie.packet_sent.add_callback(lambda _: release.wait(60))

    with Emulator() as emulator:
        info, status = fly_into(block, emulator, tmp_path / "log.csv")
        release.set()
    assert info["guard"].startswith("link lost: our packets are blocked")
    assert status.supervisor == "locked"


def test_a_stalled_policy_hovers_resumes_and_at_last_lands():
    with Emulator(fan=True) as emulator, SafetyFilter(real(emulator, longest_hover=2.5)) as env:
        agent, (observation, _) = PIDTracker(env), env.reset()
        assert emulator.status().parameters["stabilizer.controller"] == 2
        assert emulator.status().parameters["ctrlMel.mass"] == pytest.approx(0.038)
        for _ in range(190):  # into the fan's jet
            observation, *_ = env.step(agent.predict(observation)[0])
        time.sleep(2.5)
        assert emulator.status().supervisor == "flying"
        assert emulator.status().state[2] > 0.5
        observation, _, ended, _, info = env.step([-2.5, 0, 0])
        assert (info["guard"], info["overridden"], ended) == ("policy stalled", True, False)
        assert info["dt"] > 2
        infos = [env.step([0, 0, 0])[-1] for _ in range(10)]
        assert np.median([info["dt"] for info in infos if not info["overridden"]]) == pytest.approx(
            0.01
        )
        deadline = time.monotonic() + 20
        while emulator.status().motors_on and time.monotonic() < deadline:
            time.sleep(0.1)
        _, _, ended, _, info = env.step([0, 0, 0])
        assert (info["guard"], ended) == ("policy stalled for 2.5 s", True)
        assert emulator.status().impact_speed < GENTLE
        assert np.linalg.norm(emulator.history()[:, 1:4] - [0, 0, 0.7], axis=1).min() > 1
        assert env.reset()[0][2] == pytest.approx(0.7, abs=0.05)  # it takes off again


PROGRAM = """
import sys, gymnasium as gym
from safegym_cbf.evaluation import RecordLog
env = RecordLog(gym.make("CrazyflieReal-v0", uri=sys.argv[1]), sys.argv[2])
env.reset()
for step in range(1000):
    env.step([0, 0, 0.3])
    if step == 20:
        print("flying", flush=True)
        assert sys.argv[3] != "exception"
"""


@pytest.mark.parametrize("ending", ["exception", "SIGINT", "SIGTERM"])
def test_a_program_that_dies_without_closing_lands_its_drone(tmp_path, ending):
    log = tmp_path / "log.csv"
    with Emulator() as emulator:
        command = [sys.executable, "-c", PROGRAM, emulator.uri, log, ending]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as program:
            assert program.stdout.readline() == "flying\n"
            for _ in range(2 if ending != "exception" else 0):  # impatience must not drop it
                program.send_signal(getattr(signal, ending))
                time.sleep(0.7)
            assert program.wait(30) != 0
        status = emulator.status()
    assert (status.motors_on, status.state[2]) == (False, 0)
    assert 0 < status.impact_speed < GENTLE
    assert len(read_log(log).t) > 20
    assert events(log)[-1] == "the program ended"


def test_a_policy_trained_in_simulation_flies_several_episodes_unchanged():
    policy = load_policy(FIXTURES / "checkpoint_v1.zip")
    with Emulator(fan=True) as emulator:
        with SafetyFilter(real(emulator, max_episode_steps=500)) as env:
            episodes = [rollout(env, policy) for _ in range(2)]
        assert np.linalg.norm(emulator.history()[:, 1:4] - [0, 0, 0.7], axis=1).min() > 0.98
        assert emulator.status().impact_speed < GENTLE
    assert [len(episode.t) for episode in episodes] == [500, 500]
    simulated = rollout(SafetyFilter(gym.make("CrazyflieSim-v0", max_episode_steps=500)), policy, 0)
    assert simulated.reward[200:].mean() > 0.5  # hovering on the start spot would earn about 0.15
    assert episodes[0].reward[200:].mean() == pytest.approx(simulated.reward[200:].mean(), abs=0.15)


@pytest.mark.parametrize(
    ("drone", "settings", "message"),
    [
        ({"start": (0.5, 0.0)}, {}, "keep-out sphere"),
        ({"needs_mocap": True}, {}, "positioning system"),
        ({"battery": True}, {}, "battery has 3.10 V"),
        ({}, {"confirm": lambda summary: False}, "not confirmed"),
    ],
)
def test_preflight_refuses_without_spinning_a_motor(drone, settings, message):
    with Emulator(**{key: value for key, value in drone.items() if key != "battery"}) as emulator:
        emulator.inject("battery", 99 * drone.get("battery", 0))
        with pytest.raises(FlightError, match=message):
            real(emulator, **settings).reset()
        assert emulator.history()[:, 3].max() == 0


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|different from the unwrapped)")
def test_both_checkers_pass_and_a_rebooted_drone_is_back_at_the_start():
    with Emulator() as emulator:
        with SafetyFilter(real(emulator)) as env:
            check_env(env, skip_render_check=True)
            check_sb3(env)
        assert 0 < emulator.status().impact_speed < GENTLE
        emulator.reboot()
        assert emulator.status().state.tolist() == [1, -1, 0, 0, 0, 0]


def test_a_wrong_mass_is_caught_before_the_policy_flies():
    with Emulator(mass=0.029) as emulator:
        with pytest.raises(FlightError, match="check the mass"):
            real(emulator).reset()
        assert emulator.status().impact_speed < GENTLE


def test_construction_is_silent_and_a_silent_peer_times_out():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as peer:
        peer.bind(("127.0.0.1", 0))
        peer.settimeout(0.2)
        env = gym.make(
            "CrazyflieReal-v0", uri=f"udp://127.0.0.1:{peer.getsockname()[1]}", timeout=0.3
        )
        with pytest.raises(TimeoutError):
            peer.recv(64)
        with pytest.raises(FlightError, match="No Crazyflie answers"):
            env.reset()
        assert peer.recv(64)[1:] == b"\0"


def test_fly_asks_and_writes_a_log_that_fit_and_plot_read(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("builtins.input", lambda question: print(question) or "y")
    assert main(["fly", "--emulate", "--fan", "--seconds", "4", "-o", "log.csv"]) == 0
    assert "Take off [y/N]" in capsys.readouterr().out
    assert main(["fit", "log.csv", "-o", "model"]) == main(["plot", "log.csv"]) == 0
    assert len(read_log("log.csv").t) == 401
