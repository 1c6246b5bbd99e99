"""Arms that take position or speed targets."""

import pickle
import warnings

import gymnasium as gym
import mujoco
import numpy as np
import pytest
import safetensors.numpy
from arms import (
    CHANGES,
    EXACT,
    LINKS,
    ROUGH,
    SPEED,
    Arm,
    Errors,
    desk_arm,
    desk_limits,
    desk_text,
    drive,
    guarded,
    policy,
)
from plants import FIXTURES

from safegym_cbf import (
    Barrier,
    Certifier,
    Fence,
    InvalidInputError,
    SafetyFilter,
    SafetyWarning,
    VectorSafetyFilter,
    evaluation,
)
from safegym_cbf.mujoco import At, JointRange, JointSpeed, KeepApart, MujocoModel

pytestmark = pytest.mark.filterwarnings("ignore:No plan within")


def positions(observation):
    return observation[:6]


def downwards(arm):
    """A target under the table; or for speed servos, a steady way there."""
    return arm.home + np.eye(len(arm.home))[1] * arm.model.actuator_gear[1, 0]


def assert_safe_and_near(env):
    arm = env.unwrapped
    for name, seed in (("random", 0), ("wander", 0), ("wander", 1)):
        run = drive(env, policy(arm, name, seed), seed=seed)
        assert run.is_safe and run.share("status", "certified") > 0.98
    run = drive(env, downwards(arm))
    assert run.is_safe and run.gaps[-1] < 0.025
    assert run.speeds[-25:].mean() < 0.1


@pytest.mark.parametrize("errors", [EXACT, ROUGH], ids=["exact", "rough"])
@pytest.mark.parametrize("kind", CHANGES)
@pytest.mark.sampled(3)
def test_each_kind_of_arm_is_safe_and_comes_to_rest_at_a_limit(kind, errors):
    assert_safe_and_near(guarded(Arm(desk_arm(kind), errors)))


WRONG = {
    "very soft": Errors(0.2, 0.3, 0.1),
    "stiffer": Errors(2, 1),
    "a third of the damping": Errors(1, 0.3),
    "late": Errors(delay=4, noise=5e-4),
    "offset": Errors(offset=0.02),
    "heavy": Errors(load=0.6),
    "noisy": Errors(noise=3e-3),
}


@pytest.mark.parametrize("name", WRONG)
def test_servos_that_are_unlike_their_model_are_learned(name):
    env = guarded(Arm(desk_arm(), WRONG[name]))
    assert_safe_and_near(env)
    assert env.certifier.actuator.delay == pytest.approx(0.02 * WRONG[name].delay)


@pytest.mark.parametrize("kind", ["plain", "poorly damped", "lagged", "speed servos"])
def test_positions_alone_are_a_state(kind):
    assert_safe_and_near(guarded(Arm(desk_arm(kind), ROUGH), state=positions))


@pytest.mark.parametrize(
    "kind", ["plain", "soft", "lagged", "geared", "speed servos", "integrating"]
)
def test_the_servos_model_steps_as_mujoco_does(kind):
    env = guarded(arm := Arm(desk_arm(kind)))
    drive(env, policy(arm, "random", 0), 60)
    errors = env.certifier._engine._experience[0]
    assert np.abs(errors.mean[0, 0, :, :3]).max() < 0.05  # stiffness, damping and inertia
    assert errors.predicted[0, 0] == pytest.approx(arm.data.qpos, abs=2e-4)


def test_the_unfiltered_arm_would_break_each_limit():
    arm = Arm(desk_arm())
    run = drive(arm, policy(arm, "wander", 0), 400)
    assert run.gaps.min() < 0 and run.speeds.max() > SPEED


