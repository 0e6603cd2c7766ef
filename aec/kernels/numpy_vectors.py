"""The vectors of `simd` in NumPy, with bounds checks: what they are when run as plain Python."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aec.kernels.processor import signed_codes

LANES = 16
_ALTERNATING = np.arange(LANES) % 2

Index = int | tuple[int, ...]


def values_of(operand: Any) -> Any:
    """The lanes of a vector, or a number as float32."""
    return operand.values if type(operand) is Lanes else np.float32(operand)


def _operator(ufunc: np.ufunc) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return (
        lambda self, other: Lanes(ufunc(self.values, values_of(other))),
        lambda self, other: Lanes(ufunc(values_of(other), self.values)),
    )


class Lanes:
    """A real or complex vector. It is a value, so `+=` makes a new one and changes no other."""

    __slots__ = ("values",)
    __array_ufunc__ = None  # so that a NumPy number on the left leaves the operation to this class

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __repr__(self) -> str:
        return f"Lanes({self.values})"

    __add__, __radd__ = _operator(np.add)
    __sub__, __rsub__ = _operator(np.subtract)
    __mul__, __rmul__ = _operator(np.multiply)
    __truediv__, __rtruediv__ = _operator(np.divide)


def lanewise(function: Callable[..., Any]) -> Callable[..., Lanes]:
    """`function` of arrays, as a function of vectors and numbers."""

    def operation(*operands: Any) -> Lanes:
        values = function(*map(values_of, operands))
        return Lanes(values if values.ndim else np.full(LANES, values))

    return operation


def _reach(
    array: np.ndarray, index: Index, part: int | None = None, size_bytes: int = 4 * LANES
) -> np.ndarray:
    """The bytes from `array[index]` on, as float32. They must lie within one row."""
    *rows, first = index if isinstance(index, tuple) else (index,)
    if part is not None:
        rows.append(part)
    suitable = array.dtype == np.float32 or array.dtype.kind in "iu"
    if len(rows) + 1 != array.ndim or not array.flags.c_contiguous or not suitable:
        raise TypeError(f"cannot reach a vector in {array.dtype} {array.shape} with {index}")
    end = first + size_bytes // array.itemsize
    if first < 0 or end > array.shape[-1] or (rows and min(rows) < 0):
        raise IndexError(f"a vector at {index} is out of bounds for the shape {array.shape}")
    return array[tuple(rows)][first:end].view(np.float32)


def load(array: np.ndarray, index: Index) -> Lanes:
    return Lanes(_reach(array, index).copy())


def load_complex(array: np.ndarray, index: Index) -> Lanes:
    return Lanes(to_complex(_reach(array, index, 0), _reach(array, index, 1)))


def store(array: np.ndarray, index: Index, value: Any) -> None:
    values = values_of(value)
    if values.dtype == np.complex64:
        _reach(array, index, 0)[:], _reach(array, index, 1)[:] = values.real, values.imag
    else:
        _reach(array, index)[:] = values


def splat_pair(array: np.ndarray, index: Index) -> Lanes:
    return Lanes(_reach(array, index, size_bytes=8).take(_ALTERNATING))


def store_pairs(array: np.ndarray, index: tuple[int, int], value: Lanes) -> None:
    first, stride = index
    for i, pair in enumerate(value.values.reshape(-1, 2)):
        _reach(array, first + i * stride, size_bytes=8)[:] = pair


def look_up(row: np.ndarray, positions: Lanes) -> Lanes:
    return Lanes(row[positions.values.astype(np.uint32)])


def shuffle(order: tuple[int, ...]) -> Callable[..., Lanes]:
    lanes = np.array(order)
    return lanewise(lambda *vectors: np.concatenate(vectors)[lanes])


def flat(array: np.ndarray) -> np.ndarray:
    if not array.flags.c_contiguous:
        raise TypeError("cannot flatten an array that is not C-contiguous")
    return array.reshape(-1)


def to_complex(real: Any, imag: Any) -> np.ndarray:
    values = np.empty(LANES, np.complex64)
    values.real, values.imag = real, imag
    return values


def total(vector: Lanes) -> np.float32:
    return vector.values.sum()


splat = lanewise(lambda a: a)
sqrt = lanewise(np.sqrt)
magnitude = lanewise(np.abs)
# As in the compiled code, a NaN on either side gives the second operand.
maximum = lanewise(lambda a, b: np.where(a > b, a, b))
minimum = lanewise(lambda a, b: np.where(a < b, a, b))
make_complex = lanewise(to_complex)
real = lanewise(np.real)
imag = lanewise(np.imag)
conj = lanewise(np.conj)
times_j = lanewise(lambda z: to_complex(-z.imag, z.real))
power = lanewise(lambda z: z.real * z.real + z.imag * z.imag)
inner = lanewise(lambda a, b: a.real * b.real + a.imag * b.imag)
bits_of = lanewise(lambda a: a.view(np.int32).astype(np.float32))
from_bits = lanewise(lambda a: a.astype(np.int32).view(np.float32))
exponent_part = lanewise(lambda a: (a.view(np.int32) & 0x7F800000).view(np.float32))
truncate = lanewise(np.trunc)


# A block is an array of int8 with the axes (word, lane, byte).
def load_block(array: np.ndarray, index: Index) -> np.ndarray:
    return _reach(array, index, size_bytes=16 * LANES).view(np.int8).reshape(4, LANES, 4).copy()


def splat_block(array: np.ndarray, index: Index) -> np.ndarray:
    return _reach(array, index, size_bytes=16).view(np.int8).reshape(4, 1, 4).copy()


_CODE_TYPE, _CODE_FLIP = (np.int8, 0x80) if signed_codes() else (np.uint8, 0)


def dot_bytes(sums: Lanes, codes: np.ndarray, weights: np.ndarray) -> Lanes:
    by_byte = np.multiply(codes.view(_CODE_TYPE), weights, dtype=np.int32).sum(0, np.int32)
    partial = by_byte[:, ::2] + by_byte[:, 1::2]
    if np.abs(partial).max() >= 1 << 15:
        raise OverflowError("a partial sum of dot_bytes does not fit in 16 bits")
    return Lanes((sums.values.view(np.int32) + partial[:, 0] + partial[:, 1]).view(np.float32))


def _codes(vector: Lanes) -> np.ndarray:
    return vector.values.view(np.uint32).astype(np.uint8) ^ _CODE_FLIP


def pack_codes(*parts: Lanes) -> Lanes:
    return Lanes(np.stack([_codes(part) for part in parts], axis=1).view(np.float32).ravel())


def store_codes(array: np.ndarray, index: Index, value: Lanes, order: tuple[int, ...]) -> None:
    _reach(array, index, size_bytes=LANES).view(np.uint8)[:] = _codes(value).take(order)
