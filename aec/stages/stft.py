"""Short-time spectra: 20 ms sine windows that overlap by half, and add up again exactly."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.odft import Transform, forward, inverse
from aec.kernels.simd import LANES, load, store
from aec.kernels.state import Array, table, zeros


class Stft(NamedTuple):
    """One signal on its way into, or out of, the frequency domain."""

    spectrum: Array  # (part, bin)
    overlap: Array  # what the previous frame left
    window: Array
    scratch: Array


def make_stft(frame: int, bins: int) -> Stft:
    """Only the lowest `bins` are kept; synthesis needs them all."""
    window = np.sin(np.pi * (np.arange(2 * frame) + 0.5) / (2 * frame))
    return Stft(zeros(2, bins), zeros(frame), table(window), zeros(2 * frame))


@routine
def analyse(signal: Stft, transform: Transform, samples: Array) -> None:
    """Update `signal.spectrum` with one more frame of samples."""
    frame = samples.size
    for i in range(0, frame, LANES):
        store(signal.scratch, i, load(signal.overlap, i) * load(signal.window, i))
        store(signal.scratch, frame + i, load(samples, i) * load(signal.window, frame + i))
        store(signal.overlap, i, load(samples, i))
    forward(transform, signal.scratch, 0, signal.spectrum)


@routine
def synthesise(signal: Stft, transform: Transform, samples: Array) -> None:
    """Turn `signal.spectrum` into `samples`, which are one frame behind it."""
    frame = samples.size
    inverse(transform, signal.spectrum, 0, signal.scratch)
    for i in range(0, frame, LANES):
        rising = load(signal.scratch, i) * load(signal.window, i)
        store(samples, i, load(signal.overlap, i) + rising)
        store(signal.overlap, i, load(signal.scratch, frame + i) * load(signal.window, frame + i))
