"""Numba's own compiling on first use, for the paper's filters and the lab. Slow to import."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import numba
from numba.core.caching import FunctionCache

from aec.kernels.compiler.routines import register_routines
from aec.kernels.fingerprint import fingerprint
from aec.kernels.jit import FAST_MATH, Function


def fast_kernel(function: Function) -> Function:
    """Compile with vectorised sums, no GIL, and no heap (allocating fails to compile)."""
    return _compile(function, fastmath=FAST_MATH, _nrt=False)


def exact_kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic and no GIL. The function may allocate."""
    return _compile(function, fastmath=False, _nrt=True)


class _Cache(FunctionCache):
    def load_overload(self, *key: Any) -> Any:  # type: ignore[override]
        try:
            return super().load_overload(*key)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    register_routines()
    # numba names a cache entry after the function and misses edits to what it imports.
    function.__qualname__ += f"_{fingerprint(function.__module__)[:8]}"
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = cast(Any, numba.njit(**options)(function))
    with suppress(RuntimeError):  # no writable cache folder: compile in every process instead
        compiled._cache = _Cache(function)
    return compiled
