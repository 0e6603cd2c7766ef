"""The Fourier transform of the whole chain: 2N real samples to N bins.

Bin k lies at (k + ½) / 2N cycles per sample. The half-bin shift leaves no special DC or Nyquist
bin, so a spectrum is whole vectors; overlap-save filtering works as with the usual transform.
It is computed as two small matrix products (one Cooley-Tukey split, 16 by N/8), which suits any N
that is a multiple of 16, needs no heap, and at these sizes is faster than a general FFT.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import kernel, routine
from aec.kernels.simd import (
    LANES,
    conj,
    flat,
    imag,
    load,
    load_complex,
    make_complex,
    real,
    reverse,
    splat,
    store,
    times_j,
)
from aec.kernels.state import Array, constant, zeros

# The window is a matrix of 16 rows. The first step transforms its columns with a Hartley basis
# (cosine plus sine), which is real; reversing its lanes gives cosine minus sine.
_ANGLES = 2 * np.pi * np.outer(np.arange(LANES), np.arange(LANES) + 0.5) / LANES
_BASIS = (np.cos(_ANGLES) + np.sin(_ANGLES)).astype(np.float32)
_BASIS_TRANSPOSED = np.ascontiguousarray(_BASIS.T)
_HALF_ROWS = LANES // 2


class Transform(NamedTuple):
    twiddles: Array  # (column, part, lane)
    turns: Array  # cosine and sine of the second step: (i, j, part)
    work: Array  # (column, part, lane)
    sums: Array  # (column, lane)
    rows: Array  # (column, lane)


def make_transform(bins: int) -> Transform:
    columns = 2 * bins // LANES
    angles = np.pi * np.outer(np.arange(columns), np.arange(LANES) + 0.5) / bins
    twiddles = np.exp(-1j * angles) * (1 - 1j) / 2
    half = np.arange(columns // 2 + 2)
    turns = np.exp(2j * np.pi * np.outer(half, half) / columns)
    return Transform(
        constant(np.stack([twiddles.real, twiddles.imag], axis=1)),
        constant(np.stack([turns.real, turns.imag], axis=-1)),
        zeros(columns, 2, LANES),
        zeros(columns, LANES),
        zeros(columns, LANES),
    )


@routine
def _combine(basis: Array, factors: Array, row_step: int, column_step: int, out: Array) -> None:
    """Each row of `out` is the rows of `basis`, weighted by a column of `factors` and summed."""
    for block in range(0, len(out), 4):  # four sums share each load, and keep the adders busy
        column = min(block, len(out) - 4)
        a = b = c = d = splat(0.0)
        for row in range(len(basis)):
            x, at = load(basis, (row, 0)), row * row_step + column * column_step
            a += x * factors[np.uintp(at)]  # unsigned indexes need no test for being negative
            b += x * factors[np.uintp(at + column_step)]
            c += x * factors[np.uintp(at + 2 * column_step)]
            d += x * factors[np.uintp(at + 3 * column_step)]
        store(out, (column, 0), a)
        store(out, (column + 1, 0), b)
        store(out, (column + 2, 0), c)
        store(out, (column + 3, 0), d)


@routine
def forward(transform: Transform, samples: Array, offset: int, spectrum: Array) -> None:
    """Transform a window that holds `samples` from `offset` (0 or N) on, and zeros elsewhere.

    A `spectrum` of fewer than N bins gets the lowest ones.
    """
    work, turns = transform.work, transform.turns
    columns = len(work)
    half, basis = columns // 2, _BASIS[_HALF_ROWS if offset else 0 :]
    _combine(basis[: samples.size // columns], samples, columns, 1, transform.rows)
    for column in range(columns):
        both = load(transform.rows, (column, 0))
        twiddle = load_complex(transform.twiddles, (column, 0))
        store(work, (column, 0), make_complex(both, reverse(both)) * twiddle)

    # Mirrored columns share their cosines and sines, and so do mirrored groups of bins.
    for column in range(1, half):
        low, high = load_complex(work, (column, 0)), load_complex(work, (columns - column, 0))
        store(work, (column, 0), low + high)
        store(work, (columns - column, 0), times_j(high - low))
    groups = spectrum.shape[1] // LANES
    for group in range(min(half // 2 + 1, groups)):
        turn, even_cos = turns[group], load_complex(work, (0, 0))
        odd_cos = even_sin = odd_sin = make_complex(0.0, 0.0)
        # Two sums to a loop: four would not fit in the registers of AVX2.
        for odd in range(1, half + 1, 2):
            odd_cos += load_complex(work, (odd, 0)) * turn[np.uintp(odd), 0]
            odd_sin += load_complex(work, (columns - odd, 0)) * turn[np.uintp(odd), 1]
        for even in range(2, half + 1, 2):
            even_cos += load_complex(work, (even, 0)) * turn[np.uintp(even), 0]
            even_sin += load_complex(work, (columns - even, 0)) * turn[np.uintp(even), 1]
        kept, flipped = even_cos + odd_sin, odd_cos + even_sin
        if half - group < groups:
            store(spectrum, (half - group) * LANES, kept - flipped)
        store(spectrum, group * LANES, kept + flipped)


@routine
def inverse(transform: Transform, spectrum: Array, offset: int, samples: Array) -> None:
    """Fill `samples` with the inverse transform's window from `offset` (0 or N) on."""
    work, turns, sums, rows = transform.work, transform.turns, transform.sums, transform.rows
    columns = len(work)
    half = columns // 2
    for column in range(half // 2 + 1):
        turn = turns[column]
        even_cos = odd_cos = even_sin = odd_sin = make_complex(0.0, 0.0)
        for even in range(0, half, 2):
            bins = load_complex(spectrum, even * LANES)
            even_cos += bins * turn[np.uintp(even), 0]
            even_sin += bins * turn[np.uintp(even), 1]
        for odd in range(1, half, 2):
            bins = load_complex(spectrum, odd * LANES)
            odd_cos += bins * turn[np.uintp(odd), 0]
            odd_sin += bins * turn[np.uintp(odd), 1]
        cosines, sines = even_cos - odd_cos, times_j(odd_sin - even_sin)
        store(work, (half - column, 0), cosines + sines)
        store(work, (half + column, 0), cosines - sines)
        cosines, sines = even_cos + odd_cos, times_j(even_sin + odd_sin)
        store(work, (column, 0), cosines + sines)
        store(work, (columns - column if column else 0, 0), cosines - sines)

    scale = np.float32(1 / spectrum.shape[1])
    for column in range(columns):
        pair = load_complex(work, (column, 0)) * conj(load_complex(transform.twiddles, (column, 0)))
        store(sums, (column, 0), (real(pair) + reverse(imag(pair))) * scale)
    _combine(_BASIS_TRANSPOSED, flat(sums), 1, LANES, rows)
    for first in range(0, samples.size // columns, _HALF_ROWS):
        source = first + (_HALF_ROWS if offset else 0)
        for column in range(columns):
            for row in range(_HALF_ROWS):
                at = np.uintp((first + row) * columns + column)
                samples[at] = rows[column, np.uintp(source + row)]


@kernel
def forward_each(transform: Transform, blocks: Array, spectra: Array) -> None:
    for i in range(len(blocks)):
        forward(transform, blocks[i], 0, spectra[i])


@kernel
def inverse_each(transform: Transform, spectra: Array, blocks: Array) -> None:
    for i in range(len(blocks)):
        inverse(transform, spectra[i], 0, blocks[i])
