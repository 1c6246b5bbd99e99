"""The preflight, the guards and the pilot, on a clock that the tests drive."""

import csv

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from plants import FIXTURES, hold
from stable_baselines3.common.env_checker import check_env as check_sb3
from stepped import POSITIONINGS, ROOM, Rig, circle, clearance, lose_positions

from safegym_cbf import FlightError, PIDTracker, SafetyFilter, SafetyWarning
from safegym_cbf.agents import load_policy
from safegym_cbf.crazyflie.battery import BatteryGuard
from safegym_cbf.evaluation import RecordLog, read_log, rollout

pytestmark = pytest.mark.filterwarnings("ignore:No action within", "ignore:The drone's positions")
GENTLE, FAST, HARD = 0.8, 1.5, 2.2  # m/s at touchdown; a fall from 0.7 m gives 3.7


def drift(rig):
    history = rig.history()
    return np.linalg.norm(history[:, 1:3] - history[0, 1:3], axis=1).max()


def assert_down(rig, impact):
    truth = rig.truth()
    assert (truth.motors_on, truth.state[2]) == (False, 0)
    assert truth.impact_speed < impact
    assert truth.supervisor in ("landed", "checked")


@pytest.mark.parametrize(
    ("positioning", "fault", "reason", "impact"),
    [
        ("onboard", ("telemetry",), "stale telemetry", GENTLE),
        ("onboard", ("link", 1.3), "link lost", GENTLE),
        ("onboard", ("uplink", 1.0), "link lost: our packets", GENTLE),
        ("onboard", ("battery",), "low battery", GENTLE),
        ("onboard", ("deck",), "deck fault", GENTLE),
        ("onboard", ("shove",), "left the fence", GENTLE),
        ("onboard", ("estimator",), "estimator diverged", HARD),
        ("onboard", ("position",), "position lost", FAST),
        ("mocap", ("position",), "position lost", FAST),
        ("mocap", ("mocap_frozen",), "motion capture lost: the position is frozen", FAST),
        ("mocap", ("mocap_nan",), "motion capture lost: the position is NaN", FAST),
        ("mocap", ("congestion",), ("stale telemetry", "link lost"), GENTLE),
        ("mocap", ("link", 1.3), "link lost", FAST),
        ("mocap", ("estimator",), "estimator diverged", HARD),
    ],
)
def test_a_fault_ends_in_a_landing(tmp_path, positioning, fault, reason, impact):
    rig, log = Rig(positioning), tmp_path / "log.csv"
    with RecordLog(rig.make(), log) as env:
        observation, _ = env.reset()
        hold(env, observation, 20)
        rig.inject(*fault)
        info = hold(env, observation, 500)
    assert info["guard"].startswith(reason)
    assert list(csv.DictReader(log.read_text().splitlines()))[-1]["event"] == info["guard"]
    assert read_log(log).t[-1] == pytest.approx(info["t"])
    assert_down(rig, impact)


@pytest.mark.parametrize("positioning", POSITIONINGS)
@pytest.mark.sampled(3)
@pytest.mark.filterwarnings("error:The drone's positions are rough")
def test_the_harder_drone_stays_outside_and_close_in_the_fan(positioning):
    flight = circle(positioning, 0, 16)
    assert not flight.guards and len(flight.clearance) > 1590
    assert flight.clearance.min() > 0 and flight.height > 0.4
    assert flight.clearance[300:].mean() < 0.2


def test_rough_positions_are_warned_of():
    with pytest.warns(SafetyWarning, match="positions are rough"):
        circle("onboard", 0, 3, rough=True, fan=False)


@pytest.mark.parametrize("fault", [("link", 1.2), ("link", 0.6), ("uplink", 1.2)], ids=str)
@pytest.mark.parametrize("positioning", ["onboard", "mocap"])
@pytest.mark.sampled(4)
def test_after_a_gap_at_the_jets_edge_it_comes_down_gently_from_where_it_is(positioning, fault):
    rig, tilts = Rig(positioning, fan=True), []
    with SafetyFilter(rig.make()) as env:
        agent, (observation, _) = PIDTracker(env), env.reset()
        while observation[1] < -0.35:
            observation = env.step(agent.predict(observation)[0])[0]
        rig.inject(*fault)
        back_at = rig.now() + fault[1]

        def note():
            tilts.extend([rig.firmware.drone.airframe.rotation[2, 2]] * (rig.now() > back_at + 0.1))
            return True

        rig.repeat("note", 0, note)
        assert hold(env, observation, 200)["guard"]
    assert np.degrees(np.arccos(min(tilts))) < 20
    assert_down(rig, HARD)


