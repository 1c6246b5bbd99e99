"""All that touches Numba's internals and its cache, and the loops that kernels share."""

from safegym_cbf.compiled import compatibility

compatibility.check_numba()
