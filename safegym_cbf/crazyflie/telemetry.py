"""What the drone reports."""

from typing import NamedTuple

import numpy as np

from safegym_cbf.crazyflie.platform import Status


class Sample(NamedTuple):
    """One state estimate. `t` is by the drone's clock; `taken` is that moment by ours [s]."""

    taken: float
    t: float
    state: np.ndarray
    uprightness: float = 1.0  # the cosine of the tilt
    yaw: float = 0.0


class Health(NamedTuple):
    """The battery [V], the supervisor, and the largest position variance [m²]."""

    taken: float
    voltage: float
    status: Status
    variance: float
    thrust: float  # the controller's command, in motor units
