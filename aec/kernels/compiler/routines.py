"""Tells numba of the functions that were marked with `@routine`."""

from typing import Any

from numba.extending import register_jitable

from aec.kernels import jit

OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def register_routines() -> None:
    """Call before compiling, once the modules with the routines are imported."""
    while jit.new_routines:
        function, fast = jit.new_routines.pop()
        register_jitable(fastmath=fast and jit.FAST_MATH, **OPTIONS)(function)
