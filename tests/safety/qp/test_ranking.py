"""What is given up when the barriers cannot all be kept."""

import numpy as np
import pytest
from plants import box, coast, loop

from safegym_cbf import Certifier, DoubleIntegrator, Fence, HalfSpace, SpeedLimit

pytestmark = pytest.mark.filterwarnings("ignore::safegym_cbf.SafetyWarning")
FILTERS = [{}, {"method": "hocbf"}, {"lookahead": True}]


def come_home(options, priority=0, noise=0.0, start=(3, -1.8), steps=900):
    barriers = [Fence([-1, -1], [1, 1], priority=priority), SpeedLimit(0.5)]
    certifier = Certifier(DoubleIntegrator(2), barriers, box(10, 2), 0.01, **options)
    rng = np.random.default_rng(0)

    def step(x, u):
        return coast(x, u + rng.normal(0, noise, 2))

    states, _ = loop(certifier, np.r_[start, 0.0, 0.0], lambda x: [3, 0], steps, step)
    assert np.abs(states[-1, :2]).max() < 1.01
    return np.hypot(*states[:, 2:].T).max()


@pytest.mark.parametrize("options", FILTERS)
def test_a_barrier_that_holds_is_not_given_up_for_a_broken_one(options):
    assert 0.35 < come_home(options) < 0.5001


def test_a_plan_keeps_a_curved_barrier_on_a_long_way_home():
    assert come_home({"lookahead": True}, start=(-6, -3), steps=1700) < 0.5001


def test_grazing_a_barrier_does_not_cost_it_its_rank():
    assert 0.5 < come_home({"method": "hocbf"}, noise=0.3) < 0.6


@pytest.mark.parametrize("options", FILTERS)
def test_a_priority_overrides_that(options):
    assert come_home(options, priority=1) > 1


@pytest.mark.parametrize("options", FILTERS)
@pytest.mark.parametrize("side", [-1, 1])
def test_of_two_closing_walls_the_higher_is_kept(side, options):
    walls = [HalfSpace([way], -1, priority=int(way == side)) for way in (-1, 1)]
    certifier = Certifier(DoubleIntegrator(1), walls, box(10, 1), 0.01, **options)
    x, lowest = np.zeros(2), np.inf
    for count in range(400):
        offset = min(count / 200 - 1, 0.5)
        for wall in walls:
            certifier.set_parameters(wall, offset=offset)
        action = certifier.certify(x, [0]).action
        x, before = coast(x, action), x
        certifier.observe(before, action, x)
        lowest = min(lowest, side * x[0] - offset)
    assert lowest > -0.01
