"""What the drone reports."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.crazyflie.platform import Status


class Sample(NamedTuple):
    """One state estimate. `arrived` is by our clock and `t` by the drone's, in seconds."""

    arrived: float
    t: float
    state: np.ndarray
    uprightness: float = 1.0  # the cosine of the tilt
    yaw: float = 0.0


class Health(NamedTuple):
    """The slower figures: the battery [V], the supervisor, and the largest position variance [m²]."""

    arrived: float
    voltage: float
    status: Status
    variance: float
