"""Elementary functions and array operations on vectors. Array lengths are multiples of LANES."""

from aec.kernels.jit import routine
from aec.kernels.simd import (
    LANES,
    Vector,
    bits_of,
    exponent_part,
    flat,
    from_bits,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
    truncate,
)
from aec.kernels.state import Array

# Added to powers: far below any recorded sound, far above the denormals that slow a processor.
TINY_POWER = 1e-14

_MANTISSA_STEPS = float(1 << 23)
_EXPONENT_BIAS = 127.0
_LOG2_E = 1.4426950408889634


@routine
def log2(x: Vector) -> Vector:
    """Within 1e-5, for positive x."""
    leading = exponent_part(x)
    t = (x - leading) / (x + leading)
    u = t * t
    series = t * (2.8853901 + u * (0.9617967 + u * (0.5770780 + u * 0.4508)))
    return bits_of(leading) * (1.0 / _MANTISSA_STEPS) - _EXPONENT_BIAS + series


@routine
def exp2(x: Vector) -> Vector:
    """Within 1e-5 of the value; x is limited to ±40."""
    biased = minimum(maximum(x, -40.0), 40.0) + _EXPONENT_BIAS
    whole = truncate(biased + 0.5)
    y = (biased - whole) * (1.0 / _LOG2_E)
    series = 1.0 + y * (1.0 + y * (0.5 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120)))))
    return from_bits(whole * _MANTISSA_STEPS) * series


@routine
def sigmoid(x: Vector) -> Vector:
    return 1.0 / (1.0 + exp2(x * -_LOG2_E))


@routine
def tanh(x: Vector) -> Vector:
    return 2.0 * sigmoid(2.0 * x) - 1.0


@routine
def dot(a: Array, b: Array) -> float:
    products = splat(0.0)
    for i in range(0, a.size, LANES):
        products += load(a, i) * load(b, i)
    return total(products)


@routine
def copy(source: Array, target: Array) -> None:
    """Copy a row, front to back, so the source may overlap the target from behind."""
    for i in range(0, source.size, LANES):
        store(target, i, load(source, i))


@routine
def fill(values: Array, value: float) -> None:
    """For an array of any shape and length."""
    flat(values)[:] = value


@routine
def shift_left(values: Array, places: int) -> None:
    """Move a row of any length towards its start, or its end if `places` < 0. Zeros follow."""
    for step in range(values.size):
        i = step if places > 0 else values.size - 1 - step
        values[i] = values[i + places] if 0 <= i + places < values.size else 0.0


@routine
def largest(values: Array) -> int:
    """The index of the largest magnitude in a row of any length."""
    best, highest = 0, abs(values[0])
    for i in range(len(values)):
        if abs(values[i]) > highest:
            best, highest = i, abs(values[i])
    return best


@routine
def next_random(seed: int) -> int:
    """The "minimal standard" generator: from a positive seed, the next one below 2³¹."""
    return seed * 48271 % 2147483647
