"""A better state than the onboard estimate, from the positions that we have.

The onboard filter misses a wind's sideways push, so its velocity v̂ can be 0.7 m/s wrong. Positions
show that error as *slip*, s = position − ∫v̂ dt, whose rate is what v̂ lacks. Only s is tracked, so
all that the drone does by its own thrust is passed on with no lag.
"""

import math

import numpy as np

_FASTEST, _SLOWEST = 22.0, 3.0  # the tracker's bandwidth [rad/s]
_SMOOTH = 0.0005  # m of noise on the positions, up to which it runs at its fastest
_NOISE_MEMORY = 1.0  # s
_LONGEST_GAP = 0.1  # s, after which it starts again
# The onboard filter moves its position at (measured − believed) / τ. With the firmware's noise
# levels τ is 0.13 s at this variance [m²], and goes with the variance's fifth root.
_USUAL_LAG, _USUAL_VARIANCE, _LONGEST_LAG = 0.13, 7.5e-6, 0.2


class Refinement:
    """Tracks s, ṡ and s̈ with a triple pole, and returns the position and v̂ + ṡ.

    Args:
        variance: the onboard filter's, of a position at rest [m²].
    """

    def __init__(self, variance: float) -> None:
        self._lag = min(_USUAL_LAG * (variance / _USUAL_VARIANCE) ** 0.2, _LONGEST_LAG)
        self._t, self._is_measured = -math.inf, False
        self._position, self._velocity = np.zeros(3), np.zeros(3)  # ∫v̂ dt + s, and the last v̂
        self._rate, self._bend = np.zeros(3), np.zeros(3)  # ṡ [m/s] and s̈ [m/s²]
        self._surprise, self._noise = np.zeros(3), 0.0  # the last [m], and its variance [m²]

    def update(self, t: float, estimate: np.ndarray, measured: np.ndarray | None) -> np.ndarray:
        """The state at `t`, from the onboard estimate and motion capture's position, if any."""
        dt, is_measured = t - self._t, measured is not None
        position, velocity = estimate[:3] if measured is None else measured, estimate[3:]
        if not 0 < dt < _LONGEST_GAP:
            self._rate, self._bend = np.zeros(3), np.zeros(3)
        if 0 < dt < _LONGEST_GAP and is_measured == self._is_measured:
            self._track(dt, position, velocity)
        else:
            self._position = position.copy()
        self._t, self._is_measured, self._velocity = t, is_measured, velocity
        lag = 0.0 if is_measured else self._lag
        return np.concatenate(
            (position + lag * self._rate, velocity + self._rate + lag * self._bend)
        )

    def _track(self, dt: float, position: np.ndarray, velocity: np.ndarray) -> None:
        change = dt * self._bend
        expected = self._position + dt * ((self._velocity + velocity + change) / 2 + self._rate)
        surprise = position - expected
        # A push changes the surprise smoothly, and noise changes it from one sample to the next.
        jump, self._surprise = surprise - self._surprise, surprise
        self._noise += dt / _NOISE_MEMORY * (float(jump @ jump) / 6 - self._noise)
        # As in a steady Kalman filter of this order, bandwidth goes with variance to the −1/6.
        share = (_SMOOTH**2 / max(self._noise, _SMOOTH**2)) ** (1 / 6)
        pole = math.exp(-dt * max(_FASTEST * share, _SLOWEST))
        self._position = expected + (1 - pole**3) * surprise
        self._rate = self._rate + change + 1.5 * (1 - pole) ** 2 * (1 + pole) / dt * surprise
        self._bend = self._bend + (1 - pole) ** 3 / dt**2 * surprise