def test_it_hovers_through_a_glitch_and_flies_on():
    rig = Rig()
    with rig.make() as env:
        env.reset()
        rig.firmware.drone.bias[0] = 0.7  # which fades within 0.15 s
        infos = [env.step([0, 0, 0])[2:] for _ in range(100)]
        assert not any(ended for ended, _, _ in infos)
        assert {info["guard"] for *_, info in infos if info["overridden"]} == {"estimator glitch"}
        assert not infos[-1][2]["overridden"] and rig.truth().state[2] > 0.6


def test_gap_after_gap_does_not_keep_it_from_landing():
    rig = Rig()
    with rig.make() as env:
        env.reset()
        began = rig.now()
        rig.repeat("gaps", 1.2, lambda: rig.inject("link", 0.2) or rig.link is not None)
    assert rig.now() < began + 8
    assert_down(rig, HARD)


def test_a_diverging_estimate_brings_it_down_within_the_room_of_the_checklist():
    rig = Rig(start=(1.0, -1.0))
    with rig.make() as env:
        observation, _ = env.reset()
        place = rig.truth().state[:2]
        rig.inject("estimator")
        assert hold(env, observation, 300)["guard"] == "estimator diverged"
        assert np.linalg.norm(rig.firmware.drone.bias[:3]) < 1  # m, by which the estimate is off
    assert np.linalg.norm(rig.truth().state[:2] - place) < ROOM


def test_one_dip_at_lift_off_excuses_no_empty_battery():
    guard, times = BatteryGuard(0, 4.1), np.arange(0, 5.2, 0.05)
    voltages = np.where(times < 4, 3.7, 3.15) - 0.65 * np.isclose(times, 1)
    assert list(map(guard.is_empty, times, voltages, times))[-1]


def test_it_lands_on_a_doubt():
    rig = Rig()

    def shake():
        rig.firmware.drone.bias[0] = 0.7
        return rig.link is not None

    with rig.make() as env:
        observation, _ = env.reset()
        rig.repeat("shake", 0.4, shake)
        assert hold(env, observation, 400)["guard"].startswith("estimator doubtful")
        del rig.tasks["shake"]
    assert_down(rig, GENTLE)


@pytest.mark.parametrize(
    ("resting", "lifting", "later", "is_empty"),
    [
        (4.15, 3.0, 3.05, False),  # charged, and sags
        (4.15, 3.0, 2.75, True),
        (4.15, 3.7, 3.15, True),
        (4.15, 3.7, 3.25, False),
        (3.75, 3.1, 3.1, True),
    ],
)
def test_a_battery_is_empty_only_if_its_sag_is_no_excuse(resting, lifting, later, is_empty):
    guard = BatteryGuard(0, resting)
    verdicts = [guard.is_empty(t, lifting if t < 4 else later, t) for t in np.arange(0, 5.1, 0.05)]
    assert verdicts[-1] == is_empty


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.sampled(7)
def test_without_positions_it_lands_within_the_room_of_the_checklist(seed):
    when = np.random.default_rng(seed).uniform(0, 4)  # the fastest leg, and the fan's jet
    landing = lose_positions(POSITIONINGS[seed % 3], seed, when)
    assert "position" in landing["guard"]
    assert landing["noticed"] < 0.6
    assert landing["is_down"]
    assert landing["drift"] < ROOM
    assert landing["impact"] < FAST


@pytest.mark.parametrize("positioning", ["onboard", "mocap"])
def test_a_few_missing_positions_end_nothing(positioning):
    rig = Rig(positioning)
    with rig.make() as env:
        observation, _ = env.reset()
        for _ in range(5):
            rig.inject("position", 0.12)
            assert hold(env, observation, 30)["guard"] == ""


def test_with_neither_positions_nor_telemetry_it_still_comes_down():
    rig = Rig("mocap")
    with rig.make() as env:
        observation, _ = env.reset()
        rig.inject("mocap_nan")
        assert "position" in hold(env, observation, 100)["guard"]
        rig.inject("telemetry")
    assert_down(rig, HARD)


