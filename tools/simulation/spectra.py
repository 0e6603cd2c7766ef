"""A short-time Fourier transform with sine windows and 50 % overlap, and its exact inverse."""

import numpy as np
from scipy import fft

from tools.simulation.sources import Signal


def short_spectra(signal: Signal, hop: int) -> Signal:
    """Shape (time, bin)."""
    padded = np.pad(signal, (hop, hop + -len(signal) % hop)).reshape(-1, hop)
    return fft.rfft(np.hstack([padded[:-1], padded[1:]]) * _window(hop))


def overlap_add(spectra: Signal) -> Signal:
    hop = spectra.shape[1] - 1
    frames = fft.irfft(spectra.astype(np.complex64)) * _window(hop)
    return (frames[:-1, hop:] + frames[1:, :hop]).ravel()


def _window(hop: int) -> Signal:
    return np.sin(np.pi * (np.arange(2 * hop, dtype=np.float32) + 0.5) / (2 * hop))
