"""A better state than the onboard estimate, from the positions that we have.

The onboard filter misses a wind's sideways push, so its velocity v̂ can be 0.7 m/s wrong. Positions
show that error as *slip*, s = position − ∫v̂ dt, whose rate is what v̂ lacks. Only s is tracked, so
all that the drone does by its own thrust is passed on with no lag. Without motion capture, the
onboard position trails what the drone measures by a time τ, so that is taken as position + τ ṡ.

Rough positions slip too, but to and fro. So the correction c is trusted as far as it has foretold
the slip that came after it: by the slope β of ṡ, from 0.1 to 0.25 s later, against c.
They are rough because they are late by a changing time, which is an error along the path. So what
is not trusted of the slip along it is held back, and passed on slowly. The filter would take each
jump for a push, and swing from bound to bound.
"""

import math
from collections import deque

import numpy as np

# The tracker's fastest bandwidth [rad/s], the positions' noise up to which it has that [m], and its
# damping. On motion capture it can afford not to overshoot. Onboard it is a steady Kalman filter's,
# for the fan's gusts and the 1 mm of noise that the drone has smoothed.
_ON_MOCAP, _ONBOARD = (22.0, 5e-4, 1.0), (15.0, 1e-4, 0.5)
_SLOWEST = 3.0  # rad/s
_JUMP_VARIANCE = 18.0  # of white noise's second difference, summed over three axes
_SPARSEST = 4.0  # samples from one position to the next; a true drift then comes in steps
_NOISE_MEMORY = 1.0  # s
_LONGEST_GAP = 0.1  # s, after which it starts again
# The onboard filter moves its position at (measured − believed) / τ. With the firmware's noise
# levels τ is 0.13 s at this variance [m²], and goes with the variance's fifth root.
_USUAL_LAG, _USUAL_VARIANCE, _LONGEST_LAG = 0.13, 7.5e-6, 0.2
_FORETOLD_FROM, _FORETOLD_TO = 0.1, 0.25  # s; the onboard filter smooths a jump for the first
_TRUST_MEMORY = 8.0  # s
# β is under 0.1 on real flights' onboard positions, 0.5 on their motion capture, and 0.8 in a wind.
_USELESS, _SOUND = 0.2, 0.55
_FIRST_EVIDENCE = 0.02**2  # m²/s that it is sound, which rough positions outweigh at once
_ROUGH = 0.1  # m/s of correction, as a root mean square; the noise of smooth positions gives 0.02
_HELD_FOR = 0.5  # s; late positions have caught up by then
_AT_REST = 0.05  # m/s, below which the path has no clear direction


class _Trust:
    """The share of a correction that is used."""

    def __init__(self) -> None:
        self._past: deque[tuple[float, np.ndarray, np.ndarray]] = deque()  # (t, s, c)
        self._later: deque[tuple[float, np.ndarray, np.ndarray]] = deque()
        self._agreement, self._energy = _SOUND * _FIRST_EVIDENCE, _FIRST_EVIDENCE

    @property
    def is_misled(self) -> bool:
        """Whether the corrections have been large, and have foretold nothing."""
        return self._energy > max(_ROUGH**2 * _TRUST_MEMORY, self._agreement / _USELESS)

    def restart(self) -> None:
        """The slip has jumped."""
        self._past.clear()
        self._later.clear()

    def update(self, t: float, dt: float, slip: np.ndarray, correction: np.ndarray) -> float:
        """Take the next sample."""
        for samples, span in (
            (self._past, _FORETOLD_TO),
            (self._later, _FORETOLD_TO - _FORETOLD_FROM),
        ):
            samples.append((t, slip, correction))
            while len(samples) > 1 and t - samples[1][0] >= span:
                samples.popleft()
        (first, _, foretold), (then, earlier, _) = self._past[0], self._later[0]
        if t - first >= _FORETOLD_TO:
            kept = math.exp(-dt / _TRUST_MEMORY)
            rate = (slip - earlier) / (t - then)
            self._agreement = kept * self._agreement + dt * float(foretold @ rate)
            self._energy = kept * self._energy + dt * float(foretold @ foretold)
        slope = self._agreement / (self._energy + 1e-300)
        return min(max((slope - _USELESS) / (_SOUND - _USELESS), 0.0), 1.0)