@pytest.mark.parametrize("degrees", [50, 90, -90, 180])
@pytest.mark.parametrize("positioning", ["onboard", "mocap"])
@pytest.mark.sampled(3)
def test_a_wrong_heading_is_noticed_at_lift_off(positioning, degrees):
    rig = Rig(positioning, fan=True, heading=np.radians(degrees))
    with pytest.raises(FlightError, match="wrong heading"):
        rig.make().reset()
    assert drift(rig) < 0.25
    assert rig.history()[:, 3].max() < 0.25
    assert_down(rig, FAST)


@pytest.mark.parametrize(
    "axes",
    [(-1, 2, 3), (1, -2, 3), (1, 2, -3), (2, 1, 3), (2, -1, 3), (1, 3, 2)],
    ids=str,
)
@pytest.mark.parametrize("positioning", ["mocap", "mocap-poses"])
@pytest.mark.sampled(5)
def test_wrong_axes_are_noticed_at_lift_off(positioning, axes):
    rig = Rig(positioning, start=(1.4, 0.1))

    def source():
        pose = rig.source()
        return np.r_[np.sign(axes) * pose[np.abs(axes) - 1], pose[3:]]

    with pytest.raises(FlightError, match="wrong heading or axes"):
        rig.make(mocap=source).reset()
    assert drift(rig) < 0.35
    assert rig.history()[:, 3].max() < 0.4
    assert_down(rig, FAST)


@pytest.mark.parametrize("stuck", [[0, 1, 2], [0, 1], [2]], ids=str)
@pytest.mark.sampled(2)
def test_positions_that_are_stuck_are_noticed_at_lift_off(stuck):
    """As when motion capture tracks another body."""
    rig, rng = Rig("mocap"), np.random.default_rng(0)
    start, is_stuck = rig.source(), np.isin(range(3), stuck)
    with pytest.raises(FlightError, match="wrong heading or axes"):
        rig.make(
            mocap=lambda: np.where(is_stuck, start + rng.normal(0, 3e-4, 3), rig.source())
        ).reset()
    assert drift(rig) < ROOM and rig.history()[:, 3].max() < 0.4
    assert_down(rig, FAST)


@pytest.mark.parametrize(
    "drone",
    [
        {"heading": 0.3},
        {"positioning": "mocap-poses", "heading": 2.0},
        {"fan": True, "start": (1.4, 0.2)},
        {"positioning": "mocap-poses", "fan": True, "start": (1.4, 0.0)},
        {"positioning": "mocap", "latency": 0.02},
    ],
    ids=str,
)
@pytest.mark.sampled(3)
def test_a_sound_take_off_passes_and_stays_clear(drone):
    rig = Rig(**drone)
    with rig.make() as env:
        assert env.reset()[0][:3] == pytest.approx(rig.truth().state[:3], abs=0.03)
    assert clearance(rig.history()).min() > 0.1
    assert_down(rig, GENTLE)


@pytest.mark.parametrize(
    ("positioning", "seed"), [("onboard", 2), ("mocap", 3), ("onboard", 6), ("mocap", 9)]
)
@pytest.mark.sampled(2)
def test_late_positions_are_not_taken_for_a_wrong_heading(positioning, seed):
    """With these seeds, positions are over 0.2 s late during the lift-off or the sway."""
    rig = Rig(positioning, fan=True, seed=seed, rough=True)
    with rig.make() as env:
        assert env.reset()[0][2] == pytest.approx(0.7, abs=0.05)


def test_a_tumble_is_answered_by_the_emergency_stop():
    rig = Rig()
    with rig.make() as env:
        observation, _ = env.reset()
        rig.inject("tumble")
        assert hold(env, observation, 100)["guard"] == "tumble"
        rig.sleep(0.03)
        truth = rig.truth()
    assert (truth.motors_on, truth.supervisor) == (False, "locked")
    assert truth.state[2] > 0.5


