"""Runs one routine alone: `compiled(predict)(model, far, 0, transform, mic)`."""

from functools import cache

import numba

from aec.kernels.compiler import vectors  # noqa: F401 (registers the operations)
from aec.kernels.compiler.routines import OPTIONS, register_routines
from aec.kernels.jit import FAST_MATH


@cache
def compiled(function):
    """`function`, a routine or a test's own loop around some, as numba compiles it on first call.

    Vectors cannot cross to Python, so a test loads and stores them in its own function.
    """
    register_routines()
    return numba.njit(fastmath=FAST_MATH, **OPTIONS)(function)
