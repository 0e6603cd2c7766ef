"""How stages hold their state: named tuples of arrays, which Python and kernels both reach."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float32]
Single = Any  # a number that stays float32 inside a kernel
Scalars = NDArray[Any]

_CACHE_LINE_BYTES = 64


def zeros(*shape: int) -> Array:
    """A float32 array that starts on a cache line, so that no vector straddles two."""
    size_bytes = 4 * math.prod(shape)
    memory = np.zeros(size_bytes + _CACHE_LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[start : start + size_bytes].view(np.float32).reshape(shape)


def table(values: Any) -> Array:
    """`values` in an array from `zeros`."""
    array = zeros(*np.shape(values))
    array[...] = values
    return array


def scalars(**initial: float) -> Scalars:
    """Named numbers that a kernel can change, as one record: `state = stage.scalars[0]`."""
    fields = [(name, "f8" if isinstance(value, float) else "i8") for name, value in initial.items()]
    return np.array([tuple(initial.values())], np.dtype((np.record, fields), align=True))


def arrays_in(state: Any, prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """Every array in a tree of named tuples, with its dotted name."""
    for name, value in state._asdict().items():
        if isinstance(value, tuple):
            yield from arrays_in(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray):
            yield prefix + name, value
