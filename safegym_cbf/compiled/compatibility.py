"""Refusing a Numba whose private interfaces no longer do what this folder needs."""

import importlib

import numba

from safegym_cbf.errors import SafeGymError

OLDEST_TESTED, NEWEST_TESTED = (0, 61), (0, 68)


def check_numba() -> None:
    """Load the plumbing. On an untested Numba, also prove it on a small kernel."""
    version = tuple(numba.version_info[:2])
    try:
        for module in ("jit", "packing", "cache"):
            importlib.import_module(f"{__package__}.{module}")
        if not (OLDEST_TESTED <= version <= NEWEST_TESTED or numba.config.DISABLE_JIT):
            importlib.import_module(f"{__package__}.proof").prove()
    except Exception as error:  # a changed interface can fail in any way
        wanted = "numba>={}.{},<{}.{}".format(*OLDEST_TESTED, 0, NEWEST_TESTED[1] + 1)
        raise SafeGymError(
            f"safegym-cbf cannot compile with Numba {numba.__version__} "
            f"({type(error).__name__}: {str(error).strip()[:200]}). "
            f'Install a tested one: pip install "{wanted}"'
        ) from error
