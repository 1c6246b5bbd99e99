"""Stepping and linearising a model, whether or not it came from SymPy."""

from functools import cache

import numba
import numpy as np
import pytest
import sympy
import torch
from numba import types
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from safegym_cbf import ControlAffine, DoubleIntegrator
from safegym_cbf.compiled import jit
from safegym_cbf.compiled.packing import PACKED, pack, unpacker
from safegym_cbf.model.dynamics import NO_SIMULATOR, Native
from safegym_cbf.model.residual import DRIFT, ENTRIES, GAIN, Units, allocate_residual
from safegym_cbf.model.residual import PUSH as PUSHES
from safegym_cbf.model.stepping import Stepper, advance, allocate_stepper, linearise

unpack = unpacker(Stepper)


@cache
def compiled():
    def run(packed, x, u, push, dt, parts, end, by_state, by_input):
        advance(unpack(packed), x, u, push, dt, parts, end)
        linearise(unpack(packed), x, u, push, dt, parts, end, by_state, by_input)

    vector, matrix = types.float64[::1], types.float64[:, ::1]
    arguments = (PACKED, vector, vector, vector, types.float64, types.int64, vector, matrix, matrix)
    return numba.njit([arguments], **jit._OPTIONS)(run)


def step(model, x, u, push, dt, parts=1, scale=1.0, units=None):
    n, m = len(x), len(u)
    residual = allocate_residual(model, 2, np.zeros(n))
    residual.load_units(units or Units.none(n))
    stepper = allocate_stepper(model, residual, np.full(n, scale), np.full(m, scale))
    results = np.zeros(n), np.zeros((n, n)), np.zeros((n, m))
    compiled()(pack(stepper), *(np.array(v, float) for v in (x, u, push)), dt, parts, *results)
    return results


def rate(x, u, lib):
    return [x[1] + u[1] * x[0], 9 * lib.sin(x[0]) - 0.3 * x[1] ** 2 + lib.cos(x[0]) * u[0]]


SWING = ControlAffine(
    lambda x: rate(x, [0, 0], sympy), lambda x: [[0, x[0]], [sympy.cos(x[0]), 0]], 2
)
X, U, PUSH = [0.4, -1.0], [2.0, 0.5], [0.1, -0.7]


def test_the_step_converges_to_scipys_at_fourth_order():
    field = lambda _, x: np.add(rate(x, U, np), PUSH)  # noqa: E731
    truth = solve_ivp(field, (0, 0.2), X, rtol=1e-13, atol=1e-13).y[:, -1]
    coarse, fine = (
        np.abs(step(SWING, X, U, PUSH, 0.2, parts)[0] - truth).max() for parts in (8, 16)
    )
    assert fine < 1e-7
    assert coarse / fine == pytest.approx(16, rel=0.15)


def test_the_linearisation_against_autograd():
    def flow(x, u):
        def field(x):
            return torch.stack(rate(x, u, torch)) + torch.tensor(PUSH)

        for _ in range(400):
            x = x + 5e-4 * field(x + 2.5e-4 * field(x))
        return x

    point = tuple(torch.tensor(value, dtype=torch.float64) for value in (X, U))
    expected = torch.autograd.functional.jacobian(flow, point)
    for found, truth in zip(step(SWING, X, U, PUSH, 0.2, 8)[1:], expected, strict=True):
        assert found == pytest.approx(truth.numpy(), abs=1e-5)


@pytest.mark.parametrize("regressor", [PUSHES, GAIN, DRIFT, ENTRIES])
def test_a_learned_unit_is_in_the_step_and_in_its_linearisation(regressor):
    shape = np.array([[0.3, -1.0]]), np.array([0.2]), np.array([[1.5, 0]]), np.array([[0, -0.4]])
    unit = Units(np.array([1]), np.array([regressor]), *shape, np.array([-0.6]))

    def flow(x, u):
        def field(x):
            phi = 0.5 + 0.5 * torch.tanh(0.2 + 1.5 * (x[0] - 0.3) - 0.4 * (x[1] + 1) ** 2)
            nominal, drift = rate(x, u, torch), rate(x, 0 * u, torch)[1]
            scaled = {PUSHES: 1.0, DRIFT: drift}.get(regressor, nominal[1] - drift)
            return torch.stack([nominal[0], nominal[1] - 0.6 * phi * scaled]) + torch.tensor(PUSH)

        for _ in range(100):
            x = x + 2e-3 * field(x + 1e-3 * field(x))
        return x

    point = tuple(torch.tensor(value, dtype=torch.float64) for value in (X, U))
    expected = flow(*point), *torch.autograd.functional.jacobian(flow, point)
    for found, truth in zip(step(SWING, X, U, PUSH, 0.2, 200, units=unit), expected, strict=True):
        assert found == pytest.approx(truth.numpy(), abs=2e-3)


def test_a_state_that_nothing_depends_on_is_not_differenced():
    _, by_state, by_input = step(DoubleIntegrator(1), [1e9, 2.0], [1.0], [0, 0], 0.5)
    assert by_state[:, 0].tolist() == [1, 0]
    assert np.r_[by_state[1, 1], by_input[1]] == pytest.approx([1, 0.5])


class Decay:
    """A simulator of ẋ = k (u − x) + push, which reads k through its context."""

    n_states = n_inputs = 1
    is_stiff = False

    def __init__(self, speed):
        self.speed = np.array([speed])

    def dependencies(self):
        return np.ones((1, 1), bool)

    def rate_states(self):
        return np.array([-1])

    def native_rates(self):
        return Native(decay_rates().address, self.speed.ctypes.data)

    def native_simulator(self):
        return NO_SIMULATOR

    def native_step(self):
        return Native(decay_step().address, self.speed.ctypes.data)


reals = types.CPointer(types.float64)


@cache
def decay_rates():
    @numba.cfunc(types.void(reals, reals, reals, reals))
    def function(speed, x, f, g):
        f[0], g[0] = -speed[0] * x[0], speed[0]

    return function


@cache
def decay_step():
    @numba.cfunc(types.void(reals, reals, reals, reals, types.float64, reals))
    def function(speed, x, u, push, dt, end):
        target = u[0] + push[0] / speed[0]
        end[0] = target + (x[0] - target) * np.exp(-speed[0] * dt)

    return function


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_model_with_no_equations_goes_through_the_same_code_in_any_unit(unit):
    end, by_state, by_input = step(Decay(3.0), [0.0], [2 * unit], [3 * unit], 0.5, 3, unit)
    exact = expm(0.5 * np.array([[-3.0, 3.0], [0, 0]]))[0]
    assert [by_state.item(), by_input.item()] == pytest.approx(exact, rel=1e-6)
    assert end.item() == pytest.approx(exact[1] * 3 * unit)
