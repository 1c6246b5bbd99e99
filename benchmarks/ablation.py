"""Set each heuristic of the one-step filter to zero in turn, on the pucks of stress.py.

python benchmarks/ablation.py [COUNT]
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from tempfile import TemporaryDirectory
from unittest import mock

import joblib

PARTS = {  # the constants to set to zero, and the filter's settings
    "the seen allowance": (["safety.shared.allowances.HEADROOM"], {}),
    "the unseen allowance": ([], {"max_disturbance": 0}),
    "the return push": (["safety.one_step.pushes._LARGEST_RETURN"], {}),
    "the observer's integral term": (["estimation.observer._REPAYMENT_PACE"], {}),
}


def closest_without(part, count):
    """Each plant's least clearance. Kernels freeze their constants, so this needs a new process."""
    with TemporaryDirectory() as cache:  # a crippled kernel must never reach the real cache
        os.environ |= {"NUMBA_CACHE_DIR": cache, "SAFEGYM_CBF_CACHE": cache}
        from stress import run_puck

        constants, options = part
        for constant in constants:
            mock.patch(f"safegym_cbf.{constant}", 0.0).start()
        return [run_puck(seed, **options)[1] for seed in range(count)]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    print("| without | unsafe runs | deepest |\n|:--|--:|--:|")
    with ProcessPoolExecutor(
        joblib.cpu_count(), get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        results = pool.map(closest_without, PARTS.values(), [count] * len(PARTS))
        for name, closest in zip(PARTS, results, strict=True):
            unsafe, deepest = sum(each < 0 for each in closest), max(-min(closest), 0)
            print(f"| {name} | {unsafe} | {100 * deepest:.1f} cm |", flush=True)
