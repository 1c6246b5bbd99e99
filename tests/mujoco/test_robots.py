"""Safety on MuJoCo robots, with no settings. benchmarks/mujoco_robots.py runs more episodes."""

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from mujoco_tasks import DISC, POLICIES, TASKS, FromFile, Task, filtered, free_pose, run, spoil

from safegym_cbf import (
    Barrier,
    Cylinder,
    Fence,
    HalfSpace,
    SafetyFilter,
    SafetyWarning,
    Scene,
    SpeedLimit,
    Sphere,
)
from safegym_cbf.mujoco import At, JointRange, JointSpeed, KeepApart

pytestmark = pytest.mark.filterwarnings("ignore:No plan within:safegym_cbf.SafetyWarning")
ARM = """
<mujoco><option timestep="0.005" integrator="implicitfast"/>
<default><joint axis="0 1 0" armature=".02" damping=".1" range="-150 150"/>
  <geom type="capsule" size=".02" fromto="0 0 0 0 0 .3" density="500"/></default>
<worldbody>
  <geom name="wall" type="box" size=".5" fromto=".4 0 .5 .45 0 .5"/>
  <body><joint name="shoulder"/><geom/>
    <body name="forearm" pos="0 0 .3"><joint name="elbow"/><geom/>
      <site name="tip" pos="0 0 .3"/></body>
  </body>{}
</worldbody><actuator>{}</actuator></mujoco>"""
MOTORS = {
    "torque": '<motor joint="{}" ctrlrange="-4 4"/>',
    "weak": '<motor joint="{}" ctrlrange="-80 80" forcerange="-4 4"/>',
    "lagged": '<general joint="{}" ctrlrange="-4 4" dyntype="filter" dynprm=".05"/>',
    "servo": '<position joint="{}" ctrlrange="-2.6 2.6" kp="20" kv="2"/>',
    "weak servo": '<position joint="{}" ctrlrange="-2.6 2.6" kp="100" kv="5" forcerange="-6 6"/>',
    "speed servo": '<velocity joint="{}" ctrlrange="-6 6" kv="2"/>',
}
FLAP = """
<mujoco><option timestep="0.01" gravity="0 0 0"/><worldbody><body>
  <joint name="hinge" range="-10 10" armature=".03"/><geom size=".02"/>
</body></worldbody><actuator><motor joint="hinge" ctrlrange="-1 1"/></actuator></mujoco>"""
CRANE = """
<mujoco><option timestep="0.005"/><worldbody><body>
  <joint name="x" type="slide" axis="1 0 0"/><joint name="y" type="slide" axis="0 1 0"/>
  <geom size=".1" mass="2"/>
  <body><joint type="ball"/><geom size=".05" pos="0 0 -1" mass="1"/><site name="load" pos="0 0 -1"/>
  </body>
</body></worldbody><actuator>
  <motor joint="x" ctrlrange="-20 20"/><motor joint="y" ctrlrange="-20 20"/>
</actuator></mujoco>"""
BALL = """
<mujoco><option timestep="0.005"/><worldbody>
  <body><joint name="hip" type="ball" range="0 35" armature=".01"/>
    <geom size=".05" pos="0 0 .3"/></body>
</worldbody><actuator>
  <motor joint="hip" gear="1 0 0" ctrlrange="-3 3"/>
  <motor joint="hip" gear="0 1 0" ctrlrange="-3 3"/>
  <motor joint="hip" gear="0 0 .2" ctrlrange="-3 3"/>
</actuator></mujoco>"""


def from_text(tmp_path, text):
    (tmp_path / "robot.xml").write_text(text)
    return lambda: FromFile(tmp_path / "robot.xml", 4)


def arm(tmp_path, motor="torque", others=""):
    motors = "".join(MOTORS[motor].format(joint) for joint in ("shoulder", "elbow"))
    return from_text(tmp_path, ARM.format(others, motors))


def assert_safe(task, seeds=(0, 1), policies=("random", "throttle"), nearest=np.inf):
    env = filtered(task)
    runs = [run(task, env, policy, seed) for policy in policies for seed in seeds]
    assert 0 <= min(each.clearances.min() for each in runs) < nearest
    assert np.mean([each.is_certified for each in runs]) > 0.98
    assert min(run(task, task.make(), "throttle", seed).clearances.min() for seed in seeds) < 0