def test_any_pose_is_a_rest():
    arm, rng = Arm(desk_arm()), np.random.default_rng(0)
    env = SafetyFilter(arm, barriers=desk_limits())
    for _ in range(5):
        pose = rng.uniform([-2.4, -0.6, -1, -1.7, -2.9, -0.5], [-0.2, 0.6, 1, 1.7, 2.9, 0.5])
        arm.model.key_qpos[0] = arm.model.key_ctrl[0] = pose
        run = drive(env, pose, 30)
        assert run.share("intervened") == 0 and run.speeds.max() < 0.01


def test_the_margin_has_nothing_to_do_with_the_range_of_the_command():
    wide = desk_arm("plain", ('inheritrange="1"', 'ctrlrange="-60 60"'))
    runs = [drive(guarded(arm := Arm(model)), downwards(arm)) for model in (desk_arm(), wide)]
    assert runs[1].gaps[-1] == pytest.approx(runs[0].gaps[-1], rel=0.01)


def test_a_gripper_that_no_barrier_feels_passes_through():
    arm = Arm(desk_arm())
    joints = ["pan", "lift", "elbow", "flex"]
    env = guarded(arm, [JointSpeed(1, joints), At("tip", Fence([-1, -1, 0.1], [1, 1, 1]))])
    run = drive(env, policy(arm, "random", 0), 60)
    assert run.share("intervened") > 0.9
    assert all(each["action"][5] == each["desired_action"][5] for each in run.reports)


def test_two_arms_keep_off_each_other():
    desk, other = (mujoco.MjSpec.from_string(desk_text()) for _ in range(2))
    other.delete(other.keys[0]), desk.delete(desk.keys[0])
    frame = desk.worldbody.add_frame(pos=[0.5, 0, 0], euler=[0, 0, np.pi])
    frame.attach_body(other.body("base"), "other ", "")
    arm = Arm(desk.compile(), ROUGH)
    others = [f"other {name}" for name in LINKS]
    geoms = [
        np.flatnonzero(np.isin(arm.model.geom_bodyid, [arm.model.body(n).id for n in names]))
        for names in (LINKS, others)
    ]

    def least_gap(env):
        env.reset(seed=0)
        for _ in range(120):
            env.step(np.tile([0, 0.7, 0.9, 0, 0, 0], 2))
            mujoco.mj_kinematics(arm.model, arm.data)
            pairs = ((a, b) for a in geoms[0] for b in geoms[1])
            yield min(mujoco.mj_geomDistance(arm.model, arm.data, *p, 1, None) for p in pairs)

    assert min(least_gap(arm)) < 0
    assert (
        0.01 < min(least_gap(guarded(arm, [JointSpeed(2), KeepApart(LINKS, others, 0.01)]))) < 0.04
    )


def test_a_state_inside_an_obstacle_is_recovering_and_gets_out():
    arm = Arm(desk_arm())
    env = guarded(arm, [JointSpeed(SPEED), KeepApart(LINKS, "post", 0.2)])
    run = drive(env, arm.home, 80)
    assert run.reports[0]["status"] == "recovering" and run.reports[0]["h"] < 0
    assert run.reports[-1]["status"] == "certified" and run.speeds.max() < SPEED


def test_a_wild_reading_is_not_certified_and_does_not_move_the_arm():
    arm, steps = Arm(desk_arm()), iter(range(10**6))
    env = guarded(arm, state=lambda obs: obs + 2.0 * (next(steps) == 20))
    run = drive(env, arm.home, 40)
    assert run.share("status", "certified") < 1 and run.speeds.max() < 0.05


def test_what_was_learned_survives_a_file_and_a_pickle(tmp_path):
    arm = Arm(desk_arm(), Errors(0.6, 0.6, delay=2))
    env = guarded(arm)
    drive(env, policy(arm, "wander", 0))
    env.certifier.save(tmp_path / "arm")
    env.certifier.reset()
    x, jump = arm.reset()[0], arm.home + 0.5
    known, fresh = env.certifier.certify(x, jump), guarded(arm).certifier.certify(x, jump)
    assert np.abs(known.action - fresh.action).max() > 1e-3
    loaded = guarded(arm, model=tmp_path / "arm").certifier
    for again in (loaded, pickle.loads(pickle.dumps(env.certifier))):
        assert again.actuator.delay == pytest.approx(0.04)
        assert again.certify(x, jump).action == pytest.approx(known.action, abs=1e-4)


