"""Fly CrazyflieReal-v0's whole flight code on the harder drone in the fan, on a simulated clock.

    python benchmarks/harder_drone.py flights [SEEDS]   60 s each; clearance, stand-off and guards
    python benchmarks/harder_drone.py losses [COUNT]    positions lost at a random moment

The exit status is 1 if a flight entered the sphere, stood off too far or was cut short, or if a
landing needed more room than the checklist asks for.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

from safegym_cbf import SafetyWarning

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from stepped import POSITIONINGS, ROOM, circle, lose_positions

LARGEST_STANDOFF = 0.15  # m
LAP = 4 * np.pi  # s


def flights(positioning, count):
    runs = [circle(positioning, seed, 60) for seed in range(count)]
    closest = min(distance.min() for distance, _ in runs)
    standoffs = [distance.mean() for distance, _ in runs]
    guards = [guard for _, guard in runs if guard]
    print(
        f"{positioning:12} closest {closest:.3f} m, stand-off {np.mean(standoffs):.3f} m "
        f"(worst flight {max(standoffs):.3f}), guards {guards}",
        flush=True,
    )
    return closest > 0 and np.mean(standoffs) <= LARGEST_STANDOFF and not guards


def losses(positioning, count):
    moments = np.random.default_rng(0).uniform(0, LAP, count)
    runs = [lose_positions(positioning, seed, when) for seed, when in enumerate(moments)]
    worst = {key: max(run[key] for run in runs) for key in ("noticed", "drift", "depth", "impact")}
    print(
        "{:12} noticed in {noticed:.2f} s, drift {drift:.2f} m, into the sphere {depth:.2f} m, "
        "touchdown {impact:.2f} m/s".format(positioning, **worst),
        flush=True,
    )
    return worst["drift"] < ROOM


if __name__ == "__main__":
    if sys.argv[1:2] not in (["flights"], ["losses"]):
        sys.exit(__doc__)
    warnings.simplefilter("ignore", SafetyWarning)
    measure, count = globals()[sys.argv[1]], int(sys.argv[2]) if sys.argv[2:] else 20
    passed = [measure(positioning, count) for positioning in POSITIONINGS]
    sys.exit(not all(passed))
