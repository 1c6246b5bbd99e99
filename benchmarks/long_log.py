"""Time `safegym-cbf fit` on one hour and on ten hours of data at 100 Hz (Linux and macOS).

python benchmarks/long_log.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

COMMAND = Path(sys.executable).with_name("safegym-cbf")


def write_log(path, hours):
    """A circle flown against linear drag."""
    with path.open("w", encoding="utf-8") as file:
        file.write("t,px,py,pz,vx,vy,vz,ux,uy,uz\n")
        for hour in range(hours):
            t = 3600 * hour + np.arange(360_000) / 100
            p, v = (np.c_[np.cos(t + turn), np.sin(t + turn), 0 * t] for turn in (0, np.pi / 2))
            np.savetxt(file, np.c_[t, p, v, 0.3 * v - p], "%.9g", ",")


for hours in (1, 10):
    with tempfile.TemporaryDirectory() as folder:
        write_log(Path(folder, "log.csv"), hours)
        began = time.perf_counter()
        fit = subprocess.Popen([COMMAND, "fit", "log.csv", "-o", "model"], cwd=folder)
        _, status, usage = os.wait4(fit.pid, 0)
        assert status == 0
        peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
        print(f"{hours} h: {time.perf_counter() - began:.0f} s, {peak:.2f} GB at most")
