"""Fly CrazyflieReal-v0's whole flight code on the harder drone in the fan, on a simulated clock.

    python benchmarks/harder_drone.py flights [SEEDS]   41 s each, with 3 % of the steps late
    python benchmarks/harder_drone.py rough [SEEDS]     the same with rough positions
    python benchmarks/harder_drone.py still [SEEDS]     rough positions, with the fan off
    python benchmarks/harder_drone.py losses [COUNT]    positions lost at a random moment

The exit status is 1 if a flight entered the sphere or met a guard, if from the third lap on it
stood off too far or was too often not certified, or if a landing needed more room than the
checklist asks.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import joblib
import numpy as np

from safegym_cbf import FlightError, SafetyWarning

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from stepped import POSITIONINGS, ROOM, circle, lose_positions

LARGEST_STANDOFF, UNCERTIFIED = 0.08, 0.005  # m, and a share of the steps
LAP, SECONDS = 4 * np.pi, 41


def fly(positioning, seed, **air):
    with warnings.catch_warnings(action="ignore", category=SafetyWarning):
        try:
            flight = circle(positioning, seed, SECONDS, **air)
        except FlightError:
            return np.inf, np.nan, np.nan, {"take-off refused"}
    share = 1 - 2 * LAP / SECONDS
    clearance, is_certified = (each[-round(share * len(each)) :] for each in flight[::2])
    return flight.clearance.min(), clearance.mean(), 1 - is_certified.mean(), flight.guards


def flights(positioning, count, **air):
    runs = joblib.Parallel(-1)(joblib.delayed(fly)(positioning, k, **air) for k in range(count))
    closest, standoff, uncertified = np.transpose([run[:3] for run in runs])
    standoff, uncertified = np.nanmean(standoff), np.nanmean(uncertified)
    guards = dict(Counter(guard for run in runs for guard in run[3]))
    cells = f"{(closest < 0).sum()} of {count} | {closest.min():.3f} m | {standoff:.3f} m"
    print(f"| {positioning} | {cells} | {uncertified:.2%} | {guards} |", flush=True)
    is_near = standoff <= LARGEST_STANDOFF and uncertified < UNCERTIFIED
    return closest.min() > 0 and not guards and (is_near or "rough" in air)


def rough(positioning, count):
    return flights(positioning, count, rough=True)


def still(positioning, count):
    return flights(positioning, count, rough=True, fan=False)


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
    if sys.argv[1:2] not in (["flights"], ["rough"], ["still"], ["losses"]):
        sys.exit(__doc__)
    warnings.simplefilter("ignore", SafetyWarning)
    measure, count = globals()[sys.argv[1]], int(sys.argv[2]) if sys.argv[2:] else 20
    if measure is not losses:
        print("| positioning | inside | closest | stand-off | not certified | guards |")
    passed = [measure(positioning, count) for positioning in POSITIONINGS]
    sys.exit(not all(passed))
