"""The one way that kernels are compiled and cached."""

import re
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would let the compiler assume that NaN never occurs, and drop the checks for it.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}
_PACKAGE_PARENT = Path(__file__).parents[2]
_OWN_IMPORT = re.compile(r"^from (aec[\w.]*) import (\w+)?", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile signal code: vectorised sums, no GIL, and no heap (allocating fails to compile)."""
    return _compile(function, fastmath=_FAST_MATH, _nrt=False)


def routine(function: Function) -> Function:
    """Like `kernel`, for a function that only kernels call.

    It is compiled into its callers and cached with them. Having no entry point for Python halves
    the time to compile.
    """
    register_jitable(fastmath=_FAST_MATH, _nrt=False, **_COMMON)(function)
    return function


def exact_kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic and no GIL. The function may allocate."""
    return _compile(function, fastmath=False, _nrt=True)


def allocating_kernel(function: Function) -> Function:
    """Compile like `kernel`, for a function that needs the heap."""
    return _compile(function, fastmath=_FAST_MATH, _nrt=True)


def is_cached(compiled: Any) -> bool:
    """Whether calling a kernel will find it already compiled, in this process or on disk."""
    folder = compiled.stats.cache_path
    pattern = f"*.{compiled.__qualname__}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbc"
    return bool(compiled.signatures) or (folder is not None and any(Path(folder).glob(pattern)))


def _compile(function: Function, **options: Any) -> Function:
    # numba names a cache entry after the function and misses edits to what it imports.
    function.__qualname__ += f"_{_fingerprint(function.__module__):08x}"
    options |= {"nogil": True, **_COMMON}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder: compile in every process instead
        return cast(Function, numba.njit(**options)(function))


@cache
def _fingerprint(module: str) -> int:
    """A checksum of a module of this package and of all that it imports from the package."""
    source = _PACKAGE_PARENT / f"{module.replace('.', '/')}.py"
    if not source.is_file():
        return 0
    text = source.read_text(encoding="utf-8")
    imported = [_fingerprint(m) ^ _fingerprint(f"{m}.{n}") for m, n in _OWN_IMPORT.findall(text)]
    return zlib.crc32(f"{text}{imported}".encode())
