"""Actions that are not MuJoCo's ctrl."""

import copy
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from arms import EXACT, ROUGH, Arm, Errors, desk_arm, desk_limits, drive, guarded, policy
from mujoco_tasks import TASKS

from safegym_cbf import (
    Certifier,
    DoubleIntegrator,
    Fence,
    InvalidInputError,
    SafetyFilter,
    SafetyWarning,
    Sphere,
    VectorSafetyFilter,
    evaluation,
)
from safegym_cbf.mujoco import JointRange, JointSpeed

pytestmark = pytest.mark.filterwarnings("ignore:No plan within")
HOME = desk_arm().key_ctrl[0].copy()
MAPS = {
    "offset": lambda action, qpos: HOME + 1.2 * action,
    "delta": lambda action, qpos: qpos[:6] + 0.2 * action,
    "small delta": lambda action, qpos: qpos[:6] + 0.05 * action,
    "three inputs": lambda action, qpos: HOME + 1.2 * np.r_[action, -action[2], 0, 0],
}


def mapped_arm(name, errors=EXACT):
    def to_ctrl(action, arm):
        return MAPS[name](action, arm.data.qpos)

    return Arm(desk_arm(), errors, to_ctrl=to_ctrl, inputs=3 if name == "three inputs" else 6)


@pytest.mark.parametrize("errors", [EXACT, ROUGH], ids=["exact", "rough"])
@pytest.mark.parametrize("name", MAPS)
@pytest.mark.sampled(3)
def test_with_its_map_an_action_is_safe_in_its_own_units(name, errors):
    arm = mapped_arm(name, errors)
    env = guarded(arm, ctrl=MAPS[name])
    down = np.eye(*arm.action_space.shape)[1]
    runs = [drive(env, each) for each in (policy(arm, "random", 0), policy(arm, "wander", 1), down)]
    for run in runs:
        assert run.is_safe and run.share("status", "certified") > 0.98
        assert all(arm.action_space.contains(each["action"]) for each in run.reports)
    assert runs[-1].gaps.min() < 0.02
    assert drive(env, 0 * down, 20).share("intervened") == 0


@pytest.mark.parametrize("delay", [1, 3])
def test_a_delay_that_steady_motion_hides_does_not_carry_the_arm_past_a_limit(delay):
    arm = mapped_arm("small delta", replace(ROUGH, delay=delay))
    env = guarded(arm, ctrl=MAPS["small delta"])
    for seed in range(6):
        assert 0.002 < drive(env, np.eye(6)[1], 100, seed).gaps.min() < 0.02


@pytest.mark.parametrize("name", ["offset", "delta", "small delta"])
@pytest.mark.parametrize("size", [0.0, 0.3, 1.0])
def test_without_its_map_an_action_is_refused_before_any_harm(name, size):
    arm = mapped_arm(name)
    env, wish = SafetyFilter(arm, barriers=desk_limits()), policy(arm, "random", 0)
    with pytest.raises(InvalidInputError, match="ctrl="):
        drive(env, lambda step: size * wish(step), 3)
    stopped = arm.state()
    with pytest.raises(InvalidInputError, match="ctrl="):
        drive(env, np.zeros(6), 1)
    assert np.abs(stopped[:6] - HOME).max() < 0.1


MOVES = {
    "qpos[:6] + 0.07 * action": lambda action, arm: arm.data.qpos + 0.07 * action,
    "env.unwrapped.data.ctrl + 0.05 * action": lambda action, arm: arm.data.ctrl + 0.05 * action,
}


@pytest.mark.parametrize("formula", MOVES)
def test_a_move_is_refused_at_its_first_step_with_a_line_that_works(formula):
    model = desk_arm("plain", ("0 0.3 1.3 0.6 0 0", "0 0.5 0.9 0.6 0 0"))
    arm = Arm(model, to_ctrl=MOVES[formula])
    with pytest.raises(InvalidInputError) as refusal:
        drive(SafetyFilter(arm, barriers=desk_limits()), np.zeros(6), 1)
    assert formula in str(refusal.value)
    names = {"env": arm, "limits": desk_limits(), "SafetyFilter": SafetyFilter}
    env = eval(str(refusal.value).splitlines()[-1].strip(), names)
    assert drive(env, policy(arm, "wander", 0)).is_safe


