"""Four doubles at once give what NumPy gives one by one."""

import math

import numba
import numpy as np
import pytest

from safegym_cbf.compiled.lanes import LANES, any_of, lane, load, padded, spread, store, where


def formula(a, b):
    choice = where((a < b) & (a != 0.0), min(a, 0.5), max(2.0 * b, a))
    return choice + math.sqrt(abs(a - b)) / 3.0


def test_each_lane_is_computed_as_one_number_is():
    compiled = numba.njit(formula)

    @numba.njit
    def both_ways(a, b, together, alone):
        for first in range(1, a.size, LANES):  # not aligned
            store(together, first, compiled(load(a, first), load(b, first)))
        for k in range(1, a.size):
            alone[k] = compiled(a[k], b[k])

    a, b, together, alone = np.random.default_rng(0).normal(size=(4, 1 + padded(37)))
    a[1:3], untouched = (0.0, b[2]), together[0]
    both_ways(a, b, together, alone)
    expected = np.where((a < b) & (a != 0), np.minimum(a, 0.5), np.maximum(2 * b, a))
    expected += np.sqrt(np.abs(a - b)) / 3
    assert together[1:] == pytest.approx(expected[1:]) and alone[1:] == pytest.approx(expected[1:])
    assert together[0] == untouched


def test_each_lane_is_seen_and_nan_is_passed_over_as_in_python():
    @numba.njit
    def look(values, index):
        lanes = load(values, 0)
        return any_of(lanes > 0.0), lane(max(spread(-1.0), lanes), index)

    for index, unit in enumerate(np.eye(LANES)):
        assert look(unit, index) == (True, 1.0)
        assert look(np.where(unit, np.nan, 0.0), index) == (False, max(-1.0, math.nan))
