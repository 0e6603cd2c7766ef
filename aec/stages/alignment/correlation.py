"""Generalised cross-correlation of two excerpts, in NumPy: a rough estimate of the path between."""

import numpy as np

RATE = 8_000  # Hz: the lowest that is supported, and enough for most of the energy of speech
WINDOW = np.hanning(2048).astype(np.float32)  # 256 ms: long against the lags that are searched
HOP = len(WINDOW) // 4

_SEARCH_SAMPLES = 320  # the strongest tap is looked for within 40 ms
_BAND_BINS = 32  # 125 Hz: wide enough that whitening keeps the room's fine structure
_FLOOR = 1e-4  # of a band's mean magnitude (-40 dB in power): quieter frames are not amplified


def spectra(signal: np.ndarray, window: np.ndarray, hop: int) -> np.ndarray:
    """(frame, bin)"""
    frames = np.lib.stride_tricks.sliding_window_view(signal, len(window))[::hop]
    # Unless it has to scale them, NumPy transforms float32 as float64, in thrice the memory.
    return np.fft.rfft(frames * (window * len(window)), norm="forward")


def cross_spectra(mic: np.ndarray, far: np.ndarray) -> np.ndarray:
    """(frame, bin), whitened. Both are mono at `RATE`, equally long, no shorter than `WINDOW`."""
    cross = spectra(mic, WINDOW, HOP) * spectra(far, WINDOW, HOP).conj()
    # Whitening each frame by its smoothed magnitude evens out the speech, but keeps the room.
    bands = np.abs(cross[:, 1:]).reshape(len(cross), -1, _BAND_BINS).mean(axis=2)
    cross[:, 1:] /= np.repeat(bands + _FLOOR * bands.mean(axis=0) + 1e-20, _BAND_BINS, axis=1)
    cross[:, 0] = 0
    return cross


def path_energy(mic: np.ndarray, far: np.ndarray) -> tuple[np.ndarray, int]:
    """The energy at each lag of `mic` behind `far`, with lag 0 in the middle, and its peak's index.

    Both are as for `cross_spectra`, and aligned within 40 ms.
    """
    energy = np.fft.fftshift(np.fft.irfft(cross_spectra(mic, far).sum(axis=0))) ** 2
    first = len(WINDOW) // 2 - _SEARCH_SAMPLES
    return energy, first + int(np.argmax(energy[first : first + 2 * _SEARCH_SAMPLES]))
