"""All that touches Numba's internals and its cache."""

from safegym_cbf.compiled import compatibility

compatibility.check_numba()
