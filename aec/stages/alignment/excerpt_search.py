"""Looks for a known echo path in an excerpt of any length, such as the queued far end.

This is rare work, done in NumPy between frames. `path_search` covers a fixed range in the kernel.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.state import Array


class Match(NamedTuple):
    start: int  # the sample of `far` at which the best fit begins
    gain: float
    error_ratio: float  # error over mic power


def match_excerpt(taps: Array, far: Array, mic: Array) -> Match:
    """Find where `mic` best matches `far` filtered by `taps`. Those two are (channel, sample)."""
    count = far.shape[1]
    size = _fast_size(count)
    spectrum = (np.fft.rfft(far, size) * np.fft.rfft(taps, size)).sum(axis=0)
    starts = slice(taps.shape[1], count - mic.size + 1)
    cross = np.fft.irfft(spectrum * np.fft.rfft(mic, size).conj(), size)[starts]
    running = np.cumsum(np.square(np.fft.irfft(spectrum, size)[:count]), dtype=np.float64)
    energy = (running[mic.size - 1 :][starts] - np.r_[0, running][starts]) + 1e-6 * running[-1]
    explained = np.square(cross, dtype=np.float64) / (energy * float(mic @ mic) + 1e-30)
    best = int(explained.argmax())
    return Match(starts.start + best, cross[best] / (energy[best] + 1e-30), 1 - explained[best])


def _fast_size(count: int) -> int:
    """The first length from `count` up that is 4, 5 or 6 times a power of two."""
    unit = 1 << max((count - 1).bit_length() - 3, 0)
    return next(factor * unit for factor in (4, 5, 6, 8) if factor * unit >= count)