def test_a_wrong_period_and_a_shape_on_angles_are_warned_of():
    arm = Arm(desk_arm())
    with pytest.warns(SafetyWarning, match="Pass dt=0.02"):
        drive(SafetyFilter(arm, barriers=desk_limits(), dt=0.04), HOME, 2)
    with pytest.warns(SafetyWarning, match=r"joint angles.*At\('"):
        SafetyFilter(arm, barriers=[Sphere([0.4, 0, 0.4], 0.1)])


def test_a_scale_near_the_home_pose_is_noticed_too():
    model = desk_arm("plain", ("0 0.3 1.3 0.6 0 0", "0 0 0 0 0 0"))
    arm = Arm(model, to_ctrl=lambda action, arm: 0.5 * action)
    with pytest.raises(InvalidInputError, match=r"0\.50 × the action[\s\S]*ctrl="):
        drive(SafetyFilter(arm, barriers=desk_limits()), policy(arm, "random", 0), 20)


def test_a_wrong_map_is_refused():
    arm = mapped_arm("delta")
    with pytest.raises(InvalidInputError, match="Correct ctrl="):
        drive(guarded(arm, ctrl=MAPS["small delta"]), policy(arm, "random", 0), 20)


def test_a_vector_refuses_and_maps_as_well():
    def vector(**options):
        arms = gym.vector.SyncVectorEnv([lambda: mapped_arm("delta")] * 2)
        envs = VectorSafetyFilter(arms, barriers=desk_limits(), **options)
        envs.reset(seed=0)
        return [envs.step(np.eye(6)[[1, 2]])[-1]["safety"] for _ in range(80)]

    with pytest.raises(InvalidInputError, match="ctrl="):
        vector()
    assert 0 < min(each["h"].min() for each in vector(ctrl=MAPS["delta"])) < 0.02


HARMLESS = {
    "clips": lambda action, arm: np.clip(action, HOME - 0.4, HOME + 0.4),
    "adds noise": lambda action, arm: action + arm.np_random.normal(0, 0.003, 6),
    "smooths": lambda action, arm: 0.5 * (action + arm.data.ctrl),
    "smooths slowly": lambda action, arm: 0.03 * action + 0.97 * arm.data.ctrl,
    "casts": lambda action, arm: action.astype(np.float32),
}


@pytest.mark.parametrize("name", [*HARMLESS, "delays"])
def test_an_environment_that_only_changes_the_action_a_little_keeps_working(name):
    arm = Arm(desk_arm(), ROUGH if name == "delays" else EXACT)
    arm.to_ctrl = HARMLESS.get(name)
    env = SafetyFilter(arm, barriers=desk_limits())
    for kind in ("random", "wander"):
        assert drive(env, policy(arm, kind, 0)).is_safe


class Scaled(gym.Wrapper):
    """Its action in [−1, 1] is a share of the motor's range."""

    def __init__(self, factor=3.0):
        super().__init__(gym.make("InvertedPendulum-v5").unwrapped)
        inner = self.env.step
        self.env.step = lambda action: inner(factor * np.asarray(action))
        self.action_space = self.env.action_space = gym.spaces.Box(-1, 1, (1,), float)


def test_a_motors_action_may_be_scaled():
    task, rng = TASKS["InvertedPendulum"], np.random.default_rng(0)
    env = SafetyFilter(Scaled().env, barriers=task.barriers, ctrl=lambda action, qpos: 3 * action)
    env.reset(seed=0)
    reports = [env.step(rng.uniform(-1, 1, 1))[-1]["safety"] for _ in range(80)]
    assert min(each["h"] for each in reports) > 0 and any(each["intervened"] for each in reports)
    assert max(abs(each["action"][0]) for each in reports) <= 1
    assert env.certifier.ctrl_of(np.zeros(4), [0.5]) == pytest.approx([1.5])


