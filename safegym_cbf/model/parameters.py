"""Following barrier parameters that the caller updates, so that their motion is anticipated."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.model.barriers import Barrier
from safegym_cbf.model.constraints import ConstraintSet

_WINDOW = 25  # steps over which the motion is fitted
_FEWEST_SAMPLES = 4
# A change this many times faster than the ones before it is a jump, not a motion.
_JUMP_RATIO = 4.0
# Updates further apart than this many steps are separate placements.
_LONGEST_INTERVAL = 50
_PATIENCE = 2.5  # intervals without news, after which the parameters are taken to have stopped


class _Track:
    """One barrier's parameters, as rows of (value, rate, acceleration) in `motion`.

    The derivatives are those of a parabola through the latest values, which averages noise away.
    """

    def __init__(self, barrier: Barrier, dt: float) -> None:
        self._barrier, self._dt, self._named = barrier, dt, dict(barrier.parameters)
        self._values, self._now = barrier.flat_parameters(), 0.0
        self._samples: deque[np.ndarray] = deque()  # (time, values), since the last jump
        self.stop()

    def stop(self) -> None:
        self._samples.clear()
        self.motion, self._interval = np.outer(self._values, [1.0, 0.0, 0.0]), self._dt

    def update(self, changes: Mapping[str, Any]) -> bool:
        """Take new values, and say whether they are a jump, or too soon after one to tell."""
        if unknown := sorted(set(changes) - set(self._named)):
            raise InvalidInputError(
                f"{self._barrier!r} has no parameter {unknown[0]!r}; it has {list(self._named)}."
            )
        self._named |= {key: self._barrier.checked_parameter(key, v) for key, v in changes.items()}
        values = np.concatenate([np.zeros(0), *(value.ravel() for value in self._named.values())])
        if (values == self._values).all():  # a slow sensor repeats itself; that is no news
            return False
        self._values, samples = values, self._samples
        if samples and samples[-1][0] == self._now:  # a second call in one step amends the first
            samples.pop()
        samples.append(np.r_[self._now, values])
        while len(samples) > _FEWEST_SAMPLES and self._now - samples[0][0] > _WINDOW * self._dt:
            samples.popleft()
        self._drop_jumps()
        self.motion = np.outer(values, [1.0, 0.0, 0.0])
        if len(samples) < 3:
            return True
        table = np.array(samples)
        age, span = table[:, 0] - self._now, self._now - table[0, 0]
        terms = 3 if span > _WINDOW * self._dt / 2 and len(samples) >= _FEWEST_SAMPLES else 2
        fitted = np.linalg.lstsq(np.vander(age / span, terms, True), table[:, 1:] - values)[0]
        self.motion[:, 1:terms] = fitted[1:].T * [1 / span, 2 / span**2][: terms - 1]
        self._interval = float(np.diff(age).max())
        return False

    def _drop_jumps(self) -> None:
        samples = self._samples
        if len(samples) < 3:
            return
        steps = np.diff(samples, axis=0)
        speeds = np.linalg.norm(steps[:, 1:], axis=1) / steps[:, 0]
        if speeds[-1] > _JUMP_RATIO * speeds[:-1].max():
            for _ in speeds:
                samples.popleft()
        elif speeds[0] > _JUMP_RATIO * speeds[1:].max():  # the first was a wild reading
            samples.popleft()

    def advance(self, dt: float) -> bool:
        """Extrapolate by `dt` seconds, and say whether an update is still expected."""
        self._now += dt
        silence = self._now - self._samples[-1][0] if self._samples else np.inf
        if silence > _LONGEST_INTERVAL * self._dt:
            self.stop()
            return False
        if silence > _PATIENCE * self._interval:
            self.motion = np.outer(self._values, [1.0, 0.0, 0.0])
        else:
            self.motion = self.motion @ np.array([[1, 0, 0], [dt, 1, 0], [dt**2 / 2, dt, 1]])
        return True


class MovingParameters:
    """Keeps the parameters in a `ConstraintSet` current. `active` holds the barriers in motion."""

    def __init__(self, constraints: ConstraintSet, dt: float) -> None:
        self._constraints, self._dt = constraints, dt
        self._tracks: dict[int, _Track] = {}
        self.active: set[int] = set()

    def update(self, owner: int, changes: Mapping[str, Any]) -> bool:
        """Change one barrier's parameters, and say whether they jumped."""
        if owner not in self._tracks:
            self._tracks[owner] = _Track(self._constraints.barriers[owner], self._dt)
        jumped = self._tracks[owner].update(changes)
        self.active.add(owner)
        self._constraints.write_parameters(owner, self._tracks[owner].motion)
        return jumped

    def advance(self, dt: float) -> None:
        """Move on by one step."""
        for owner in tuple(self.active):
            if not self._tracks[owner].advance(dt):
                self.active.discard(owner)
            self._constraints.write_parameters(owner, self._tracks[owner].motion)

    def stop(self) -> None:
        """Hold every parameter at its last value."""
        while self.active:
            owner = self.active.pop()
            self._tracks[owner].stop()
            self._constraints.write_parameters(owner, self._tracks[owner].motion)
