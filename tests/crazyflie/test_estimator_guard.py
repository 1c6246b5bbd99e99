"""The estimator guard on two real flights from NanoBench (Ullah and Baca, arXiv 2603.09908).

The flights are not part of the project. Set SAFEGYM_CBF_FLIGHTS to their folder to run these.
"""

import os
from pathlib import Path

import numpy as np
import pytest

from safegym_cbf.crazyflie.guards import EstimatorGuard

FLIGHTS = Path(os.environ.get("SAFEGYM_CBF_FLIGHTS", Path(__file__).parents[3] / "shared/flights"))
pytestmark = pytest.mark.skipif(not FLIGHTS.is_dir(), reason="the recorded flights are absent")


def error_at_first_trip(name, with_mocap):
    guard = EstimatorGuard()
    table = np.loadtxt(FLIGHTS / name, delimiter=",", skiprows=1)
    errors = np.maximum.accumulate(np.linalg.norm(table[:, 1:4] - table[:, 7:10], axis=1))
    for row, error in zip(table, errors, strict=True):
        if guard.has_diverged(row[0], row[7:13], row[1:4] if with_mocap else None):
            return error
    return None


@pytest.mark.parametrize("with_mocap", [True, False])
def test_it_trips_in_time_and_never_on_the_healthy_flight(with_mocap):
    assert 0.15 < error_at_first_trip("estimator-diverges.csv", with_mocap) < 0.5
    assert error_at_first_trip("healthy.csv", with_mocap) is None
