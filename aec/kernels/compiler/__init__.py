"""Turns kernels into object files. All use of numba's internals is here, off the start-up path."""
