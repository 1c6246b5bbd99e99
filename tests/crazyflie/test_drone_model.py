"""The simulated drone, without the radio."""

import gymnasium as gym
import numpy as np
import pytest
from cflib.utils.encoding import compress_quaternion
from plants import drive
from rotorpy.vehicles.multirotor import Multirotor

from safegym_cbf import HoldAction, PIDTracker, SafetyFilter
from safegym_cbf.crazyflie.platform import Setpoint, expand_quaternion
from safegym_cbf.crazyflie.virtual.airframe import Airframe
from safegym_cbf.crazyflie.virtual.firmware import Firmware
from safegym_cbf.crazyflie.virtual.quadrotor import TICK, fan_wind
from safegym_cbf.evaluation import rollout

pytestmark = pytest.mark.filterwarnings("ignore::safegym_cbf.SafetyWarning")
HOVER = Setpoint(np.array([0, 0, 0.7]), np.zeros(3), np.zeros(3))


def test_the_airframe_follows_rotorpys_own_integrator():
    body, wind = Airframe(0.038, np.array([0, 0, 5.0])), np.array([-5.0, 1, 0])
    model = Multirotor(body.parameters)
    state = {"x": body.position, "v": body.velocity, "q": body.quaternion, "w": body.rates}
    state |= {"wind": wind, "rotor_speeds": body.rotor_speeds}
    for tick in range(100):
        commands = 0.78 + 0.01 * np.sin(tick / 9 + np.arange(4) ** 2)
        state = model.step(
            state, {"cmd_motor_speeds": np.sqrt(0.12 * commands / model.k_eta)}, TICK
        )
        body.step(commands, wind, TICK)
    assert np.abs(state["q"][:3]).max() > 0.05
    assert np.r_[body.position, body.quaternion] == pytest.approx(
        np.r_[state["x"], state["q"]], abs=3e-3
    )


def test_the_quaternion_matches_cflibs():
    quaternion = np.array([0.1, -0.7, 0.5, 0.5])
    assert expand_quaternion(int(compress_quaternion(quaternion))) == pytest.approx(
        -quaternion, abs=2e-3
    )


def test_the_fan_is_the_papers():
    speeds = [-fan_wind(np.array([1.16, y, 0.7]), np.zeros(3))[0] for y in (0, 0.275, 0.55)]
    assert speeds == pytest.approx([5, 2.5, 0], abs=1e-3)


def flying(mass_set):
    firmware = Firmware(0.038, (0, 0), False, False, 0)
    firmware.parameters |= {"stabilizer.controller": 2, "ctrlMel.mass": mass_set}
    firmware.supervisor.arm(True)
    for _ in range(round(3 / TICK)):
        firmware.obey(HOVER)
        firmware.tick()
    return firmware


def test_the_default_mass_sags_as_calculated():
    assert 0.06 < 0.7 - flying(0.029).drone.state[2] < 0.08
    assert flying(0.038).drone.state[2] == pytest.approx(0.7, abs=0.015)


def test_the_supervisor_levels_out_and_then_locks():
    firmware, states = flying(0.038), []
    for _ in range(round(2.1 / TICK)):
        firmware.tick()
        states.append(firmware.supervisor.state)
    assert [states.index(state) * TICK for state in ("levelling", "locked")] == pytest.approx(
        [0.5, 2], abs=0.02
    )
    assert not firmware.drone.motors.any()
    assert not firmware.supervisor.arm(True)


def test_ending_the_stream_stops_the_motors():
    firmware = flying(0.038)
    firmware.release()
    firmware.tick()
    assert not firmware.drone.motors.any()


def test_the_corners_of_the_action_space_are_delivered():
    env = gym.make("CrazyflieSim-v0", fan=False)
    env.reset(seed=0)
    speeds = [env.step(env.action_space.high) and env.unwrapped.true_state[3:] for _ in range(70)]
    assert (speeds[-1] - speeds[-21]) / 0.2 == pytest.approx(env.action_space.high, abs=0.75)


def test_the_default_filter_holds_in_the_fan_where_the_plain_one_fails():
    plain, default = (
        SafetyFilter(gym.make("CrazyflieSim-v0", max_episode_steps=3000), method=m)
        for m in ("hocbf", "robust")
    )
    assert min(info["h"] for info in drive(plain, PIDTracker(plain), 1500)) < -0.1
    episode = rollout(default, PIDTracker(default), 0)
    assert not episode.cost.any()
    assert episode.metrics()["Avg.sDist"] < 0.08


def test_a_bang_bang_policy_does_not_cost_the_lift():
    env, rng = HoldAction(SafetyFilter(gym.make("CrazyflieSim-v0")), 10), np.random.default_rng(0)
    env.reset(seed=0)
    assert sum(env.step(rng.choice([-9, 9], 3))[-1]["cost"] for _ in range(200)) == 0
