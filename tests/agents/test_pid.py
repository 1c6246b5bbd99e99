import gymnasium as gym
import numpy as np
import pytest
from plants import drive

from safegym_cbf import PIDTracker, SafetyFilter


def hovering(**settings):
    return gym.make("CircleObstacle-Nominal-v0", reference=lambda t: [4, 0, 1], **settings)


def test_feed_forward_tracks_the_circle_exactly():
    env = gym.make("CircleObstacle-Nominal-v0")
    end = drive(env, PIDTracker(env, ki=0), 1000)[-1]["state"]
    assert end[:3] == pytest.approx([2 * np.cos(5), 2 * np.sin(5), 1], abs=1e-3)


@pytest.mark.parametrize(("ki", "offset"), [(0, 0.75), (1, 0)])
def test_the_integral_removes_a_steady_offset(ki, offset):
    env = hovering(residual=lambda t, x: [3, 0, 0])
    assert drive(env, PIDTracker(env, ki=ki), 2500)[-1]["state"][0] == pytest.approx(
        4 + offset, abs=0.005
    )


def test_no_windup_against_the_filter_or_the_bounds():
    blocked = SafetyFilter(
        gym.make("CircleObstacle-Nominal-v0", reference=lambda t: [2, 0, 1], start=[3.2, 0, 1]),
        method="hocbf",
    )
    assert drive(blocked, PIDTracker(blocked), 300)[-1]["safety"]["desired_action"][
        0
    ] == pytest.approx(-4, abs=0.1)
    saturated = hovering(residual=lambda t, x: [16 * (t < 6), 0, 0])
    assert min(info["state"][0] for info in drive(saturated, PIDTracker(saturated), 2500)) > 2.5


def test_it_repeats_after_a_reset_and_sees_through_rescaling():
    env = hovering(residual=lambda t, x: [3, 0, 0])
    agent = PIDTracker(env)
    first, second = (drive(env, agent, 200)[-1]["state"] for _ in range(2))
    rescaled = gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1))
    assert (first == second).all()
    assert drive(rescaled, PIDTracker(rescaled), 200)[-1]["state"] == pytest.approx(first, abs=1e-5)
