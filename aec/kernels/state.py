"""How stages hold their state: named tuples of arrays, which Python and kernels both reach."""

import hashlib
import math
import threading
from collections.abc import Iterator
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[np.float32]
Single = Any  # a number that stays float32 inside a kernel
Scalars = NDArray[Any]

_CACHE_LINE_BYTES = 64
# Small arrays are allocated one after another from a block. Those of one canceller are then
# adjacent in memory, which saves cache misses.
_SMALL_BYTES, _BLOCK_BYTES = 1 << 12, 1 << 16
_block = threading.local()
_constants: WeakValueDictionary[object, NDArray[Any]] = WeakValueDictionary()


def zeros(*shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """An array that starts on a cache line, so that no vector straddles two."""
    size_bytes = np.dtype(dtype).itemsize * math.prod(shape)
    if size_bytes > _SMALL_BYTES:
        memory = _aligned(size_bytes)
    else:
        memory = getattr(_block, "rest", None)
        if memory is None or len(memory) < size_bytes:
            memory = _aligned(_BLOCK_BYTES)
        _block.rest = memory[size_bytes + -size_bytes % _CACHE_LINE_BYTES :]
    return memory[:size_bytes].view(dtype).reshape(shape)


def _aligned(size_bytes: int) -> Any:
    memory = np.zeros(size_bytes + _CACHE_LINE_BYTES, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE_BYTES :][:size_bytes]


def table(values: Any, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """`values` in an array from `zeros`."""
    array = zeros(*np.shape(values), dtype=dtype)
    array[...] = values
    return array


def constant(values: Any, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """A `table` that nothing writes to. Equal ones are one array, for all stages and cancellers.

    It then stays in the processor's cache when many cancellers run on one core.
    """
    array = table(values, dtype)
    array.flags.writeable = False
    digest = hashlib.sha256(array.data).digest()
    return _constants.setdefault((array.dtype, array.shape, digest), array)


def scalars(**initial: float) -> Scalars:
    """Named numbers that a kernel can change, as one record: `state = stage.scalars[0]`.

    A field is a float64 if its initial value is a float, and otherwise an int64.
    """
    fields = [(name, "f8" if isinstance(value, float) else "i8") for name, value in initial.items()]
    record = zeros(1, dtype=np.dtype((np.record, fields), align=True))
    record[0] = tuple(initial.values())
    return record


def arrays_in(state: Any, prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """Every array in a tree of tuples, with its dotted name."""
    for name, value in zip(getattr(state, "_fields", range(len(state))), state, strict=True):
        if isinstance(value, tuple):
            yield from arrays_in(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray):
            yield f"{prefix}{name}", value
