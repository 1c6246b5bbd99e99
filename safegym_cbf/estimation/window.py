"""The least-squares sums of one window of steps, for every candidate lag and delay.

The summed response y = Σ(ẋ − f) is compared with x = Σ g a, both over the inputs' sensitivity. A
quadratic is first projected out of both, which removes a disturbance and its slope. The next
degrees are removed in part, as far as a smooth disturbance would outweigh the noise in them
(generalised least squares). Time counts in steps.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel, wide_kernel
from safegym_cbf.compiled.packing import Indices, Matrix, Vector

_DEGREES = 6  # `correlate` holds one sum for each in a register
_WHOLLY_REMOVED = 3  # degrees: an offset, a disturbance and its slope
_SMOOTH_SHARE = (
    0.2  # of the inputs' sensitivity, at two radians a window: the disturbance to expect
)


class WindowState(NamedTuple):
    """The candidates, and room to weigh one window."""

    steps: int  # in a full window
    lags: Vector  # (lag) [steps]
    delays: Indices  # (delay) [steps]
    follow_shares: Vector  # 1 / (1 + lag) (lag)
    basis: Matrix  # polynomials; the square of a norm is the share to remove (degree, step)
    target: Matrix  # y without them (state, step)
    outputs: Vector  # g a as each lag replays the commands (lag) [x/s]
    totals: Vector  # its running sum (lag) [x/s]
    lagged: Matrix  # x, before any delay (lag, step of the whole history)
    cross: Matrix  # Σ x y (delay, lag)
    energy: Matrix  # Σ x² (delay, lag)


def allocate_window(
    steps: int, lags: np.ndarray, delays: np.ndarray, n_states: int, history: int
) -> WindowState:
    """Room for windows of up to `steps` steps, at the end of `history` steps."""
    return WindowState(
        steps=steps,
        lags=lags,
        delays=delays,
        follow_shares=1.0 / (1.0 + lags),
        basis=np.zeros((_DEGREES, steps)),
        target=np.zeros((n_states, steps)),
        outputs=np.zeros(len(lags)),
        totals=np.zeros(len(lags)),
        lagged=np.zeros((len(lags), history)),
        cross=np.zeros((len(delays), len(lags))),
        energy=np.zeros((len(delays), len(lags))),
    )


@kernel
def open_window(window: WindowState, length: int, variance: float) -> None:
    """Begin a window of `length` steps, on which y has noise of `variance`."""
    basis, expected = window.basis, _SMOOTH_SHARE * window.steps / 2.0
    for degree in range(_DEGREES):
        last = degree - 1
        coupling = last**2 * (length**2 - last**2) / (16.0 * last**2 - 4.0)  # Gram's recurrence
        for k in range(length):
            value = (k - (length - 1.0) / 2.0) * basis[last, k] if degree else 1.0
            basis[degree, k] = value - coupling * basis[last - 1, k] if degree > 1 else value
    for degree in range(_DEGREES):
        square = 0.0
        for k in range(length):
            square += basis[degree, k] ** 2
        if degree:  # a sinusoid's Legendre coefficients fall off like this
            expected *= length / window.steps / (2 * degree - 1)
        disturbance = expected**2 * length / (2 * degree + 1)
        share = 1.0 if degree < _WHOLLY_REMOVED else disturbance / (disturbance + variance)
        for k in range(length):
            basis[degree, k] *= math.sqrt(share / square)
    for d in range(window.delays.size):
        for c in range(window.lags.size):
            window.cross[d, c] = window.energy[d, c] = 0.0


@kernel
def fill_target(
    window: WindowState, response: Matrix, steps: int, row: int, sensitivity: float, length: int
) -> float:
    """Make one row's y from the ring `response`, which has seen `steps` steps; return Σ y²."""
    target, total, energy = window.target[row], 0.0, 0.0
    for k in range(length):
        total += response[(steps - length + k) % len(response), row]
        target[k] = total / sensitivity
        energy += target[k] ** 2
    for degree in range(_DEGREES):
        along = 0.0
        for k in range(length):
            along += target[k] * window.basis[degree, k]
        for k in range(length):
            target[k] -= along * window.basis[degree, k]
        energy -= along**2
    return max(energy, 0.0)


@wide_kernel
def correlate(
    window: WindowState, drive: Matrix, steps: int, row: int, sensitivity: float, length: int
) -> None:
    """Add one row's Σ x y and Σ x² for every candidate, from the ring `drive` of g u."""
    lagged, outputs, totals, basis = window.lagged, window.outputs, window.totals, window.basis
    history, scale = len(drive), 1.0 / sensitivity
    for c in range(outputs.size):
        outputs[c], totals[c] = drive[steps % history, row], 0.0
    for k in range(history):
        command = drive[(steps + k) % history, row]
        for c in range(outputs.size):
            outputs[c] += window.follow_shares[c] * (command - outputs[c])
            totals[c] += outputs[c]
            lagged[c, k] = totals[c] * scale
    for d in range(window.delays.size):
        first = history - length - window.delays[d]
        for c in range(outputs.size):
            cross = energy = p0 = p1 = p2 = p3 = p4 = p5 = 0.0  # one pass, all in registers
            for k in range(length):
                value = lagged[c, np.uint64(first + k)]
                cross += value * window.target[row, k]
                energy += value * value
                p0 += value * basis[0, k]
                p1 += value * basis[1, k]
                p2 += value * basis[2, k]
                p3 += value * basis[3, k]
                p4 += value * basis[4, k]
                p5 += value * basis[5, k]
            window.cross[d, c] += cross
            window.energy[d, c] += max(energy - p0**2 - p1**2 - p2**2 - p3**2 - p4**2 - p5**2, 0.0)
