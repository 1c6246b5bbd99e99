"""Flying a Crazyflie 2.1, and an emulated one. Tested against the emulator only; never flown."""

from safegym_cbf.crazyflie.emulator import Emulator
from safegym_cbf.crazyflie.mocap import MotionCapture

__all__ = ["Emulator", "MotionCapture"]
