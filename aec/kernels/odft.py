"""The Fourier transform of the whole chain: the odd-frequency DFT, of 2N real samples to N bins.

Bin k lies at (k + ½) / 2N cycles per sample. The half-bin shift leaves no special DC or Nyquist
bin, so a spectrum is whole vectors; overlap-save filtering works as with the usual transform.

The window is read as a matrix of 32 rows, for one Cooley-Tukey split: a transform down each column,
twiddle factors, and a DFT across the columns. Both are matrix products, which suits any N that is a
multiple of 16 and needs no heap. A real column has 16 independent bins: one complex vector.

Output m of the DFT across the columns is vector 2m of the spectrum. Output -m holds negative
frequencies, and is the mirror image of vector 2m - 1.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import kernel, routine
from aec.kernels.simd import (
    LANES,
    Vector,
    conj,
    flat,
    imag,
    interleave_lower,
    interleave_upper,
    load,
    load_complex,
    make_complex,
    mirror_lower,
    mirror_upper,
    real,
    reverse,
    splat,
    splat_pair,
    store,
    store_pairs,
    times_j,
)
from aec.kernels.state import Array, constant, zeros

_ROWS, _HALF = 2 * LANES, LANES // 2
# Bin 15 - k of a column is the conjugate of bin k with the odd rows negated. So the basis needs
# only the lowest 8 bins: (row, their real parts and then their imaginary parts).
_ANGLES = 2 * np.pi * np.outer(np.arange(_ROWS), np.arange(_HALF) + 0.5) / _ROWS
_BASIS = np.hstack([np.cos(_ANGLES), -np.sin(_ANGLES)]).astype(np.float32)
_INVERSE_BASIS = _BASIS.T.copy()
_UPPER_NEGATIVE = np.repeat([1, -1], _HALF).astype(np.float32)
_ODD_NEGATIVE = np.tile([1, -1], _HALF).astype(np.float32)


class Transform(NamedTuple):
    dft_basis: Array  # (output, input and then cosine or sine)
    # These hold a complex vector for each column.
    twiddles: Array
    columns: Array  # the input of the DFT across the columns
    outputs: Array  # its output, with the first repeated at the end


def make_transform(bins: int) -> Transform:
    assert bins % LANES == 0 and bins >= 2 * LANES, "a spectrum is at least two whole vectors"
    count = bins // LANES
    outputs = np.arange(count // (2 if count % 2 else 4) + 1)  # the others follow by symmetry
    dft_angles = 2 * np.pi * np.outer(outputs, np.arange(count // 2 + 1)) / count
    dft_basis = np.stack([np.cos(dft_angles), np.sin(dft_angles)], axis=-1)
    angles = np.pi * np.outer(np.arange(count), np.arange(LANES) + 0.5) / bins
    return Transform(
        constant(dft_basis.reshape(len(outputs), -1)),
        constant(np.hstack([np.cos(angles), -np.sin(angles)])),
        zeros(count, 2 * LANES),
        zeros(count + 1, 2 * LANES),
    )


@routine
def forward(transform: Transform, samples: Array, offset: int, spectrum: Array) -> None:
    """Transform a window that holds `samples` from `offset` (0 or N) on, and zeros elsewhere.

    A `spectrum` of fewer than N bins gets the lowest ones.
    """
    count, first_row = len(transform.columns), LANES if offset else 0
    rows = _ROWS if samples.size > LANES * count else LANES
    for column in range((count + 1) // 2):
        opposite = _opposite(column, count)
        a = b = c = d = splat(0.0)
        for top in range(0, rows, _HALF):
            for row in range(top, top + _HALF, 2):
                even = load(_BASIS, (first_row + row, 0))
                odd = load(_BASIS, (first_row + row + 1, 0))
                at = row * count  # an unsigned index needs no test of its sign
                a += even * samples[np.uintp(at + column)]
                b += odd * samples[np.uintp(at + count + column)]
                c += even * samples[np.uintp(at + opposite)]
                d += odd * samples[np.uintp(at + count + opposite)]
        first = _bins_of_sums(a, b) * _load(transform.twiddles, column)
        second = _bins_of_sums(c, d) * _load(transform.twiddles, opposite)
        _store_column_pair(transform, column, first, second)

    vectors = spectrum.shape[1] // LANES
    _dft_across_columns(transform, vectors // 2 + 1)
    for m in range((vectors + 1) // 2):
        store(spectrum, 2 * m * LANES, _load(transform.outputs, m))
    for m in range(1, vectors // 2 + 1):
        store(spectrum, (2 * m - 1) * LANES, _mirrored(_load(transform.outputs, count - m)))


@routine
def forward_sliding(transform: Transform, frame: Array, earlier: Array, spectrum: Array) -> None:
    """Transform a window of the last call's `frame` and this one's, at the cost of one frame.

    `earlier` keeps the part of `spectrum` that the next call needs.
    """
    forward(transform, frame, frame.size, spectrum)
    for k in range(0, spectrum.shape[1], LANES):
        later = load_complex(spectrum, k)
        store(spectrum, k, load_complex(earlier, k) + later)
        store(earlier, k, times_j(later) * load(_ODD_NEGATIVE, 0))  # the same, N samples earlier


@routine
def inverse(transform: Transform, spectrum: Array, offset: int, samples: Array) -> None:
    """Fill `samples` with the inverse transform's window from `offset` (0 or N) on."""
    count, pairs, basis = len(transform.columns), flat(transform.columns), flat(_INVERSE_BASIS)
    for m in range((count + 1) // 2):
        positive = load_complex(spectrum, 2 * m * LANES)
        negative = _mirrored(load_complex(spectrum, ((2 * m if m else count) - 1) * LANES))
        _store_column_pair(transform, m, positive, negative)
    _dft_across_columns(transform, count)
    for column in range(count):  # an inverse DFT is a DFT read backwards
        bins = _load(transform.outputs, count - column) * conj(_load(transform.twiddles, column))
        _store(transform.columns, column, _sums_of_bins(bins))

    scale = np.float32(1 / (LANES * count))
    for first in range(0, samples.size, LANES * count):
        first_row = LANES if offset or first else 0
        for block in range(0, count, 2):
            column = min(block, count - 2)
            a = b = c = d = splat(0.0)  # each holds 16 rows of a column
            for k in range(_HALF):
                cosines = load(basis, _ROWS * k + first_row)
                sines = load(basis, _ROWS * (_HALF + k) + first_row)
                at = 2 * (LANES * column + k)
                a += cosines * splat_pair(pairs, at)
                b += sines * splat_pair(pairs, at + LANES)
                c += cosines * splat_pair(pairs, at + 2 * LANES)
                d += sines * splat_pair(pairs, at + 3 * LANES)
            left, right, top = (a + b) * scale, (c + d) * scale, first + column
            store_pairs(samples, (top, count), interleave_lower(left, right))
            store_pairs(samples, (top + _HALF * count, count), interleave_upper(left, right))


@routine
def _bins_of_sums(even: Vector, odd: Vector) -> Vector:
    """A column's 16 bins, from its sums with `_BASIS` over the even and over the odd rows."""
    low, high = even + odd, even - odd
    return make_complex(mirror_lower(low, high), mirror_upper(low, high) * load(_UPPER_NEGATIVE, 0))


@routine
def _sums_of_bins(bins: Vector) -> Vector:
    """The reverse: for each of the lowest 8 bins, a value for the even and one for the odd rows."""
    return _lower_twice(bins) + _lower_twice(_mirrored(bins)) * load(_ODD_NEGATIVE, 0)


@routine
def _lower_twice(bins: Vector) -> Vector:
    re, im = real(bins), imag(bins)
    return make_complex(interleave_lower(re, re), interleave_lower(im, im))


@routine
def _mirrored(bins: Vector) -> Vector:
    """The conjugates in reverse order: a real signal's bins at the opposite frequencies."""
    return conj(make_complex(reverse(real(bins)), reverse(imag(bins))))


@routine
def _opposite(column: int, count: int) -> int:
    """Columns go in pairs, c and -c. The first has no such partner, and takes the middle one."""
    return count - column if column else count // 2


@routine
def _store_column_pair(transform: Transform, column: int, first: Vector, second: Vector) -> None:
    """Columns c and -c have equal cosines and opposite sines: keep their sum and difference."""
    if column:
        first, second = first + second, first - second
    _store(transform.columns, column, first)
    _store(transform.columns, _opposite(column, len(transform.columns)), second)


@routine
def _dft_across_columns(transform: Transform, wanted: int) -> None:
    """Fill at least the first and the last `wanted` of `outputs`."""
    count, outputs = len(transform.columns), transform.outputs
    for m in range(min(len(transform.dft_basis), wanted)):
        odd_cos, odd_sin = _dft_sums(transform, m, 1, make_complex(0.0, 0.0))
        even_cos, even_sin = _dft_sums(transform, m, 2, _load(transform.columns, 0))
        cosines, sines = even_cos + odd_cos, times_j(even_sin + odd_sin)
        _store(outputs, m, cosines - sines)
        _store(outputs, count - m, cosines + sines)
        if count % 2 == 0:  # half way round, the odd columns have the other sign
            cosines, sines = even_cos - odd_cos, times_j(even_sin - odd_sin)
            _store(outputs, count // 2 + m, cosines - sines)
            _store(outputs, count // 2 - m, cosines + sines)


@routine
def _dft_sums(transform: Transform, m: int, first: int, initial: Vector) -> tuple[Vector, Vector]:
    """For output `m`, over every second column: the sums with cosines and with sines."""
    count, basis = len(transform.columns), transform.dft_basis[np.uintp(m)]
    cosines, sines = initial, make_complex(0.0, 0.0)
    for column in range(first, count // 2 + 1, 2):
        cosines += _load(transform.columns, column) * basis[np.uintp(2 * column)]
        sines += _load(transform.columns, count - column) * basis[np.uintp(2 * column + 1)]
    return cosines, sines


@routine
def _load(vectors: Array, index: int) -> Vector:
    """Faster than `load_complex`, as the distance between the two parts is a constant."""
    at = 2 * LANES * index
    return make_complex(load(flat(vectors), at), load(flat(vectors), at + LANES))


@routine
def _store(vectors: Array, index: int, value: Vector) -> None:
    at = 2 * LANES * index
    store(flat(vectors), at, real(value))
    store(flat(vectors), at + LANES, imag(value))


@kernel
def forward_each(transform: Transform, blocks: Array, spectra: Array) -> None:
    for i in range(len(blocks)):
        forward(transform, blocks[i], 0, spectra[i])


@kernel
def inverse_each(transform: Transform, spectra: Array, blocks: Array) -> None:
    for i in range(len(blocks)):
        inverse(transform, spectra[i], 0, blocks[i])