def test_a_stored_model_of_servos_opens_whole(tmp_path):
    """The fixture's arm had 0.6 of its model's gains, and two steps of delay."""
    stored = FIXTURES / "model_v2_servos.safetensors"
    with warnings.catch_warnings(action="error"):
        certifier = guarded(Arm(desk_arm()), model=stored, method="observer").certifier
    assert certifier.actuator.delay == pytest.approx(0.04)
    certifier.save(tmp_path / "again")
    before, after = map(safetensors.numpy.load_file, (stored, tmp_path / "again"))
    np.testing.assert_equal(after["state.servo_errors"], before["state.servo_errors"])


def test_a_vector_of_arms_acts_as_each_does_alone():
    kinds = EXACT, ROUGH
    arms = gym.vector.SyncVectorEnv([lambda e=e: Arm(desk_arm(), e) for e in kinds])
    system = MujocoModel(desk_arm(), 0.02)
    envs = VectorSafetyFilter(arms, system, desk_limits(), state=positions, method="observer")
    envs.reset(seed=0)
    target = downwards(arms.envs[0])
    actions = np.array([envs.step([target] * 2)[-1]["safety"]["action"] for _ in range(60)])
    for member, errors in enumerate(kinds):
        env = guarded(Arm(desk_arm(), errors), state=positions, method="observer")
        alone = [each["action"] for each in drive(env, target, 60, member).reports]
        assert actions[:, member] == pytest.approx(np.array(alone), abs=1e-6)


def test_a_push_that_has_a_place_is_learned_as_one():
    class Tethered(Arm):
        def step(self, action):
            self.data.qfrc_applied[0] = -3 * np.clip((-self.data.qpos[0] - 0.6) / 0.3, 0, 1)
            return super().step(action)

    arm = Tethered(desk_arm("soft"))
    env = guarded(arm, [JointRange("pan", -1.5, 1.5), JointSpeed(SPEED)])
    for seed in (0, None, None):
        drive(env, lambda step: arm.home + np.eye(6)[0] * 1.2 * np.sin(step / 30), 400, seed)
    states = np.tile(np.r_[arm.home, np.zeros(6)], (2, 1))
    states[:, 0] = -0.9, 0.5
    inertia = np.zeros((6, 6))
    mujoco.mj_fullM(arm.model, arm.data, inertia)
    torques = inertia[0, 0] * env.certifier.learned(states).push[:, 6]
    assert -3.5 < torques[0] < -0.5 and abs(torques[1]) < 0.3  # the rest passes for stiffness


def test_a_joint_that_no_servo_places_is_warned_of_by_name():
    model = desk_arm(
        "plain", ('<position joint="lift"/>', '<motor joint="lift" ctrlrange="-9 9"/>')
    )
    with pytest.warns(SafetyWarning, match="'lift'.*follow no single one"):
        SafetyFilter(Arm(model), barriers=[JointSpeed(2)])


def test_a_state_of_another_length_is_refused():
    arm = Arm(desk_arm())
    certifier = Certifier(MujocoModel(arm.nominal, 0.02), desk_limits(), arm.action_space, 0.02)
    assert certifier.n_measured == 6
    with pytest.raises(InvalidInputError, match="12"):
        certifier.certify(np.zeros(7), arm.home)
    with pytest.raises(InvalidInputError, match="finite"):
        certifier.certify(np.full(6, np.nan), arm.home)


def desk_certifier():
    arm = Arm(desk_arm())
    arm.reset(seed=0)
    return arm, Certifier(MujocoModel(arm.nominal, 0.02), desk_limits(), arm.action_space, 0.02)