def test_a_stalled_policy_hovers_resumes_and_at_last_lands():
    rig = Rig(fan=True)
    with SafetyFilter(rig.make(longest_hover=2.5)) as env:
        agent, (observation, _) = PIDTracker(env), env.reset()
        for _ in range(190):  # into the fan's jet
            observation, *_ = env.step(agent.predict(observation)[0])
        rig.sleep(2.5)
        assert rig.truth().state[2] > 0.5
        observation, _, ended, _, info = env.step([-2.5, 0, 0])
        assert (info["guard"], info["overridden"], ended) == ("policy stalled", True, False)
        assert info["dt"] == pytest.approx(2.51)
        info = env.step([0, 0, 0])[-1]
        assert (info["dt"], info["overridden"]) == (pytest.approx(0.01), False)
        rig.sleep(10)
        _, _, ended, _, info = env.step([0, 0, 0])
        assert (info["guard"], ended) == ("policy stalled for 2.5 s", True)
        assert_down(rig, GENTLE)
        assert clearance(rig.history()).min() > 0
        assert env.reset()[0][2] == pytest.approx(0.7, abs=0.05)  # it takes off again


@pytest.mark.parametrize("positioning", ["onboard", "mocap"])
@pytest.mark.sampled(2)
def test_pauses_of_the_whole_program_trip_no_guard(positioning):
    rig = Rig(positioning)
    with rig.make() as env:
        observation, _ = env.reset()
        for pause in (0.1, 0.3, 0.3, 0.4):
            rig.freeze_program(pause)
            assert hold(env, observation, 20)["guard"] == ""


def test_a_program_that_is_paused_all_the_time_still_sees_a_guard():
    rig = Rig()
    with rig.make() as env:
        env.reset()
        rig.inject("deck")
        for _ in range(12):
            rig.freeze_program(0.1)
        assert env.step([0, 0, 0])[2]


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|different from the unwrapped)")
def test_both_checkers_pass():
    rig = Rig()
    with SafetyFilter(rig.make()) as env:
        check_env(env, skip_render_check=True)
        check_sb3(env)
    assert_down(rig, GENTLE)


@pytest.mark.slow
def test_a_policy_trained_in_simulation_flies_several_episodes_unchanged():
    policy, rig = load_policy(FIXTURES / "checkpoint_v1.zip"), Rig(fan=True)
    with SafetyFilter(rig.make(max_episode_steps=500)) as env:
        episodes = [rollout(env, policy) for _ in range(2)]
    assert clearance(rig.history()).min() > 0
    assert_down(rig, GENTLE)
    assert [len(episode.t) for episode in episodes] == [500, 500]
    assert episodes[0].reward[200:].mean() > 0.45  # hovering on the start spot earns about 0.15


@pytest.mark.parametrize(
    ("spoil", "settings", "message"),
    [
        (lambda rig: rig.inject("position"), {}, "positioning system"),
        (lambda rig: rig.inject("battery"), {}, "battery has 3.10 V"),
        (lambda rig: rig.inject("deck"), {}, "faulty deck"),
        (lambda rig: rig.firmware.drone.airframe.position.fill(0), {}, "keep-out sphere"),
        (lambda rig: setattr(rig.firmware, "name", "Crazyflie 2.1 Brushless"), {}, "Brushless"),
        (lambda rig: rig.firmware.parameters.update({"ctrlMel.kR_xy": 2e4}), {}, "kR_xy = 20000"),
        (lambda rig: None, {"confirm": lambda summary: False}, "not confirmed"),
        (lambda rig: None, {"mocap": lambda: None}, "body is not seen"),
    ],
)
def test_preflight_refuses_without_spinning_a_motor(spoil, settings, message):
    rig = Rig()
    spoil(rig)
    before = rig.truth().parameters
    with pytest.raises(FlightError, match=message):
        rig.make(**settings).reset()
    assert rig.history()[:, 3].max() == 0
    assert rig.truth().parameters == before


def test_a_gain_that_is_a_little_off_is_flown_with_a_warning():
    rig = Rig()
    rig.firmware.parameters["ctrlMel.kd_xy"] = 0.3
    with rig.make() as env, pytest.warns(SafetyWarning, match="kd_xy = 0.3, but we rely on 0.2"):
        env.reset()


def test_a_wrong_mass_is_caught_before_the_policy_flies():
    rig = Rig(mass=0.029)
    with pytest.raises(FlightError, match="check the mass"):
        rig.make().reset()
    assert_down(rig, GENTLE)
