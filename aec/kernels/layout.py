"""How a tree of state reaches a kernel: as one table of 64-bit words.

A number takes a word. An array takes one for its address and one for the length of each axis.
A tuple is its parts in order. A `Layout` says which is where, and is all that the compiler sees.
"""

import struct
from typing import Any, NamedTuple

import numpy as np

ENTRY = "aec_kernel"  # int64 ENTRY(int64 *table, int32 ...): the one symbol of an object file
RAISED = -(1 << 63)  # what it returns after an exception


class Leaf(NamedTuple):
    dtype: np.dtype
    axes: int | None  # None for a number


class Branch(NamedTuple):
    names: tuple[str, ...] | None  # None for a plain tuple
    parts: tuple["Layout", ...]


Layout = Leaf | Branch


def flatten(tree: tuple[Any, ...]) -> tuple[Layout, np.ndarray]:
    """The layout of `tree`, and its table, which is valid for as long as the arrays live."""
    words: list[int] = []
    return _add(tree, words), np.array(words, np.uint64)


def _add(value: Any, words: list[int]) -> Layout:
    if isinstance(value, tuple):
        parts = tuple(_add(part, words) for part in value)
        return Branch(getattr(value, "_fields", None), parts)
    if isinstance(value, np.ndarray):
        if not (value.flags.c_contiguous and value.flags.aligned):
            raise ValueError("a kernel takes only aligned, C-contiguous arrays")
        words += value.ctypes.data, *value.shape
        return Leaf(value.dtype, value.ndim)
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "biuf":
        raise TypeError(f"a kernel cannot take {type(value).__name__}")
    words += struct.unpack("=Q", number.tobytes().ljust(8, b"\0"))
    return Leaf(number.dtype, None)


def words_in(layout: Layout) -> int:
    if isinstance(layout, Branch):
        return sum(map(words_in, layout.parts))
    return 1 + (layout.axes or 0)


def spelled(layout: Layout) -> str:
    """`layout` as text that is the same in every version of Python and NumPy."""
    if isinstance(layout, Branch):
        return f"{layout.names}({','.join(map(spelled, layout.parts))})"
    return f"{layout.dtype.descr}{layout.axes}"