def read_and_step(arm, certifier, target, error=0.0):
    reading = arm.data.qpos + error
    found = certifier.certify(reading, target)
    arm.step(found.action)
    certifier.observe(reading, found.action, arm.data.qpos)
    return found.status


@pytest.mark.parametrize("size", [0.3, 2 * np.pi, 1e6])
def test_a_wild_reading_that_only_certify_sees_does_not_move_the_arm(size):
    arm, certifier = desk_certifier()
    for step in range(30):
        status = read_and_step(arm, certifier, arm.home, size * (step == 10) * np.eye(6)[1])
        assert (status == "certified") == (step != 10) and np.abs(arm.data.qvel).max() < 0.05


def test_a_state_that_was_set_is_believed_at_once():
    arm = Arm(desk_arm())
    env = SafetyFilter(arm, barriers=desk_limits())
    drive(env, arm.home, 10)
    arm.data.qpos[0] = -1.0
    report = env.step(moved := np.r_[-1.0, arm.home[1:]])[-1]["safety"]
    assert report["status"] == "certified" and report["action"] == pytest.approx(moved)


def test_speeds_in_only_one_end_of_a_step_are_refused():
    arm, certifier = desk_certifier()
    with pytest.raises(InvalidInputError, match="both x and x_next"):
        certifier.observe(arm.data.qpos, arm.home, arm.state())


def test_a_copy_saves_what_it_learned_since(tmp_path):
    arm, certifier = desk_certifier()
    other = pickle.loads(pickle.dumps(certifier))
    for name, each in {"first": certifier, "copy": other}.items():
        arm.reset(seed=0)
        for _ in range(20):
            read_and_step(arm, each, arm.home + 0.2)
        each.save(tmp_path / name)
    np.testing.assert_equal(*(safetensors.numpy.load_file(tmp_path / n) for n in ("first", "copy")))


PUSHER = """
<mujoco><option timestep="0.004" integrator="implicitfast"/><worldbody>
<body name="finger"><joint name="finger" type="slide" axis="1 0 0"/><geom size=".05" mass="1"/></body>
<body name="block" pos=".2 0 0"><joint name="block" type="slide" axis="1 0 0" damping="20"/>
<geom size=".05" mass=".2" {}/></body></worldbody><equality>{}</equality>
<actuator><position joint="finger" kp="300" kv="30" ctrlrange="-1 1" {}/></actuator></mujoco>
"""  # noqa: E501
GHOST, WELD = 'contype="0" conaffinity="0"', '<weld body1="finger" body2="block" active="false"/>'


@pytest.mark.parametrize(
    ("parts", "limit", "named"),
    [
        (("", "", ""), JointRange("block", -1, 0.1), "push or carry"),
        ((GHOST, WELD, ""), JointRange("block", -1, 0.1), "push or carry"),
        ((GHOST, "", 'timeconst="0.05"'), Barrier(lambda x: 0.2 - x[4]), "activation"),
    ],
    ids=["pushed", "welded later", "activation"],
)
def test_a_limit_on_what_servos_do_not_place_is_planned_for(parts, limit, named):
    model = mujoco.MjModel.from_xml_string(PUSHER.format(*parts))
    data, limits = mujoco.MjData(model), [limit, JointSpeed(0.5, "finger")]
    with pytest.warns(SafetyWarning, match=named):
        certifier = Certifier(MujocoModel(model, 0.02), limits, gym.spaces.Box(-1, 1, (1,)), 0.02)
    for _ in range(0 if parts[1] else 60):  # a given model does not follow a weld
        x = np.r_[data.qpos, data.qvel, data.act]
        data.ctrl = action = certifier.certify(x, [0.8]).action
        mujoco.mj_step(model, data, 5)
        certifier.observe(x, action, end := np.r_[data.qpos, data.qvel, data.act])
        assert min(certifier.clearances(end).values()) > 0


