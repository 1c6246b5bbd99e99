"""Keeping many geoms apart: which are used, which are skipped, and self-collision."""

import itertools
import warnings

import mujoco
import numpy as np
import pytest
from arms import LINKS, ROUGH, Arm, desk_arm, desk_text, guarded, policy
from gymnasium.spaces import Box

from safegym_cbf import Certifier, InvalidInputError, SafetyFilter
from safegym_cbf.mujoco import JointRange, JointSpeed, KeepApart, MujocoModel, NoSelfCollision
from safegym_cbf.mujoco.self_collision import colliding_pairs

KINDS = ("sphere", "capsule", "ellipsoid", "cylinder", "box", "mesh")


def cluttered(seed):
    """Geoms of every kind and size, on the arm's links and all round it."""
    spec, rng = mujoco.MjSpec.from_string(desk_text()), np.random.default_rng(seed)
    clutter = spec.worldbody.add_body(name="clutter")
    for k, body in enumerate([clutter] * 24 + [spec.body(name) for name in LINKS] * 4):
        kind, size = KINDS[rng.integers(6)], rng.uniform(0.005, 0.08 if k < 24 else 0.03, 3)
        place = rng.uniform(-1, 1, 3) * (0.5 if k < 24 else 0.04)
        geom = body.add_geom(size=size, pos=place, quat=rng.normal(size=4), conaffinity=0)
        geom.type = getattr(mujoco.mjtGeom, f"mjGEOM_{kind.upper()}")
        if kind == "mesh":  # well off its own origin
            corners = size * rng.normal(size=(12, 3)) + 2 * size
            geom.meshname = spec.add_mesh(name=str(k), uservert=corners.ravel()).name
    return spec.compile()


def certifier_of(model, barriers):
    return Certifier(MujocoModel(model, 0.02), barriers, Box(-9, 9, (model.nu,), float), 0.02)


def geoms_of(model, *names):
    return np.flatnonzero(np.isin(model.geom_bodyid, [model.body(name).id for name in names]))


def least_distance(model, data, pairs):
    mujoco.mj_kinematics(model, data)
    return min(mujoco.mj_geomDistance(model, data, *pair, 9, None) for pair in pairs)


@pytest.mark.filterwarnings("ignore:No plan within")
@pytest.mark.parametrize("seed", range(3))
def test_a_skipped_pair_is_never_the_nearest(seed):
    model, rng = cluttered(seed), np.random.default_rng(seed)
    certifier, data = certifier_of(model, [KeepApart(LINKS, "clutter")]), mujoco.MjData(model)
    pairs = list(itertools.product(geoms_of(model, *LINKS), geoms_of(model, "clutter")))
    assert len(pairs) > 400
    found = []
    for data.qpos in rng.uniform(*model.jnt_range.T, (150, 6)):
        found.append(least_distance(model, data, pairs))
        (shown,) = certifier.clearances(data.qpos).values()
        reported = certifier.certify(data.qpos, data.qpos).h
        assert [shown, reported] == pytest.approx([found[-1]] * 2, abs=1e-5)
    assert min(found) < 0 < 0.1 < max(found)


@pytest.mark.parametrize("is_solid", [True, False])
def test_a_body_is_its_solid_geoms_if_it_has_any(is_solid):
    shell = '<geom type="sphere" size=".1" pos="0 0 .1" mass="0" contype="0"/>'
    link = '<geom fromto="0 0 0 0 0 0.2"/>'
    model = desk_arm("plain", (link, link.replace("/>", f' contype="{is_solid:d}"/>') + shell))
    data, own = mujoco.MjData(model), geoms_of(model, "forearm")
    (shown,) = certifier_of(model, [KeepApart("forearm", "post")]).clearances(data.qpos).values()
    expected = least_distance(model, data, [(own[0 if is_solid else 1], model.geom("post").id)])
    assert shown == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("shape", "names", "is_warned_of"),
    [
        ('type="sphere" size=".1"', "forearm", True),
        ('type="sphere" size=".1"', ["forearm", "bubble"], False),
        ('fromto="0 0 0 0 0 0.2"', "forearm", False),  # the solid geom's twin
        ('type="sphere" size=".002" pos="0 0 .1"', "forearm", False),  # inside it
        ('type="sphere" size=".002" pos=".1 0 .1"', "forearm", True),
    ],
)
def test_a_hollow_shape_that_is_left_out_is_warned_of(shape, names, is_warned_of):
    link = '<geom fromto="0 0 0 0 0 0.2"/>'
    bubble = f'<geom name="bubble" {shape} mass="0" contype="0"/>'
    model = desk_arm("plain", (link, link.replace("/>", ' contype="1"/>') + bubble))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        certifier_of(model, [KeepApart(names, "post")])
    assert any("leaves out bubble" in str(each.message) for each in caught) == is_warned_of


def test_self_collision_leaves_out_the_pairs_that_always_or_never_touch():
    model = desk_arm()
    names = [model.body(body).name for body in model.geom_bodyid]
    pairs = {(names[a], names[b]) for a, b in colliding_pairs(model, 0.0)}
    assert {("base", "hand"), ("turret", "jaw"), ("upper_arm", "hand")} <= pairs
    assert not {("upper_arm", "forearm"), ("hand", "jaw"), ("forearm", "hand")} & pairs
    assert not any("world" in pair for pair in pairs)


TORQUES = (
    (
        '<position kp="150" kv="6" forcerange="-15 15" inheritrange="1"/>',
        '<motor ctrlrange="-4 4"/>',
    ),
    ("<position ", "<motor "),
    (' ctrl="0 0.3 1.3 0.6 0 0"', ""),
    ('timestep="0.004"', 'timestep="0.004" gravity="0 0 0"'),
)


@pytest.mark.filterwarnings("ignore:No plan within")
@pytest.mark.parametrize("has_servos", [True, False])
def test_one_line_keeps_an_arm_off_itself(has_servos):
    arm = Arm(desk_arm(), ROUGH) if has_servos else Arm(desk_arm("plain", *TORQUES))
    model, limits = arm.model, [JointRange(), JointSpeed(3), NoSelfCollision(0.005)]
    base, hand = geoms_of(model, "base", "turret", "upper_arm"), geoms_of(model, "hand", "jaw")
    folded = np.array([0, 0.3, 2.55, 1.7, 0, 0]) * (1 if has_servos else 0.5)

    def gaps(env, desired):
        env.reset(seed=0)
        for step in range(100):
            env.step(desired(step))
            yield least_distance(model, arm.data, itertools.product(base, hand))

    env = guarded(arm, limits) if has_servos else SafetyFilter(arm, barriers=limits)
    assert min(gaps(arm, lambda step: folded)) < 0
    assert 0.005 < min(gaps(env, lambda step: folded)) < 0.04
    assert min(gaps(env, policy(arm, "wander", 3))) > 0.005


def test_a_robot_that_cannot_hit_itself_is_told_so():
    model = mujoco.MjModel.from_xml_string(
        '<mujoco><worldbody><body><joint name="j"/><geom size=".1" pos="1 0 0"/></body></worldbody>'
        '<actuator><position joint="j" kp="9" kv="1"/></actuator></mujoco>'
    )
    with pytest.raises(InvalidInputError, match="No two links"):
        certifier_of(model, [NoSelfCollision()])
