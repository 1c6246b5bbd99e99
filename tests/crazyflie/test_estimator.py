"""The emulated estimator against five flights of Bitcraze's firmware, and the refinement."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from stepped import HARDER_DRAG

from safegym_cbf import InvalidInputError, PIDTracker, SafetyFilter
from safegym_cbf.crazyflie.platform import Setpoint, expand_quaternion
from safegym_cbf.crazyflie.refinement import Refinement
from safegym_cbf.crazyflie.virtual.airframe import Airframe
from safegym_cbf.crazyflie.virtual.firmware import Firmware
from safegym_cbf.crazyflie.virtual.kalman import Kalman
from safegym_cbf.crazyflie.virtual.quadrotor import TICK

pytestmark = pytest.mark.filterwarnings("ignore::safegym_cbf.SafetyWarning")
FACTOR = 1.5


def fly_as_recorded(positioning, fan, seconds, lost_at=np.inf):
    """Rows of (position error, velocity error, variance). Those flights had no refinement, and the
    filter's usual settings."""
    env = gym.make("CrazyflieSim-v0", fan=fan, drag=HARDER_DRAG, positioning=positioning)
    plant, rows = env.unwrapped, []
    plant._observed = lambda: plant._estimate
    env = SafetyFilter(env, gains=2, max_disturbance=0.5)
    agent, (observation, _) = PIDTracker(env), env.reset(seed=0)
    for step in range(round(100 * seconds)):
        if step >= 100 * lost_at:
            plant._correct = lambda kalman: None
        observation = env.step(agent.predict(observation)[0])[0]
        error = (plant._drone.estimate - plant.true_state).reshape(2, 3)
        rows.append([*np.linalg.norm(error, axis=1), plant._drone.kalman.variance[0]])
    return np.array(rows).T


def assert_near(ours, recorded):
    assert np.abs(np.log(np.divide(ours, recorded))).max() < np.log(FACTOR), ours


@pytest.mark.parametrize(
    ("positioning", "fan", "seconds", "recorded"),
    [
        ("onboard", False, 15, (0.009, 0.03, 0.07)),
        ("onboard", True, 30, (0.055, 0.04, 0.43)),
        ("mocap-poses", True, 30, (0.097, 0.09, 0.59)),
    ],
)
@pytest.mark.sampled(2)
def test_it_errs_as_the_firmware_does(positioning, fan, seconds, recorded):
    position, velocity, variance = fly_as_recorded(positioning, fan, seconds)
    assert_near([position.max(), np.median(velocity), velocity.max()], recorded)
    assert_near(np.median(variance), 7e-6)


@pytest.mark.parametrize(("fan", "lost_at", "recorded"), [(False, 1, 0.96), (True, 5, 2.0)])
def test_without_positions_it_drifts_as_the_firmware_does(fan, lost_at, recorded):
    position, _, variance = fly_as_recorded("onboard", fan, lost_at + 3.4, lost_at)
    assert_near(position.max(), recorded)
    assert_near(variance[round(100 * lost_at) + np.array([19, 39, 69])], [3e-5, 9e-5, 3e-4])


def test_rough_positions_are_as_rough_as_real_ones_and_are_not_trusted():
    """The figures are of NanoBench's three flights at about 0.55 m/s."""
    env = gym.make(
        "CrazyflieSim-v0", fan=False, drag=HARDER_DRAG, positioning="onboard", rough=True
    )
    agent, (observation, _), rows = PIDTracker(env), env.reset(seed=0), []
    for _ in range(1200):
        observation = env.step(agent.predict(observation)[0])[0]
        rows.append([env.unwrapped.true_state, env.unwrapped._estimate, observation[:6]])
    true, onboard, refined = np.swapaxes(rows, 0, 1)
    slip = onboard[:, :3] - 0.01 * np.cumsum(onboard[:, 3:], axis=0)
    jumps = np.linalg.norm(np.diff(slip[::10], 2, axis=0), axis=1)
    errors = [
        np.linalg.norm((each - true).reshape(-1, 2, 3), axis=2) for each in (onboard, refined)
    ]
    assert_near([*np.median(errors[0], axis=0), np.sqrt(np.mean(jumps**2))], [0.017, 0.038, 0.024])
    assert np.median(errors[1][:, 1]) < 1.15 * np.median(errors[0][:, 1])


def test_the_drag_is_the_one_asked_for():
    body = Airframe(0.038, np.array([0, 0, 5.0]), drag=HARDER_DRAG)
    body.step(np.full(4, 0.038 * 9.81 / 0.48), np.array([2.0, 0, 0]), 1e-4)
    assert 0.038 * body.velocity[0] / 1e-4 == pytest.approx(2 * HARDER_DRAG, rel=0.05)


def test_a_drone_with_a_wrong_heading_moves_off_by_that_angle():
    env = gym.make("CrazyflieSim-v0", fan=False, positioning="onboard", heading=1.0)
    env.reset(seed=0)
    for _ in range(30):
        env.step([1, 0, 0])
    assert np.arctan2(*env.unwrapped.true_state[[4, 3]]) == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize(
    "settings", [{"positioning": "gps"}, {"drag": -1}, {"heading": 1}, {"rough": True}]
)
def test_unusable_arguments_are_named(settings):
    with pytest.raises(InvalidInputError, match=next(iter(settings))):
        gym.make("CrazyflieSim-v0", **settings)