def test_a_loose_obstacle_leaves_the_servos_to_the_governor():
    model = mujoco.MjModel.from_xml_string(PUSHER.format("", "", ""))
    limits, space = [KeepApart("finger", "block", 0.01)], gym.spaces.Box(-1, 1, (1,))
    assert Certifier(MujocoModel(model, 0.02), limits, space, 0.02)._engine.is_governor


def test_servos_that_chatter_between_their_force_limits_keep_their_speed_limit():
    """Two joints in line have little inertia against each other, and MuJoCo's step overshoots."""
    model = mujoco.MjModel.from_xml_string("""
    <mujoco><option integrator="implicitfast"/><default><joint armature=".1" damping="1"/>
      <position kp="4500" kv="450" forcerange="-80 80" ctrlrange="-3 3"/></default>
      <worldbody><body><joint name="a"/><geom size=".05"/><body pos="0 0 .3"><joint name="b"/>
      <geom size=".1" pos=".4 0 0"/></body></body></worldbody>
      <actuator><position joint="a"/><position joint="b"/></actuator></mujoco>""")
    arm = Arm(model, ROUGH)
    env, speeds = guarded(arm, [JointSpeed(SPEED)]), []
    for seed in range(8):
        env.reset(seed=seed)
        for action in map(policy(arm, ("wander", "random")[seed % 2], seed), range(300)):
            assert env.step(action)[-1]["safety"]["status"] == "certified"
            speeds.append(np.abs(arm.data.qvel).max())
    assert SPEED / 2 < max(speeds) < SPEED


def test_a_still_finger_dodges_a_loose_ball():
    model = mujoco.MjModel.from_xml_string("""
    <mujoco><option gravity="0 0 0" integrator="implicitfast"/><default><joint type="slide"/>
      <geom size=".02" mass="1" contype="0" conaffinity="0"/></default>
      <worldbody><body name="finger"><joint name="a" axis="0 1 0"/><geom/></body>
      <body name="ball"><joint axis="1 0 0"/><geom/></body></worldbody>
      <actuator><position joint="a" kp="200" kv="25" ctrlrange="-1 1"/></actuator></mujoco>""")
    apart, data = [KeepApart("finger", "ball", 0.01)], mujoco.MjData(model)
    certifier = Certifier(MujocoModel(model, 0.02), apart, gym.spaces.Box(-1, 1, (1,), float), 0.02)
    data.qpos, data.qvel = [0.01, -0.6], [0, 1]
    for _ in range(50):
        x = np.r_[data.qpos, data.qvel]
        data.ctrl = certifier.certify(x, [0.01]).action
        mujoco.mj_step(model, data, 10)
        certifier.observe(x, data.ctrl, np.r_[data.qpos, data.qvel])
        assert np.hypot(*data.qpos) > 0.05


def test_an_absurd_first_reading_does_not_spoil_the_episode():
    arm = Arm(desk_arm())
    env = guarded(arm, state=lambda obs: obs + 1e6 * np.eye(12)[7] * (arm.data.time < 0.61))
    run = drive(env, policy(arm, "wander", 0))
    assert run.is_safe and run.share("status", "certified") > 0.9


def test_a_paths_speeds_are_judged_as_they_are_planned():
    env = guarded(arm := Arm(desk_arm("stiff and weak")), [JointSpeed(SPEED)])
    drive(env, policy(arm, "random", 0), 1)
    governor = env.certifier._engine._governor
    for action in map(policy(arm, "random", 0), range(100)):
        env.step(action)
        stages, rows = slice(1, governor.best.last[0] + 1), slice(governor.h.size)
        exact = governor.h + governor.best.changes[stages] @ governor.slopes.table[:, rows]
        assert governor.best.h[stages, rows] == pytest.approx(exact, abs=1e-4)


def test_a_run_on_positions_alone_is_logged_and_plotted(tmp_path):
    def make():
        return gym.wrappers.TimeLimit(guarded(Arm(desk_arm()), state=positions), 20)

    assert evaluation.run(make, output=tmp_path / "log.csv").log.exists()
