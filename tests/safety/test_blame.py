"""Which barrier blocked a desired action, and each one's clearance."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from plants import box

from safegym_cbf import (
    Barrier,
    Certifier,
    Cylinder,
    DoubleIntegrator,
    HalfSpace,
    InvalidInputError,
    Scene,
    SpeedLimit,
    VectorSafetyFilter,
)

pytestmark = pytest.mark.filterwarnings("ignore::safegym_cbf.SafetyWarning")


def certifier(**options):
    barriers = [HalfSpace([0, 1], -1, name="floor"), Barrier(lambda x: 1 - x[1]), SpeedLimit(2)]
    made = Certifier(
        DoubleIntegrator(2),
        barriers,
        box(10, 2),
        0.01,
        scene=Scene(Cylinder((0, 0), 0.5), most=2),
        **options,
    )
    made.set_scene(np.zeros(4), [[5, 0]])
    return made


@pytest.mark.parametrize("options", [{}, {"method": "hocbf"}, {"lookahead": True}])
@pytest.mark.parametrize(
    ("x", "desired", "label"),
    [
        ([0, 0, 0, 0], [0.1, 0], ""),
        ([0, -0.97, 0, -0.3], [0, -10], "floor"),
        ([0, 0.97, 0, 0.3], [0, 10], "barriers[1]"),
        ([-9, 0, 1.95, 0], [10, 0], "SpeedLimit(limit=2.0)"),
        ([4.47, 0, 0.3, 0], [10, 0], "scene"),
    ],
)
def test_the_barrier_that_blocked_is_named(options, x, desired, label):
    assert certifier(**options).certify(x, desired).barrier == label


def test_a_desired_action_that_was_only_clipped_blames_no_barrier():
    certificate = Certifier(DoubleIntegrator(1), [HalfSpace([1], -99)], box(1, 1), 0.01).certify(
        [0, 0], [5]
    )
    assert (certificate.intervened, certificate.barrier) == (True, "")


def test_clearances_follow_the_parameters_and_the_scene():
    made = certifier()
    made.set_parameters("floor", offset=-3)
    assert list(made.clearances([1, 0.5, 1, 0]).values()) == pytest.approx([3.5, 0.5, 3, 16])
    made.set_scene(np.zeros(4), [])
    assert made.clearances(np.zeros(4))["scene"] == np.inf


def test_a_batch_has_a_label_for_each_row():
    envs = VectorSafetyFilter(gym.make_vec("CircleObstacle-Nominal-v0", 2))
    envs.reset(seed=0)
    labels = envs.step(np.array([[-15.0, 0, 0], [0, 0, 0]]))[-1]["safety"]["barrier"]
    assert labels.tolist() == [envs.certifier.labels[0], ""]
    assert np.from_dlpack(labels).tolist() == [0, -1]


def test_loading_later_is_as_loading_at_first(tmp_path):
    taught = certifier()
    states = np.random.default_rng(0).normal(0, 0.01, (200, 4))
    for x, x_next in itertools.pairwise(states):
        taught.observe(x, [0, 0], x_next)
    taught.save(tmp_path / "model")
    later, early = certifier(), certifier(model=tmp_path / "model")
    with pytest.raises(InvalidInputError, match="no model file"):
        later.load(tmp_path / "none")
    later.load(tmp_path / "model")
    ours, theirs, fresh = (
        each.certify([0, 0.9, 0, 0], [0, 9]) for each in (later, early, certifier())
    )
    assert ours.margin == theirs.margin != fresh.margin
