"""All that touches Numba's internals and its cache."""
