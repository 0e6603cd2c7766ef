"""Sixteen float32 values as one number, for use inside kernels.

The compiler's own vectoriser fails on loops over many arrays. These types make the vectors
explicit, and LLVM maps them to what the processor has (AVX-512, AVX2, SSE or NEON).

    for k in range(0, bins, LANES):
        store(out, k, load(a, k) * load(b, (row, k)) + 1.0)

Vectors take + - * / with each other and with plain numbers. A complex vector comes from an array
whose last two axes are (real or imaginary, bin), and its index leaves the first of these out.
Arrays are C-contiguous. An array of integers is loaded and stored as its bits, 64 bytes at a time.
Compiled code checks no bounds. Called from Python, the operations use NumPy and do check them.
"""

from collections.abc import Callable
from typing import Any

from aec.kernels import numpy_vectors as plain

LANES = 16

Vector = Any  # how the vector types are annotated

# What an operation returns.
REAL, COMPLEX, BLOCK, FLOAT32, FLAT_ARRAY, NOTHING = range(6)
operations: list[tuple[Callable[..., Any], int, Callable[..., Any]]] = []


def _operation(
    result: int, in_python: Callable[..., Any], emit: Callable[..., Any]
) -> Callable[..., Any]:
    """A function that Python runs as `in_python`, and that `emit` compiles.

    `emit` gets the `Emitter` of compiler/vectors.py and the arguments.
    """
    operations.append((in_python, result, emit))
    return in_python


def _shuffle(*order: int) -> Callable[..., Any]:
    """Picks lanes from one vector, or from two of which the second has the lanes 16 to 31."""
    return _operation(REAL, plain.shuffle(order), lambda e, a, b=None: e.shuffle(a, order, b))


# The LANES values from `array[index]` on, and as many bins of a spectrum.
load = _operation(REAL, plain.load, lambda e, array, index: e.load(array, index))
load_complex = _operation(
    COMPLEX, plain.load_complex, lambda e, a, index: (e.load(a, index, 0), e.load(a, index, 1))
)
store = _operation(
    NOTHING, plain.store, lambda e, array, index, value: e.store(array, index, value)
)
# Two adjacent floats, repeated; and a vector stored as 8 such pairs, at the index (first, stride).
splat_pair = _operation(REAL, plain.splat_pair, lambda e, array, index: e.splat_pair(array, index))
store_pairs = _operation(NOTHING, plain.store_pairs, lambda e, a, at, x: e.store_pairs(a, at, x))
# The values of a row at 16 positions, which are rounded down. None may be negative.
look_up = _operation(REAL, plain.look_up, lambda e, row, positions: e.look_up(row, positions))
# A one-dimensional view of an array; `reshape` would call out of the kernel each time.
flat = _operation(FLAT_ARRAY, plain.flat, lambda e, array: e.flat(array))

splat = _operation(REAL, plain.splat, lambda e, a: a)
total = _operation(FLOAT32, plain.total, lambda e, a: e.total(a))
sqrt = _operation(REAL, plain.sqrt, lambda e, a: e.call("sqrt", a))
magnitude = _operation(REAL, plain.magnitude, lambda e, a: e.call("fabs", a))
maximum = _operation(REAL, plain.maximum, lambda e, a, b: e.pick(">", a, b))
minimum = _operation(REAL, plain.minimum, lambda e, a, b: e.pick("<", a, b))

reverse = _shuffle(*reversed(range(16)))
# One half of the first vector, and then the same half of the second in reverse.
mirror_lower = _shuffle(*range(8), *reversed(range(16, 24)))
mirror_upper = _shuffle(*range(8, 16), *reversed(range(24, 32)))
interleave_lower = _shuffle(*(lane + second for lane in range(8) for second in (0, 16)))
interleave_upper = _shuffle(*(lane + second for lane in range(8, 16) for second in (0, 16)))

make_complex = _operation(COMPLEX, plain.make_complex, lambda e, a, b: (a, b))
real = _operation(REAL, plain.real, lambda e, z: z[0])
imag = _operation(REAL, plain.imag, lambda e, z: z[1])
conj = _operation(COMPLEX, plain.conj, lambda e, z: (z[0], e.builder.fneg(z[1])))
times_j = _operation(COMPLEX, plain.times_j, lambda e, z: (e.builder.fneg(z[1]), z[0]))
power = _operation(REAL, plain.power, lambda e, z: e.dot(z, z))
inner = _operation(REAL, plain.inner, lambda e, a, b: e.dot(a, b))  # Re(a conj(b))

# A float's bits read as an integer, and the reverse: the basis of a fast logarithm and exponential.
bits_of = _operation(REAL, plain.bits_of, lambda e, a: e.builder.sitofp(e.as_words(a), e.floats))
from_bits = _operation(
    REAL, plain.from_bits, lambda e, a: e.as_floats(e.builder.fptosi(a, e.words))
)
exponent_part = _operation(REAL, plain.exponent_part, lambda e, a: e.on_bits("and_", a, 0x7F800000))
truncate = _operation(
    REAL, plain.truncate, lambda e, a: e.builder.sitofp(e.builder.fptosi(a, e.words), e.floats)
)

# Integer dot products. A block is 16 bytes in each lane: four vectors, each with a 32-bit word of
# every lane. `splat_block` gives all lanes the same 16 bytes.
load_block = _operation(BLOCK, plain.load_block, lambda e, a, index: e.load_block(a, index))
splat_block = _operation(BLOCK, plain.splat_block, lambda e, a, index: e.splat_block(a, index))
# `dot_bytes(sums, codes, weights)` adds each lane's 16 products to the int32 `sums`. The products
# of the words' first two bytes are summed in 16 bits, and so are the others: neither may overflow.
dot_bytes = _operation(REAL, plain.dot_bytes, lambda e, sums, x, w: e.dot_bytes(sums, x, w))
# With inputs in this order, each of those partial sums takes eight consecutive inputs.
BLOCK_ORDER = (0, 1, 8, 9, 2, 3, 10, 11, 4, 5, 12, 13, 6, 7, 14, 15)
# These take 2²³ + code in each lane, and give its byte: the code, less 128 where
# `processor.signed_codes()`. The first joins four vectors into one of words. The second stores 16
# bytes in BLOCK_ORDER.
pack_codes = _operation(REAL, plain.pack_codes, lambda e, *parts: e.pack_codes(parts))
store_codes = _operation(
    NOTHING,
    lambda array, index, value: plain.store_codes(array, index, value, BLOCK_ORDER),
    lambda e, array, index, value: e.store_codes(array, index, value, BLOCK_ORDER),
)
