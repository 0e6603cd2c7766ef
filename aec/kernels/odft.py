"""The Fourier transform of the whole chain: the odd-frequency DFT, of 2N real samples to N bins.

Bin k lies at (k + ½) / 2N cycles per sample. The half-bin shift leaves no special DC or Nyquist
bin, so a spectrum is whole vectors; overlap-save filtering works as with the usual transform.

The window is read as a matrix of 16 rows, for one Cooley-Tukey split: a transform down each column,
twiddle factors, and a DFT across the columns. Both are matrix products, which suits any N that is a
multiple of 16 and needs no heap. A real column has only 8 independent bins, so between the steps
a vector is "packed": it holds their 8 real parts, and then their 8 imaginary parts.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import kernel, routine
from aec.kernels.simd import (
    LANES,
    Vector,
    flat,
    imag,
    interleave_lower,
    interleave_upper,
    load,
    load_complex,
    lower_halves,
    make_complex,
    real,
    reverse,
    splat,
    splat_pair,
    store,
    store_pairs,
    swap_halves,
    upper_halves,
)
from aec.kernels.state import Array, constant, zeros

_ROWS, _HALF = LANES, LANES // 2
_ANGLES = 2 * np.pi * np.outer(np.arange(_ROWS), np.arange(_HALF) + 0.5) / _ROWS
_BASIS = np.hstack([np.cos(_ANGLES), -np.sin(_ANGLES)]).astype(np.float32)  # (row, lane)
# (half of the window, lane of a packed vector, each of 8 rows twice)
_INVERSE_BASIS = np.repeat(_BASIS.reshape(2, _HALF, LANES).swapaxes(1, 2), 2, axis=2).copy()
_CONJUGATE = np.repeat([1, -1], _HALF).astype(np.float32)


class Transform(NamedTuple):
    twiddles: Array  # (column, lane): factors for a packed vector, then for its swapped halves
    dft_basis: Array  # (pair of outputs, input and then output and then cosine or sine)
    columns: Array  # (column, lane): the input of the DFT across columns
    outputs: Array  # (column, lane): its output, with the first row repeated at the end


def make_transform(bins: int) -> Transform:
    assert bins % LANES == 0 and bins >= 2 * LANES, "a spectrum is at least two whole vectors"
    columns = 2 * bins // _ROWS
    angles = np.pi * np.outer(np.arange(columns), np.arange(_HALF) + 0.5) / bins
    cosines, sines = np.cos(angles), np.sin(angles)
    outputs = np.arange(columns // 8 * 2 + 2).reshape(-1, 1, 2)
    dft_angles = 2 * np.pi * outputs * np.arange(columns // 2 + 1)[:, None] / columns
    dft_basis = np.stack([np.cos(dft_angles), np.sin(dft_angles)], axis=-1)
    return Transform(
        constant(np.hstack([cosines, cosines, sines, -sines])),
        constant(dft_basis.reshape(len(outputs), -1)),
        zeros(columns, LANES),
        zeros(columns + 1, LANES),
    )


@routine
def forward(transform: Transform, samples: Array, offset: int, spectrum: Array) -> None:
    """Transform a window that holds `samples` from `offset` (0 or N) on, and zeros elsewhere.

    A `spectrum` of fewer than N bins gets the lowest ones.
    """
    count, first_row = len(transform.columns), _HALF if offset else 0
    columns, twiddles = flat(transform.columns), flat(transform.twiddles)
    rows = _ROWS if samples.size > _HALF * count else _HALF
    for block in range(0, count, 4):  # four sums use each load of the basis
        column = min(block, count - 4)
        a = b = c = d = splat(0.0)
        for top in range(0, rows, _HALF):
            for row in range(top, top + _HALF):
                basis, at = load(_BASIS, (first_row + row, 0)), row * count + column
                a += basis * samples[np.uintp(at)]  # an unsigned index needs no test of its sign
                b += basis * samples[np.uintp(at + 1)]
                c += basis * samples[np.uintp(at + 2)]
                d += basis * samples[np.uintp(at + 3)]
        store(columns, LANES * column, _twiddled(a, twiddles, column, 1.0))
        store(columns, LANES * (column + 1), _twiddled(b, twiddles, column + 1, 1.0))
        store(columns, LANES * (column + 2), _twiddled(c, twiddles, column + 2, 1.0))
        store(columns, LANES * (column + 3), _twiddled(d, twiddles, column + 3, 1.0))

    vectors, outputs = spectrum.shape[1] // LANES, flat(transform.outputs)
    _dft_across_columns(transform, vectors)
    for i in range(vectors):
        low, high = load(outputs, LANES * i), _mirrored(load(outputs, LANES * (count - 1 - i)))
        store(spectrum, LANES * i, make_complex(lower_halves(low, high), upper_halves(low, high)))


@routine
def inverse(transform: Transform, spectrum: Array, offset: int, samples: Array) -> None:
    """Fill `samples` with the inverse transform's window from `offset` (0 or N) on."""
    count, twiddles = len(transform.columns), flat(transform.twiddles)
    columns, outputs = flat(transform.columns), flat(transform.outputs)
    for i in range(count // 2):
        bins = load_complex(spectrum, LANES * i)
        store(columns, LANES * i, lower_halves(real(bins), imag(bins)))
        store(columns, LANES * (count - 1 - i), _mirrored(upper_halves(real(bins), imag(bins))))
    _dft_across_columns(transform, count)
    # An inverse DFT is a DFT read backwards. From here on, a vector is 8 rows of two columns.
    for column in range(0, count, 2):
        left = _twiddled(load(outputs, LANES * (count - column)), twiddles, column, -1.0)
        right = _twiddled(load(outputs, LANES * (count - column - 1)), twiddles, column + 1, -1.0)
        store(columns, LANES * column, interleave_lower(left, right))
        store(columns, LANES * (column + 1), interleave_upper(left, right))

    scale = np.float32(1 / (_HALF * count))
    for half in range(2 if samples.size > _HALF * count else 1):
        which, first = 1 if offset else half, half * _HALF * count
        for block in range(0, count, 4):
            column = min(block, count - 4)
            a = b = c = d = splat(0.0)
            for lane in range(0, LANES, 2):
                at = LANES * column + 2 * lane
                even = load(_INVERSE_BASIS, (which, lane, 0))
                odd = load(_INVERSE_BASIS, (which, lane + 1, 0))
                a += even * splat_pair(columns, at)
                b += odd * splat_pair(columns, at + 2)
                c += even * splat_pair(columns, at + 2 * LANES)
                d += odd * splat_pair(columns, at + 2 * LANES + 2)
            store_pairs(samples, (first + column, count), (a + b) * scale)
            store_pairs(samples, (first + column + 2, count), (c + d) * scale)


@routine
def _twiddled(packed: Vector, twiddles: Array, column: int, direction: float) -> Vector:
    """`direction` is 1 for the forward transform and -1 for the inverse."""
    cosines, sines = load(twiddles, 2 * LANES * column), load(twiddles, (2 * column + 1) * LANES)
    return packed * cosines + swap_halves(packed) * sines * direction


@routine
def _mirrored(packed: Vector) -> Vector:
    """The conjugates in reverse order: a real signal's bins at the opposite frequencies."""
    return swap_halves(reverse(packed)) * load(_CONJUGATE, 0)


@routine
def _dft_across_columns(transform: Transform, wanted: int) -> None:
    """Fill at least the first and the last `wanted` of `outputs`. This overwrites `columns`."""
    count, columns, outputs = len(transform.columns), flat(transform.columns), transform.outputs
    half = count // 2
    # Columns c and -c have the same cosines and opposite sines.
    for c in range(1, half):
        low, high = load(columns, LANES * c), load(columns, LANES * (count - c))
        store(columns, LANES * c, low + high)
        store(columns, LANES * (count - c), swap_halves(low - high) * load(_CONJUGATE, 0))
    for pair in range(min(len(transform.dft_basis), wanted // 2 + 1)):
        basis, first = transform.dft_basis[pair], load(columns, 0)
        odd = _dft_sums(columns, count, basis, 1, splat(0.0))
        even = _dft_sums(columns, count, basis, 2, first)
        _store_four_outputs(flat(outputs), count, 2 * pair, even[0], odd[0], even[1], odd[1])
        _store_four_outputs(flat(outputs), count, 2 * pair + 1, even[2], odd[2], even[3], odd[3])


@routine
def _dft_sums(
    columns: Array, count: int, basis: Array, first: int, initial: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """Over every second column: the sums with cosines and with sines, for two outputs."""
    a = c = initial
    b = d = splat(0.0)
    for column in range(first, count // 2 + 1, 2):
        symmetric = load(columns, LANES * column)
        antisymmetric = load(columns, LANES * (count - column))
        a += symmetric * basis[np.uintp(4 * column)]
        b += antisymmetric * basis[np.uintp(4 * column + 1)]
        c += symmetric * basis[np.uintp(4 * column + 2)]
        d += antisymmetric * basis[np.uintp(4 * column + 3)]
    return a, b, c, d


@routine
def _store_four_outputs(
    outputs: Array,
    count: int,
    k: int,
    even_cos: Vector,
    odd_cos: Vector,
    even_sin: Vector,
    odd_sin: Vector,
) -> None:
    """Outputs ±k and half ± k differ only in the signs of these sums."""
    cosines, sines = even_cos - odd_cos, odd_sin - even_sin
    store(outputs, LANES * (count // 2 - k), cosines + sines)
    store(outputs, LANES * (count // 2 + k), cosines - sines)
    cosines, sines = even_cos + odd_cos, even_sin + odd_sin
    store(outputs, LANES * k, cosines + sines)
    store(outputs, LANES * (count - k), cosines - sines)


@kernel
def forward_each(transform: Transform, blocks: Array, spectra: Array) -> None:
    for i in range(len(blocks)):
        forward(transform, blocks[i], 0, spectra[i])


@kernel
def inverse_each(transform: Transform, spectra: Array, blocks: Array) -> None:
    for i in range(len(blocks)):
        inverse(transform, spectra[i], 0, blocks[i])
