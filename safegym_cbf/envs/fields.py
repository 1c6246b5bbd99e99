"""The disturbances that act on the simulated point mass."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safegym_cbf import checks
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.portable import Portable

CENTER = np.array([0.0, 0.0, 1.0])

# (times, states as rows, each row's random phases) -> accelerations [m/s²], or all of ẋ
Field = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_EDDY_RATES = np.array([1.3, 2.9, 4.7, 7.9, 12.1])  # rad/s
_EDDY_SIZES = np.sqrt(2 * _EDDY_RATES ** (-2 / 3) / (_EDDY_RATES ** (-2 / 3)).sum())  # Kolmogorov
PHASES = (3, len(_EDDY_RATES))


def turbulence(t: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Three smooth signals of unit variance for each time."""
    return np.sin(t[..., None, None] * _EDDY_RATES + phases) @ _EDDY_SIZES


def _nominal(t: np.ndarray, x: np.ndarray, phases: np.ndarray) -> np.ndarray:
    return np.zeros((len(x), 3))


def _attractive(t: np.ndarray, x: np.ndarray, phases: np.ndarray) -> np.ndarray:
    return -0.4 * (x[:, :3] - CENTER)


def _repulsive(t: np.ndarray, x: np.ndarray, phases: np.ndarray) -> np.ndarray:
    return 0.4 * (x[:, :3] - CENTER)


def _time_varying(t: np.ndarray, x: np.ndarray, phases: np.ndarray) -> np.ndarray:
    return np.sin(t)[:, None] * (x[:, :3] - CENTER)


def _wind(t: np.ndarray, x: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """A jet down the +y axis towards the obstacle: 4 m/s², about 1 m wide, 20 % turbulent."""
    profile = np.exp(-((x[:, 0] / 0.6) ** 2)) * (0.5 + 0.5 * np.tanh(2 * x[:, 1]))
    return 4 * profile[:, None] * (np.array([0.0, -1.0, 0.0]) + 0.2 * turbulence(t, phases))


_FIELDS: dict[str, Field] = {
    "nominal": _nominal,
    "attractive": _attractive,
    "repulsive": _repulsive,
    "time-varying": _time_varying,
    "wind": _wind,
}


class _UserField(Portable):
    def __call__(self, t: np.ndarray, x: np.ndarray, phases: np.ndarray) -> np.ndarray:
        rows = [self.function(now, state.copy()) for now, state in zip(t.tolist(), x, strict=True)]
        values = checks.finite("The residual d(t, x)", rows)
        if values.shape[1:] not in ((3,), (6,)):
            raise InvalidInputError(
                "The residual d(t, x) must return 3 accelerations, or 6 numbers that add to ẋ; "
                f"it returned shape {values.shape[1:]}."
            )
        return values


def make_field(residual: Any) -> Field:
    """The field for one of our names, or for a user's d(t, x)."""
    if callable(residual):
        return _UserField(residual)
    if not isinstance(residual, str) or residual not in _FIELDS:
        raise InvalidInputError(
            f"residual must be a function d(t, x) or one of {list(_FIELDS)}, not {residual!r}."
        )
    return _FIELDS[residual]