def test_the_logged_attitude_is_the_believed_one():
    firmware = Firmware(0.038, (0, 0), False, False, 0)
    for turn in Rotation.from_quat(np.random.default_rng(0).normal(size=(20, 4))):
        firmware.drone.attitude = turn.as_matrix()
        logged = expand_quaternion(firmware.variables()["stateEstimateZ.quat"])
        assert (Rotation.from_quat(logged) * turn.inv()).magnitude() < 0.005


def test_disarming_in_flight_does_not_lock_and_ending_the_stream_keeps_thrust_unlocked():
    firmware = Firmware(0.038, (0, 0), False, False, 0)
    firmware.supervisor.arm(True)
    firmware.obey(0)
    firmware.release()
    firmware.obey(55000)
    for _ in range(round(0.3 / TICK)):
        firmware.tick()
    assert (firmware.supervisor.state, firmware.drone.state[2] > 0) == ("flying", True)
    firmware.supervisor.arm(False)
    firmware.obey(Setpoint(np.ones(3), np.zeros(3), np.zeros(3)))
    firmware.tick()
    assert (firmware.supervisor.state, firmware.drone.motors.any()) == ("checked", False)
    assert firmware.supervisor.arm(True)


def test_a_model_from_the_ideal_drone_opens_whole_on_an_estimate(tmp_path):
    ideal = SafetyFilter(gym.make("CrazyflieSim-v0", max_episode_steps=200))
    ideal.reset(seed=0)
    for step in range(200):  # a gentle flight teaches nothing about the actuator
        ideal.step(np.array([0, 0, 4.0]) * (-1) ** ((step + 10) // 20))
    ideal.certifier.save(tmp_path / "model")
    harder = gym.make("CrazyflieSim-v0", positioning="onboard")
    assert (
        SafetyFilter(harder, model=tmp_path / "model").certifier.actuator
        == ideal.certifier.actuator
    )
    assert SafetyFilter(harder).certifier.actuator != ideal.certifier.actuator


def test_the_refinement_passes_a_manoeuvre_on_at_once_and_finds_a_steady_error():
    refinement, t, errors = Refinement(7.5e-6), 0.0, []
    for dt in np.random.default_rng(0).choice([0.01, 0.02], 300):
        t += dt
        position, velocity = np.full(3, 0.1 * np.sin(5 * t)), np.full(3, 0.5 * np.cos(5 * t))
        refined = refinement.update(t, np.r_[position, velocity + np.r_[0.4, 0, 0]], position)
        errors.append(refined[3:] - velocity)
    assert np.abs(errors)[:, 1:].max() < 0.002
    assert np.abs(errors)[40:].max() < 0.003


@pytest.mark.parametrize(("ticks", "share"), [(1, 0.2), (3, 0.55)])
def test_a_push_is_found_through_the_onboard_filter_at_any_rate_of_positions(ticks, share):
    """The drone stays level, and a wind of 2 m/s² comes and goes."""
    kalman, rng, true, errors = Kalman(np.eye(3)), np.random.default_rng(0), np.zeros(6), []
    for step in range(900):
        push = np.array([2 * np.sin(0.04 * max(step - 300, 0)), 0, 0])
        true += 0.01 * np.r_[true[3:] + 0.005 * push, push]
        kalman.predict(np.array([0, 0, 9.81]), 0.01)
        if step % ticks == 0:
            kalman.locate(true[:3] + 0.001 * rng.standard_normal(3))
        if step == 200:
            refinement = Refinement(kalman.variance[0])
        if step >= 200:
            refined = refinement.update(0.01 * step, kalman.state, None)
            errors.append([refined[3] - true[3], kalman.state[3] - true[3]])
    ours, onboard = np.linalg.norm(errors, axis=0)
    assert ours < share * onboard and not refinement.is_rough


def test_a_late_position_is_passed_on_slowly_and_a_push_across_the_path_at_once():
    refinement, rng, errors = Refinement(7.5e-6), np.random.default_rng(0), []
    lateness, velocity = np.repeat(rng.uniform(0, 0.1, 60), 10), np.array([0.5, 0, 0])
    for step, late in enumerate(lateness):
        true = 0.01 * step * velocity + [0, 0.02 * (step > 590), 0]
        refined = refinement.update(0.01 * step, np.r_[true, velocity], true - late * velocity)
        errors.append(refined[:3] - true)
    jumps = np.abs(np.diff(errors, axis=0))[300:]
    assert refinement.is_rough and jumps[:, 0].max() < 0.005 and jumps[:, 1].max() < 1e-9


@pytest.mark.filterwarnings("error:These parts")
@pytest.mark.parametrize("positionings", [("onboard", "mocap"), ("mocap", "onboard")], ids=str)
def test_a_model_opens_whole_under_another_positioning(tmp_path, positionings):
    first, second = (gym.make("CrazyflieSim-v0", positioning=each) for each in positionings)
    first = SafetyFilter(first)
    first.reset(seed=0)
    for _ in range(40):
        first.step(np.zeros(3))
    first.certifier.save(tmp_path / "model")
    loaded = SafetyFilter(second, model=tmp_path / "model").certifier
    assert loaded.method.actuator == first.certifier.method.actuator
    assert loaded.method.actuator.gain == (1 if positionings[0] == "onboard" else None)
