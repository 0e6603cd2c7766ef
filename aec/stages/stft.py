"""Short-time Fourier transform: windows of two frames, a hop of one, and perfect reconstruction.

By default both windows are a sine. For a shorter overlap the analysis window rises slowly and falls
quickly, and the synthesis window covers only its end, so latency falls and resolution stays.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.odft import Transform, forward, inverse
from aec.kernels.simd import LANES, load, store
from aec.kernels.state import Array, constant, zeros
from aec.settings import Settings


class Stft(NamedTuple):
    """The analysis state of one signal."""

    spectrum: Array  # (part, bin)
    previous: Array  # the frame before
    window: Array
    scratch: Array


class InverseStft(NamedTuple):
    spectrum: Array  # (part, bin)
    pending: Array  # what the previous window adds to this frame
    window: Array  # from `start` on
    scratch: Array
    start: int  # where in the analysis window the output begins


def _rise(count: int) -> np.ndarray:
    return np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count)


def analysis_window(settings: Settings) -> np.ndarray:
    return np.r_[_rise(2 * settings.frame - settings.overlap), _rise(settings.overlap)[::-1]]


def hop_phase_signs() -> Array:
    """From one frame to the next, a steady tone at a bin's centre is multiplied by j times this."""
    return constant((-1.0) ** np.arange(LANES))


def make_stft(settings: Settings, bins: int) -> Stft:
    """Only the lowest `bins` are kept."""
    frame = settings.frame
    assert bins % LANES == 0 and bins <= frame
    return Stft(zeros(2, bins), zeros(frame), constant(analysis_window(settings)), zeros(2 * frame))


def make_inverse_stft(settings: Settings) -> InverseStft:
    frame, fade = settings.frame, _rise(settings.overlap) ** 2
    start = frame - settings.overlap
    window = np.r_[fade, np.ones(start), fade[::-1]] / analysis_window(settings)[start:]
    padded = constant(np.pad(window, (0, start)))
    return InverseStft(zeros(2, frame), zeros(frame), padded, zeros(3 * frame), start)


@routine
def analyse(signal: Stft, transform: Transform, samples: Array) -> None:
    """Update `signal.spectrum` with one more frame of samples."""
    frame = samples.size
    for i in range(0, frame, LANES):
        store(signal.scratch, i, load(signal.previous, i) * load(signal.window, i))
        store(signal.scratch, frame + i, load(samples, i) * load(signal.window, frame + i))
        store(signal.previous, i, load(samples, i))
    forward(transform, signal.scratch, 0, signal.spectrum)


@routine
def synthesise(signal: InverseStft, transform: Transform, samples: Array) -> None:
    """Turn `signal.spectrum` into `samples`, which lag it by the overlap."""
    frame = samples.size
    inverse(transform, signal.spectrum, 0, signal.scratch[: 2 * frame])
    window, kept = signal.window, signal.scratch[signal.start :]
    for i in range(0, frame, LANES):
        store(samples, i, load(signal.pending, i) + load(kept, i) * load(window, i))
        store(signal.pending, i, load(kept, frame + i) * load(window, frame + i))