def _gains(angle: float, damping: float) -> tuple[float, float, float]:
    """On s, dt ṡ and dt² s̈, for a real pole and a pair at `angle` = ω dt."""
    real, radius = math.exp(-angle), math.exp(-damping * angle)
    pair = 2 * radius * math.cos(math.sqrt(1 - damping**2) * angle)
    first, third = 1 - real * radius**2, (1 - real) * (1 - pair + radius**2)
    return first, 3 - real - pair - first - third / 2, third


class Refinement:
    """Tracks s, ṡ and s̈, and returns the position and v̂ + trust · ṡ.

    Args:
        variance: the onboard filter's, of a position at rest [m²].

    Attributes:
        trust: the share of the correction that is used.
    """

    def __init__(self, variance: float) -> None:
        self._lag = min(_USUAL_LAG * (variance / _USUAL_VARIANCE) ** 0.2, _LONGEST_LAG)
        self._t, self._is_measured, self._last = -math.inf, False, np.zeros(6)
        self._position = np.zeros(3)  # ∫v̂ dt + s
        self._rate, self._bend = np.zeros(3), np.zeros(3)  # ṡ [m/s] and s̈ [m/s²]
        self._slip, self._drift = np.zeros(3), np.zeros(3)  # s and ṡ, with all their noise
        self._held = np.zeros(3)  # of the slip [m]
        self._noise, self._judge, self.trust = 0.0, _Trust(), 1.0  # the first is a variance [m²]

    @property
    def is_rough(self) -> bool:
        """Whether the positions are too rough to show a wind's push."""
        return self._judge.is_misled

    def update(self, t: float, estimate: np.ndarray, measured: np.ndarray | None) -> np.ndarray:
        """The state at `t`, from the onboard estimate and motion capture's position, if any."""
        dt, is_measured = t - self._t, measured is not None
        state = np.concatenate((estimate[:3] if measured is None else measured, estimate[3:]))
        if not 0 < dt < _LONGEST_GAP:
            self._rate, self._bend = np.zeros(3), np.zeros(3)
        if 0 < dt < _LONGEST_GAP and is_measured == self._is_measured:
            self._track(dt, state)
            self.trust = self._judge.update(t, dt, self._slip, self._rate)
            self._hold_back(dt, state[3:])
        else:
            self._position, self._held = state[:3], np.zeros(3)
            self._judge.restart()
        self._t, self._is_measured, self._last = t, is_measured, state
        lead = 0.0 if is_measured else self.trust * (self._position - state[:3])
        return state + np.concatenate((lead - self._held, self.trust * self._rate))

    def _hold_back(self, dt: float, velocity: np.ndarray) -> None:
        along = velocity * float(velocity @ self._drift) / float(velocity @ velocity + _AT_REST**2)
        self._held = math.exp(-dt / _HELD_FOR) * (self._held + (1 - self.trust) * dt * along)

    def _track(self, dt: float, state: np.ndarray) -> None:
        travel = dt * (self._last[3:] + state[3:]) / 2
        drift = (state[:3] - self._last[:3] - travel) / dt
        # A push changes the drift smoothly, and noise changes it from one sample to the next.
        jump, self._drift, self._slip = dt * (drift - self._drift), drift, self._slip + dt * drift
        stepwise = _SPARSEST * dt * max(self.trust * math.hypot(*self._rate) - _ROUGH, 0.0)
        variance = max(float(jump @ jump) - stepwise**2, 0.0) / _JUMP_VARIANCE
        self._noise += dt / _NOISE_MEMORY * (variance - self._noise)
        # A steady Kalman filter of this order has a bandwidth that goes with variance to the −1/6.
        fastest, smooth, damping = _ON_MOCAP if self._is_measured else _ONBOARD
        share = (smooth**2 / max(self._noise, smooth**2)) ** (1 / 6)
        first, second, third = _gains(dt * max(fastest * share, _SLOWEST), damping)
        seen = state[:3] if self._is_measured else state[:3] + (self._lag - dt) * drift
        expected = self._position + travel + dt * (self._rate + dt * self._bend / 2)
        self._position = expected + first * (surprise := seen - expected)
        self._rate = self._rate + dt * self._bend + second / dt * surprise
        self._bend = self._bend + third / dt**2 * surprise
