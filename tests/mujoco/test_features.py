"""Each part and option of a model file is used, or is named. MuJoCo's failures stay inside."""

import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from sliders import GHOST, Slider, assert_stops_short, guarded, ram, room, wall

from safegym_cbf import Certifier, Cuboid, HalfSpace, SafeGymError, SafetyWarning
from safegym_cbf.mujoco import At, JointRange, JointSpeed, KeepApart, MujocoModel, library
from safegym_cbf.mujoco.fingerprint import Fingerprint

pytestmark = pytest.mark.filterwarnings("error::safegym_cbf.SafetyWarning")
IS_NEW = hasattr(mujoco.mjtIntegrator, "mjINT_DISCRETE")


def flagged(flag, **parts):
    return room(**parts).replace('"0 0 0" />', f'"0 0 0"><flag {flag}/></option>')


def general(settings):
    return "".join(f'<general joint="{j}" ctrlrange="-5 5" {settings}/>' for j in "xy")


FEATURES = {
    "delay": room(motor='delay=".04" nsample="20"'),
    "delay between steps": room(motor='delay=".05" nsample="20"'),
    "delay off the grid": room(motor='delay=".12" nsample="20"'),
    "short history": room(motor='delay=".2" nsample="2"'),
    "implicit": room(option='integrator="implicit"', joint='damping="2"'),
    "no damper": flagged('damper="disable"', joint='damping="20"'),
    "actuator's damping": room(motor='damping="3" armature="1"'),
    "fast activation": room(actuators=general('dyntype="filterexact" dynprm=".002"')),
    "sleep": flagged('sleep="enable"'),
    "fluid": room(option='density="100" viscosity="1"'),
    "small arena": room(head='<size memory="20K"/>'),
} | ({"discrete": room(option='integrator="discrete"', joint='damping="1"')} if IS_NEW else {})


@pytest.mark.parametrize("name", FEATURES)
def test_an_exact_model_stops_short_of_the_wall(name):
    assert_stops_short(guarded(Slider(FEATURES[name])), 0.15, seed=0)


def test_a_models_delay_is_known_from_the_first_step():
    assert guarded(Slider(FEATURES["delay off the grid"])).certifier.actuator.delay == 0.12


@pytest.mark.parametrize(
    ("xml", "message"),
    [
        (room(actuators=general('gaintype="user"')), 'gaintype="user"'),
        (room(motor='nsample="9"').replace('"9"', '"9" delay=".04"', 1), "delays that differ"),
        (
            room(wall() + '<flexcomp name="f" type="grid" count="2 1 1" spacing=".1 .1 .1" dim="1" '
                 'pos="0 9 0" radius=".01"><edge equality="true"/></flexcomp>'),
            "a flex",
        ),
    ],
)  # fmt: skip
def test_what_plans_leave_out_is_named_when_the_filter_is_built(xml, message):
    with pytest.warns(SafetyWarning, match=message):
        guarded(Slider(xml))


def test_a_motor_with_no_range_acts():
    with pytest.warns(SafetyWarning, match=r"\[0, 1\] have no ctrlrange"):
        env = guarded(Slider(room().replace('ctrlrange="-5 5"', "")))
    assert_stops_short(env, 0.1, seed=0)
    with pytest.warns(SafetyWarning, match="has no range.*ctrlrange"):
        Certifier(MujocoModel(env.unwrapped.model), env.certifier.barriers, env.action_space, 0.02)


def test_the_world_has_its_static_bodies_but_no_markers():
    marker = f'<body mocap="true" pos=".3 0 0"><geom size=".05" {GHOST}/></body>'
    shelf = f'<body pos=".5 0 0"><body pos=".3 0 0">{wall(0, "wall shelf")}</body></body>'
    assert_stops_short(guarded(Slider(room(wall(3) + marker + shelf)), "world"), seed=0)


def test_the_world_leaves_out_the_base_that_a_link_is_mounted_on():
    xml = room().replace(
        '<body name="bot">', f'<body><geom name="base" size=".2" {GHOST}/><body name="bot">'
    )
    with pytest.warns(SafetyWarning, match="leaves out base and ball: one is the base"):
        env = guarded(Slider(xml.replace("</body>", "</body></body>")), "world")
    assert_stops_short(env, seed=0)


@pytest.mark.parametrize(
    "tie", ['<joint joint1="z" joint2="x"/>', '<connect body1="cart" body2="bot" anchor="0 0 0"/>']
)
def test_a_joint_that_is_driven_through_an_equality_keeps_its_range(tie):
    cart = '<body name="cart" pos="0 0 1"><joint name="z" type="slide" axis="1 0 0" '
    cart += 'range="-.3 .3"/>'
    plant = Slider(
        room(f'{wall()}{cart}<geom size=".05"/></body>', tail=f"<equality>{tie}</equality>")
    )
    env = guarded(plant, barriers=[JointRange(), JointSpeed([9, 9])])
    assert ram(env, 80, (5, 0), seed=0)[1] == {"certified"}
    assert 0.2 < plant.data.joint("z").qpos < 0.3


