"""Noticing a dt or a unit that the measurements plainly contradict.

A disturbance adds to what the model predicts, but a wrong scale multiplies it. So now and then a
stretch of steps is cut into blocks, and each state's change over them is regressed on the change
that the model predicts. A close fit through zero, with a slope far from one, is a wrong scale.
"""

import warnings

import numpy as np

from safegym_cbf.errors import SafetyWarning
from safegym_cbf.estimation.actuator import GAIN_RANGE
from safegym_cbf.model.simulator import System

_BLOCKS = 8  # in a stretch; longer ones average more noise away
_STRETCHES = (16, 32, 64, 128, 256)  # steps
_PAUSE = 4096  # steps between the last stretch and the next first, which keeps the cost away
_UNEXPLAINED = 0.03  # of the changes' variance; a push that is no scale leaves more
_LEAST_VARIATION = 0.1  # of the predictions' mean: without any, a steady push looks like a scale
_KINEMATIC_RANGE = (0.7, 1.4)  # for a state that no input drives, whose model is seldom wrong


class Plausibility:
    """Watches one plant, and warns once.

    Attributes:
        pause: how many steps to leave out before the next is to be noted.
    """

    def __init__(self, system: System) -> None:
        self._system, self.pause = system, 0.0
        self._steps = np.zeros((_STRETCHES[-1], 2 * system.n_states + system.n_inputs + 1))
        self._count = 0
        self._allowed = np.where(np.c_[system.kinematic_rows()], _KINEMATIC_RANGE, GAIN_RANGE).T
        self._suspects = np.zeros(system.n_states, bool)
        self._predict(self._steps[:0])  # its function is made now, so that no step waits for it

    def note(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray, dt: np.ndarray) -> None:
        """Take the first row of a batch of steps."""
        np.concatenate((x[0], x_next[0], u[0], dt[:1]), out=self._steps[self._count])
        self._count += 1
        if self._count in _STRETCHES:
            self._judge(self._steps[: self._count])
        if self._count == _STRETCHES[-1]:
            self._count, self.pause = 0, max(self.pause, _PAUSE)

    def _predict(self, steps: np.ndarray) -> np.ndarray:
        n = self._system.n_states
        x, x_next, u, dt = np.hsplit(steps, [n, 2 * n, -1])
        return self._system.change(x, u, x_next, dt[:, 0])

    @np.errstate(all="ignore")
    def _judge(self, steps: np.ndarray) -> None:
        n = self._system.n_states
        x, x_next, _, dt = np.hsplit(steps, [n, 2 * n, -1])
        measured, predicted = (
            change.reshape(_BLOCKS, -1, n).sum(axis=1)
            for change in (x_next - x, self._predict(steps))
        )
        scale = (measured * predicted).sum(axis=0) / (predicted**2).sum(axis=0)
        fits = ((measured - scale * predicted) ** 2).mean(axis=0) < _UNEXPLAINED * measured.var(
            axis=0
        )
        varies = predicted.std(axis=0) > _LEAST_VARIATION * np.abs(predicted.mean(axis=0))
        suspects = fits & varies & ((scale < self._allowed[0]) | (scale > self._allowed[1]))
        # Any smooth push fits over one short stretch, by chance, but seldom over the next too.
        confirmed, self._suspects = suspects & self._suspects, suspects
        if confirmed.any():
            i, self.pause = int(confirmed.argmax()), np.inf
            warnings.warn(
                f"The measurements contradict the model: x[{i}] changes {scale[i]:.3g} times as "
                f"much as it predicts with dt={dt.mean():g}, so no promise holds. Check "
                "dt, the units of the state and the action, and any wrapper under the filter.",
                SafetyWarning,
                stacklevel=4,
            )