def test_a_motors_gain_that_can_be_learned_is_only_warned_of():
    env = SafetyFilter(Scaled(0.8).env, barriers=TASKS["InvertedPendulum"].barriers)
    env.reset(seed=0)
    with pytest.warns(SafetyWarning, match="0.80 × the action"):
        for action in np.random.default_rng(0).uniform(-0.3, 0.3, (20, 1)):
            env.step(action)


def test_a_motors_map_may_not_read_the_positions():
    with pytest.raises(InvalidInputError, match="only scale and shift"):
        SafetyFilter(Scaled().env, barriers=[JointSpeed(9)], ctrl=lambda a, qpos: a - qpos[:1])


@pytest.mark.parametrize(
    ("ctrl", "message"),
    [
        (lambda action, qpos: np.tanh(3 * action), "affine"),
        (lambda action, qpos: action[:3], "shape"),
        (lambda action, qpos: action * np.nan, "finite"),
        (lambda action: action, r"ctrl\(action, qpos\) failed"),
        (0.5, "must be a function"),
    ],
)
def test_a_bad_map_is_refused(ctrl, message):
    with pytest.raises(InvalidInputError, match=message):
        guarded(mapped_arm("delta"), ctrl=ctrl)


def test_a_map_needs_a_robot():
    with pytest.raises(InvalidInputError, match="ctrl="):
        space = gym.spaces.Box(-1, 1, (1,))
        Certifier(DoubleIntegrator(1), [Fence([-1], [1])], space, 0.01, ctrl=lambda a, qpos: a)


def test_a_map_survives_a_pickle():
    certifier = guarded(mapped_arm("delta"), ctrl=MAPS["delta"]).certifier
    again = pickle.loads(pickle.dumps(certifier))
    assert again.certify(HOME, np.ones(6)).action == pytest.approx(
        certifier.certify(HOME, np.ones(6)).action
    )


def test_an_action_of_another_size_gets_both_mends():
    with pytest.raises(InvalidInputError, match=r"ctrl=[\s\S]*SingleIntegrator\(3, .*inputs=3"):
        SafetyFilter(mapped_arm("three inputs"), barriers=desk_limits())


def test_a_smoothed_ctrl_may_trail_a_steady_target_for_long():
    arm = Arm(desk_arm())
    arm.to_ctrl = HARMLESS["smooths slowly"]
    assert drive(SafetyFilter(arm, barriers=desk_limits()), HOME - 0.9 * np.eye(6)[0], 60).is_safe


def test_another_members_reset_does_not_make_a_delay_look_like_a_fault():
    arms = [Arm(desk_arm(), Errors(delay=2)), gym.wrappers.TimeLimit(Arm(desk_arm()), 20)]
    vector = gym.vector.SyncVectorEnv([lambda arm=arm: arm for arm in arms])
    envs, rng = VectorSafetyFilter(vector, barriers=[JointRange()]), np.random.default_rng(0)
    envs.reset(seed=0)
    steps = [envs.step(HOME + rng.uniform(-0.4, 0.4, (2, 6))) for _ in range(130)]
    assert sum(step[3][1] for step in steps) == 6


def test_a_copy_of_a_map_that_reads_the_environment_is_warned_of():
    arm = Arm(desk_arm(), to_ctrl=lambda action, arm: arm.data.ctrl + 0.05 * action)
    env = SafetyFilter(arm, barriers=[JointRange()], ctrl=lambda a, qpos: arm.data.ctrl + 0.05 * a)
    with pytest.warns(SafetyWarning, match="ctrl= reads an environment"):
        copy.deepcopy(env)


@pytest.mark.filterwarnings("ignore::safegym_cbf.SafetyWarning")
def test_run_takes_a_map_of_another_size(tmp_path):
    def make():
        return guarded(mapped_arm("three inputs"), [JointRange()], ctrl=MAPS["three inputs"])

    assert evaluation.run(make, seconds=0.2, output=tmp_path).steps == 10