URDF = """<robot name="lever"><link name="base"/>
  <link name="bar"><inertial><mass value="1"/>
    <inertia ixx=".1" iyy=".1" izz=".1" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <link name="flange"><collision><geometry><sphere radius=".1"/></geometry></collision></link>
  <link name="tool0"/>
  <link name="post"><collision><geometry><sphere radius=".1"/></geometry></collision></link>
  <joint name="pivot" type="revolute"><parent link="base"/><child link="bar"/><axis xyz="0 0 1"/>
    <limit lower="-1.57" upper="1.57" effort="2" velocity="9"/></joint>
  <joint name="a" type="fixed"><parent link="bar"/><child link="flange"/>
    <origin xyz="1 0 0" rpy="0 0 1.5707963268"/></joint>
  <joint name="b" type="fixed"><parent link="flange"/><child link="tool0"/>
    <origin xyz=".25 0 0"/></joint>
  <joint name="c" type="fixed"><parent link="base"/><child link="post"/>
    <origin xyz="1 2 0"/></joint>
</robot>"""


@pytest.fixture
def lever(tmp_path):
    (tmp_path / "lever.urdf").write_text(URDF)
    system, space = MujocoModel(tmp_path / "lever.urdf"), gym.spaces.Box(-2, 2, (1,))
    return lambda *barriers: Certifier(system, barriers, space, 0.02)


def test_a_urdfs_links_on_fixed_joints_are_found(lever):
    certifier = lever(At("tool0", HalfSpace([0, -1, 0], -1)), KeepApart("flange", "post"))
    assert list(certifier.clearances([0, 0]).values()) == pytest.approx([0.75, 1.8])


def test_limits_in_degrees_are_warned_of(lever):
    lever(JointRange("pivot", -3.2, 3.2))
    with pytest.warns(SafetyWarning, match=r"stops at \[-1.57, 1.57\]. Angles are in radians"):
        lever(JointRange("pivot", -45, 45))
    with pytest.warns(SafetyWarning, match="in metres"):
        guarded(Slider(room(joint='range="-1 1"')), barriers=[JointRange("x", -450, 450)])
    with pytest.warns(SafetyWarning, match="in radians"):
        Cuboid([0, 0], [1, 1], angle=45)


def test_a_full_arena_in_a_rollout_leaves_the_process_alive(tmp_path):
    program = """
import warnings, mujoco, numpy as np
from sliders import Slider, guarded, room, wall
from safegym_cbf.mujoco import MujocoModel, model
model._LEAST_ARENA = 0
boxes = "".join(f'<geom type="box" size=".1 .3 .3" pos="{.5 + k / 1e4} 0 0"/>' for k in range(300))
cramped = mujoco.MjModel.from_xml_string(room(wall(2) + boxes, head='<size memory="120K"/>'))
env = guarded(Slider(room(wall(2) + boxes)), system=MujocoModel(cramped, 0.02))
env.reset(seed=0)
with warnings.catch_warnings(record=True) as caught:
    actions = np.array([env.step([5, 0])[-1]["safety"]["action"] for _ in range(60)])
assert np.isfinite(actions).all() and actions[:17, 0].min() < 0  # before it meets the boxes
print([str(each.message) for each in caught])
"""
    path = {"PYTHONPATH": str(Path(__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=os.environ | path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "failed in a trial step" in done.stdout
    assert not list(tmp_path.iterdir())


def test_a_state_at_which_mujoco_gives_up_is_not_certified(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    env = guarded(gym.make("Reacher-v5"), barriers=[JointRange("joint1", -2, 2)])
    certifier, wild = env.certifier, np.array([0, 1, 0, 0, 1e4, 1e4, 0, 0])
    with pytest.warns(SafetyWarning, match="No plan"):
        assert certifier.certify(wild, [0, 0]).status == "infeasible"
    for _ in range(17):
        certifier.observe(wild, [0, 0], wild)
    certifier.forget()
    assert certifier.certify(np.zeros(8), [0.1, 0]).status == "certified"
    assert (list(tmp_path.iterdir()), capfd.readouterr()) == ([], ("", ""))


def test_an_old_mujoco_is_told_which_version_is_needed(monkeypatch):
    monkeypatch.setattr(library, "c_address", lambda name: name != "mj_makeM")
    monkeypatch.setattr(mujoco, "mj_versionString", lambda: "3.3.0")
    with pytest.raises(
        SafeGymError, match=r'MuJoCo 3.12 or later, and this is 3.3.0.*"mujoco>=3.12"'
    ):
        library.library.__wrapped__()


def test_a_fingerprint_allows_for_a_tie_and_knows_the_released_one():
    low, high, other = (
        mujoco.MjModel.from_xml_string(room().replace('mass="1"', f'mass="{mass!r}"'))
        for mass in (1.2345 * (1 - 1e-15), 1.2345 * (1 + 1e-15), 1.236)
    )
    assert str(Fingerprint(low)) != str(Fingerprint(high))
    assert str(Fingerprint(low)) in Fingerprint(high)
    assert str(Fingerprint(other)) not in Fingerprint(high)
    assert "e456abfbc87d64d6" in Fingerprint(gym.make("Reacher-v5").unwrapped.model)
