"""What barriers measure, and what is switched on, is the simulator's as it is now."""

import copy
import pickle
import warnings
from functools import partial

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from sliders import GHOST, Slider, assert_stops_short, guarded, ram, room, wall

from safegym_cbf import (
    Barrier,
    DoubleIntegrator,
    HalfSpace,
    InvalidInputError,
    SafetyFilter,
    SafetyWarning,
    VectorSafetyFilter,
)
from safegym_cbf.mujoco import At, JointRange, KeepApart, MujocoModel

pytestmark = pytest.mark.filterwarnings("error::safegym_cbf.SafetyWarning")
ON_BODY = f'<body name="shelf" pos="1 0 0">{wall(0)}</body>'
ON_MOCAP = f'<body name="shelf" mocap="true" pos="1 0 0">{wall(0)}</body>'


def setter(holder, kind, field, value):
    def change(env):
        if env.episodes:
            owner = getattr(env, holder)
            array = (
                getattr(getattr(owner, kind)(NAMES[kind]), field) if kind else getattr(owner, field)
            )
            array[:] = value

    return change


NAMES = {"geom": "wall", "body": "shelf"}
CHANGES = {
    "place": (room(), setter("model", "geom", "pos", [0.6, 0, 0])),
    "further": (room(), setter("model", "geom", "pos", [1.4, 0, 0])),
    "from afar": (room(wall(2000)), setter("model", "geom", "pos", [0.6, 0, 0])),
    "size": (room(), setter("model", "geom", "size", [0.5, 3, 1])),
    "body": (room(ON_BODY), setter("model", "body", "pos", [0.6, 0, 0])),
    "mocap": (room(ON_MOCAP), setter("data", "", "mocap_pos", [0.6, 0, 0])),
    "built anew": (room(), lambda env: env.build(room(wall(1 - 0.4 * env.episodes)))),
    "other parts": (room(), lambda env: env.build(room(wall(9, "b") * env.episodes + wall(0.6)))),
    "another joint": (
        room(),
        lambda env: env.build(
            room(
                '<body pos="0 9 0"><freejoint/><geom size=".1"/></body>' * env.episodes + wall(0.6)
            )
        ),
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_wall_that_reset_changes_is_followed(name):
    env = guarded(Slider(*CHANGES[name]))
    ram(env, 5, seed=0)
    assert_stops_short(env)
    assert env.step([0, 0])[-1]["safety"]["h"] == pytest.approx(env.unwrapped.gap(), abs=1e-3)


def test_a_floor_that_tilts_is_no_longer_left_out():
    def tilt(env):
        if env.episodes:
            env.model.geom_sameframe[:] = 0
            mujoco.mju_euler2Quat(env.model.geom("wall floor").quat, [0, -0.2, 0], "xyz")

    level = f'<geom name="wall floor" type="plane" size="9 9 1" pos="0 0 -.2" {GHOST}/>'
    env = guarded(Slider(room(wall(3) + level), tilt), "world")
    ram(env, 5, seed=0)
    assert_stops_short(env)
    assert env.unwrapped.data.qpos[0] < 0.6


def test_a_new_range_is_followed_and_parameters_and_learning_stay():
    def narrow(env):
        env.model.joint("x").range[1] = 1 - 0.5 * env.episodes

    plant = Slider(room(joint='range="-1 1"'), narrow)
    env = guarded(plant, barriers=[JointRange(), At("bot", HalfSpace([0, -1, 0], -9))])
    certifier = env.certifier
    plant.model.actuator_gear[:] *= 0.7
    certifier.set_parameters(1, offset=-0.2)
    ram(env, 60, (5, 5), seed=0)
    env.reset()
    assert env.step([1, 0])[-1]["safety"]["residual"][2] == pytest.approx(-0.3, abs=0.08)
    for _ in range(100):
        env.step([5, 5])
    assert env.certifier is certifier
    assert plant.data.qpos == pytest.approx([0.47, 0.17], abs=0.03)


@pytest.mark.parametrize("switch", ["equality", "contact"])
def test_what_is_switched_on_is_in_the_next_steps_prediction(switch):
    def turn_on(env):
        env.data.eq_active[:] = switch == "equality"
        env.model.opt.disableflags = 0

    tie = '<equality><joint joint1="y" joint2="x" active="false"/></equality>'
    xml = room(wall() + wall(0.22, "stop", ""), tail=tie).replace(
        '"0 0 0" />', '"0 0 0"><flag contact="disable"/></option>'
    )
    env = guarded(Slider(xml, turn_on))
    env.reset(seed=0)
    residuals = [env.step([1, 0])[-1]["safety"]["residual"] for _ in range(40)]
    assert env.unwrapped.data.qpos[0] < 0.03
    assert np.abs(residuals).max() < 0.02


def test_masses_stay_model_error_and_a_given_system_stays_as_given():
    def change(env):
        env.model.body_mass[:] *= 2
        env.model.geom("wall").pos[0] = 0.6

    plant = Slider(on_reset=change)
    followed, given = guarded(plant), guarded(plant, system=MujocoModel(plant.model))
    for env, h in ((followed, 0.4), (given, 0.8)):
        env.reset(seed=0)
        assert env.step([0, 0])[-1]["safety"]["h"] == pytest.approx(h)
        assert env.certifier.system.model.body("bot").mass == 1
    plant = Slider(room(ON_MOCAP))
    with pytest.raises(InvalidInputError, match=r"mocap body.*Leave system= out"):
        guarded(plant, system=MujocoModel(plant.model))


@pytest.mark.parametrize("every", [1, 3])
def test_a_mocap_wall_that_closes_in_is_anticipated(every):
    def approach(env):
        is_due = round(env.data.time / env.dt) % every == 0
        env.data.mocap_pos[0, 0] -= 0.8 * env.dt * every * is_due

    env = guarded(Slider(room(ON_MOCAP), on_step=approach))
    with warnings.catch_warnings(action="ignore"):  # no plan yet, when the motion is first seen
        assert 0 < ram(env, 150)[0] < 0.1 * every
    assert env.unwrapped.data.qpos[0] < -1.5


def place_wall(x, env):
    env.model.geom("wall").pos[0] = x


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_each_member_of_a_vector_has_its_own_world(kind):
    makers = [
        Slider,
        partial(Slider, room(wall(0.6))),
        partial(Slider, on_reset=partial(place_wall, 1.3)),
        partial(Slider, room(wall() + wall(0.5, "wall too"))),
    ]
    limited = [lambda make=make: gym.wrappers.TimeLimit(make(), 90) for make in makers]
    envs = VectorSafetyFilter(kind(limited), barriers=[KeepApart("bot", "world", name="walls")])
    envs.reset(seed=0)
    infos = [envs.step(np.tile([5.0, 0], (4, 1)))[-1] for _ in range(170)]
    gaps = np.array([info["gap"] for info in infos])
    assert (gaps.min(axis=0) > 0).all()
    assert (gaps[-1] < 0.05).all()
    assert infos[-1]["safety"]["h"] == pytest.approx(gaps[-2])
    assert infos[-1]["safety"]["barrier"].tolist() == ["walls"] * 4
    envs.close()


@pytest.mark.parametrize("options", [{}, {"state": lambda obs: obs}])
def test_a_state_that_is_set_after_reset_is_the_one_certified(options):
    env = guarded(Slider(), **options)
    env.reset(seed=0)
    env.unwrapped.data.qpos[0] = 0.685
    assert env.step([0, 0])[-1]["safety"]["h"] == pytest.approx(0.115)
    envs = VectorSafetyFilter(
        gym.vector.SyncVectorEnv([Slider] * 2), barriers=env.certifier.barriers, **options
    )
    envs.reset(seed=0)
    envs.unwrapped.envs[1].data.qpos[0] = 0.685
    assert envs.step(np.zeros((2, 2)))[-1]["safety"]["h"] == pytest.approx([0.8, 0.115])


def test_a_state_that_is_set_behind_equations_is_warned_of():
    env = SafetyFilter(Slider(), DoubleIntegrator(2), [Barrier(lambda x: 0.8 - x[0])])
    ram(env, 3, seed=0)
    env.unwrapped.data.qpos[0] = 0.5
    with pytest.warns(SafetyWarning, match="state was set after the last observation"):
        env.step([0, 0])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_follows_its_own_simulator(duplicate):
    env = guarded(Slider())
    ram(env, 3, (0, 0), seed=0)
    twin = duplicate(env)
    place_wall(0.6, twin.unwrapped)
    assert [each.step([0, 0])[-1]["safety"]["h"] for each in (twin, env)] == pytest.approx(
        [0.4, 0.8]
    )


def test_a_model_file_serves_the_same_robot_in_another_room(tmp_path):
    env = guarded(Slider(room(ON_BODY)), "world")
    ram(env, 30, seed=0)
    env.certifier.save(tmp_path / "model")
    other = room(ON_BODY.replace("1 0 0", "2 0 0") + wall(-1, "wall behind"))
    assert_stops_short(guarded(Slider(other), "world", model=tmp_path / "model"))


def test_a_frozen_model_outlasts_a_new_derivation(tmp_path):
    guarded(Slider()).certifier.save(tmp_path / "model")
    env = guarded(Slider(*CHANGES["other parts"]), model=tmp_path / "model", frozen=True)
    ram(env, 5, seed=0)
    assert_stops_short(env)
    assert env.certifier.training_seconds == 0


def test_a_world_that_lacks_a_barriers_part_is_refused_every_time():
    plant = Slider()
    env = guarded(plant)
    ram(env, 1, seed=0)
    plant.build(room(wall(0.5, "wall 2")))
    for attempt in (lambda: env.step([5, 0]), env.reset, env.reset):
        with pytest.raises(InvalidInputError, match="called 'wall'"):
            attempt()
    assert plant.data.time == 0