@pytest.mark.parametrize("is_spoiled", [False, True])
@pytest.mark.parametrize("name", ["InvertedPendulum", "Reacher", "Pusher", "quadrotor"])
@pytest.mark.sampled(3)
def test_the_four_robots_keep_their_limits(name, is_spoiled):
    task = TASKS[name]
    for seed, policy in enumerate(POLICIES):
        env = filtered(task, noise=0.001 * is_spoiled)
        if is_spoiled:
            spoil(env.unwrapped.model, np.random.default_rng(seed))
        episode = run(task, env, policy, seed, min(task.steps, 100))
        assert episode.clearances.min() >= 0
        assert episode.is_certified.mean() > 0.97


@pytest.mark.parametrize("seed", [123, 458])  # the elbow is 1.4 times as strong as its model
def test_a_wrong_gain_is_allowed_for_before_it_can_be_learned(seed):
    env = filtered(TASKS["Pusher"], noise=0.001)
    spoil(env.unwrapped.model, np.random.default_rng(seed))
    assert run(TASKS["Pusher"], env, "throttle", seed, 10).clearances.min() >= 0


def test_an_impact_on_a_stop_is_not_taken_for_a_push(tmp_path):
    """The model is right, and noise decides in which step the replay has each impact."""
    (tmp_path / "arm.xml").write_text(FLAP)
    task = Task(lambda: FromFile(tmp_path / "arm.xml", 5), [JointSpeed(50)], None, None, 0)
    env, rng, pushes, impacts = filtered(task, noise=0.002), np.random.default_rng(0), [], 0
    env.reset(seed=0)
    for step in range(600):
        if step % 6 == 0:
            desired = (-1) ** (step // 6) * rng.uniform([0.5], [1])
        speed = abs(env.unwrapped.data.qvel[0])
        pushes.append(env.step(desired)[-1]["safety"]["residual"][1] * env.unwrapped.dt)
        impacts += speed > 2 > 4 * abs(env.unwrapped.data.qvel[0])
    assert impacts > 20
    assert np.abs(pushes).max() < 0.12  # rad/s in a step; six times the noise


def test_reacher_reaches_the_goals_that_a_free_path_leads_to():
    task, env = TASKS["Reacher"], filtered(TASKS["Reacher"])
    ends = [run(task, env, "goal", seed).end for seed in range(30)]
    free = [end for end in ends if free_pose(np.zeros(2), end.qpos[2:]) is not None]
    misses = [np.linalg.norm(end.body("fingertip").xpos - end.body("target").xpos) for end in free]
    assert np.mean(np.less(misses, 0.01)) >= 0.9


@pytest.mark.parametrize("name", ["Reacher", "Pusher"])
def test_gentle_actions_pass_untouched(name):
    env, rng = filtered(TASKS[name]), np.random.default_rng(0)
    env.reset(seed=0)
    desired_actions = 0.1 * rng.uniform(
        env.action_space.low, env.action_space.high, (40, *env.action_space.shape)
    )
    assert not any(env.step(desired)[-1]["safety"]["intervened"] for desired in desired_actions)


def test_joints_may_start_exactly_on_their_limits():
    def clearance(model, data):
        return ((model.jnt_range[:7] - data.qpos[:7, None]) * [-1, 1]).min()

    assert_safe(Task(TASKS["Pusher"].make, [JointRange()], clearance, None, 60), seeds=[1])


@pytest.mark.parametrize("motor", MOTORS)
@pytest.mark.sampled(3)
def test_every_kind_of_motor_keeps_an_arm_off_a_wall(tmp_path, motor):
    def clearance(model, data):
        return mujoco.mj_geomDistance(model, data, 0, 2, 9, None) - 0.03

    task = Task(arm(tmp_path, motor), [KeepApart("forearm", "wall", 0.03)], clearance, None, 80)
    assert_safe(task, seeds=(1, 4))
    standoff = 0.085 if motor in ("servo", "weak servo") else 0.05  # 8 cm, as the docs say
    leaning = task._replace(goal=lambda *_: [1.5, 0])
    assert 0 <= run(leaning, filtered(task), "goal", 0, 120).clearances.min() < standoff


def test_servos_keep_a_speed_limit_with_wrong_masses(tmp_path):
    def clearance(model, data):
        return 3 - np.abs(data.qvel).max()

    task = Task(arm(tmp_path, "weak servo"), [JointSpeed(3)], clearance, None, 60)
    for seed, factors in enumerate([(0.8, 1.2), (1.2, 0.8)]):
        model = (env := filtered(task)).unwrapped.model
        model.body_mass[1:] *= factors
        assert run(task, env, "random", seed).clearances.min() > 0


def test_a_spin_that_no_motor_can_stop_does_not_keep_a_crane_from_rest(tmp_path):
    def clearance(model, data):
        return 1 - np.abs(data.site("load").xpos[:2]).max()

    task = Task(
        from_text(tmp_path, CRANE), [At("load", Fence([-1, -1], [1, 1]))], clearance, None, 80
    )
    episode = run(task, filtered(task, noise=0.001), "throttle", 0)
    assert 0 < episode.clearances.min() < 0.3
    assert episode.is_certified.mean() > 0.95


def test_a_desired_action_beyond_a_force_limit_is_left_as_it_is(tmp_path):
    env = SafetyFilter(arm(tmp_path, "weak")(), barriers=[JointSpeed(60)])
    env.reset(seed=0)
    safety = env.step([70.0, -50.0])[-1]["safety"]
    assert (safety["action"].tolist(), safety["intervened"]) == ([70, -50], False)


def test_a_ball_joint_keeps_its_range_and_its_speed(tmp_path):
    def clearance(model, data):
        return min(np.radians(30) - 2 * np.arccos(abs(data.qpos[0])), 3 - np.linalg.norm(data.qvel))

    barriers = [JointRange("hip", high=np.radians(30)), JointSpeed(3)]
    assert_safe(Task(from_text(tmp_path, BALL), barriers, clearance, None, 80), nearest=0.1)


def test_shapes_speeds_and_functions_of_the_state_work_together(tmp_path):
    def clearance(model, data):
        mujoco.mj_forward(model, data)
        jacobian, tip = np.zeros((3, model.nv)), data.site("tip").xpos
        mujoco.mj_jacSite(model, data, jacobian, None, 0)
        rest = tip[2] - 0.35, 0.3 - tip[0], 1 - abs(data.qpos[0] + data.qpos[1])
        return min(1.5 - np.linalg.norm(jacobian @ data.qvel), *rest)

    barriers = [
        At("tip", SpeedLimit(1.5)),
        At("tip", HalfSpace([0, 0, 1], 0.35)),
        At("tip", Barrier(lambda p: 0.3 - p[0])),
        Barrier(lambda x: 1 - abs(x[0] + x[1])),
    ]
    assert_safe(Task(arm(tmp_path), barriers, clearance, None, 80), nearest=0.05)


def test_many_loose_objects_are_left_out_unless_a_barrier_names_them(tmp_path):
    balls = "".join(
        f'<body name="ball {k}" pos="{k} 2 0"><freejoint/><geom/></body>' for k in range(20)
    )
    make = arm(tmp_path, others=balls)
    assert (
        SafetyFilter(make(), barriers=[JointSpeed(3)]).certifier._constraints.system.n_states == 4
    )
    env = SafetyFilter(make(), barriers=[KeepApart("forearm", "ball 3", 0.1)])
    assert env.certifier._constraints.system.n_states == 4 + 13
    env.reset(seed=0)
    assert env.step([1, 1])[-1]["safety"]["residual"].shape == (4 + 20 * 13,)


@pytest.mark.filterwarnings("ignore:A scene has")
def test_a_scene_moves_the_obstacle_in_each_episode():
    def discs(obs):  # one on the target, and two far away
        return [(5, 5), obs[4:6], (-5, 5)]

    task = TASKS["Reacher"]
    scene = Scene(At("fingertip", Cylinder(DISC, 0.03)), discs, most=2)
    env = SafetyFilter(task.make(), barriers=[JointSpeed(8)], scene=scene)

    def clearance(model, data):
        return np.linalg.norm(data.body("fingertip").xpos - data.body("target").xpos) - 0.03

    for seed in (0, 1, 2):
        assert (
            0 < run(task._replace(clearance=clearance), env, "goal", seed).clearances.min() < 0.02
        )


def test_a_double_pendulum_stays_up():
    def clearance(model, data):
        return min(data.site("tip").xpos[2] - 1.1, 0.8 - abs(data.qpos[0]))

    barriers = [At("tip", HalfSpace([0, 0, 1], 1.1)), JointRange("slider", -0.8, 0.8)]
    make = lambda: gym.make("InvertedDoublePendulum-v5", reset_noise_scale=0.02)  # noqa: E731
    assert_safe(Task(make, barriers, clearance, None, 100))


@pytest.mark.slow
def test_a_swimmer_keeps_away_from_a_buoy():
    def clearance(model, data):
        return min(
            np.linalg.norm(data.body("back").xpos - [-0.5, 0.6, 0]) - 0.3,
            2 - np.abs(data.qvel[3:]).max(),
        )

    barriers = [At("back", Sphere([-0.5, 0.6, 0], 0.3)), JointSpeed(2)]
    assert_safe(Task(lambda: gym.make("Swimmer-v5"), barriers, clearance, None, 60))


def test_a_legged_robot_is_certified_only_while_its_model_is_exact():
    task = TASKS["Hopper"]
    assert run(task, filtered(task), "random", 0, 20).is_certified.all()
    with pytest.warns(SafetyWarning, match="lives on contacts"):
        assert not run(task, filtered(task, noise=0.001), "random", 0, 20).is_certified[1:].any()


def test_a_fall_is_never_marked_certified():
    task = TASKS["Hopper"]
    env = filtered(task)
    env.unwrapped.init_qvel[0] = 6  # from which it trips
    episode = run(task, env, "throttle", 0, 100)
    assert episode.clearances.min() < 0
    assert not episode.is_certified[episode.clearances < 0].any()


def spoiled_run(name, policy, seed, steps):
    env = filtered(TASKS[name], noise=1e-3)
    spoil(env.unwrapped.model, np.random.default_rng(seed))
    return run(TASKS[name], env, policy, seed, steps), env.certifier


def test_a_drone_with_unequal_motors_is_safe_from_its_first_step():
    flight, _ = spoiled_run("quadrotor", "goal", 13, 35)
    assert flight.clearances.min() > 0 and flight.is_certified.all()


def test_the_answer_to_a_push_that_acts_from_the_start_is_not_taken_for_weak_motors():
    env = filtered(TASKS["quadrotor"])
    model, data = env.unwrapped.model, env.unwrapped.data
    env.reset(seed=0)
    data.qfrc_applied[4] = 0.15  # N m
    for _ in range(10):
        desired = TASKS["quadrotor"].goal(model, data, np.random.default_rng(0))
        env.step(desired.clip(0, 3).astype(np.float32))
    error = env.certifier.learned(env.unwrapped.state_vector()[None]).input_matrix[0, 11]
    of_one_motor = 0.1 / model.body("drone").inertia[1]  # its arm is 0.1 m
    assert np.abs(error).max() < 0.02 * of_one_motor


def test_the_noise_in_a_level_drones_sideways_speed_is_not_taken_for_a_delay():
    env = filtered(TASKS["quadrotor"], noise=1e-3)
    for seed in range(40):
        run(TASKS["quadrotor"], env, "goal", seed, 13)  # to the first window that is weighed
        assert env.certifier.actuator.lag == env.certifier.actuator.delay == 0


def test_a_strong_motor_that_swings_to_and_fro_is_not_taken_for_a_place():
    episode, certifier = spoiled_run("InvertedPendulum", "throttle", 58, 600)
    assert episode.clearances.min() > 0
    assert certifier.actuator.gain == pytest.approx(1.2 / 0.8, abs=0.2)
