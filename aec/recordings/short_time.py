"""Short-time spectra of whole arrays, for the fit and the blend. Time is the last axis."""

import numpy as np
from scipy import fft
from scipy.ndimage import convolve1d

TINY_POWER = 1e-14  # of a cell: under the noise of 24-bit audio, so it only prevents division by 0


class ShortTime:
    """A transform with half-overlapping windows, whose inverse is also its adjoint.

    It is scaled so that white noise has its own variance in every cell (one bin of one hop).
    """

    def __init__(self, sample_rate: int, hop_s: float) -> None:
        self.hop = hop = fft.next_fast_len(round(hop_s * sample_rate), real=True)
        self.hop_s = hop / sample_rate
        self.bins_hz = fft.rfftfreq(2 * hop, 1 / sample_rate)
        # The Vorbis window: it leaks far less than a sine does between distant bins.
        window = np.sin(np.pi / 2 * np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)) ** 2)
        self._analysis = (window / hop**0.5).astype(np.float32)
        self._synthesis = (window * hop**0.5).astype(np.float32)

    def hops_in(self, duration_s: float) -> int:
        return max(1, round(duration_s / self.hop_s))

    def analyse(self, signal: np.ndarray) -> np.ndarray:
        """(..., hop, bin). Window `i` is centred on sample `i * hop`."""
        padding = [(0, 0)] * (signal.ndim - 1) + [
            (self.hop, self.hop + -signal.shape[-1] % self.hop)
        ]
        return self.analyse_inside(np.pad(signal, padding))

    def synthesise(self, spectra: np.ndarray, length: int) -> np.ndarray:
        return self.synthesise_inside(spectra)[..., self.hop : self.hop + length]

    def analyse_inside(self, signal: np.ndarray) -> np.ndarray:
        """Only the windows that lie wholly inside `signal`."""
        windows = np.lib.stride_tricks.sliding_window_view(signal, 2 * self.hop, axis=-1)
        return fft.rfft(windows[..., :: self.hop, :] * self._analysis)

    def synthesise_inside(self, spectra: np.ndarray) -> np.ndarray:
        *outer, count, _ = spectra.shape
        windows = fft.irfft(spectra)
        windows *= self._synthesis
        signal = np.zeros((*outer, count + 1, self.hop), windows.dtype)
        signal[..., :-1, :] = windows[..., : self.hop]
        signal[..., 1:, :] += windows[..., self.hop :]
        return signal.reshape(*outer, -1)


def power(spectra: np.ndarray) -> np.ndarray:
    return np.square(spectra.real) + np.square(spectra.imag)


def smoothed(values: np.ndarray, hops: int = 1, bins: int = 1) -> np.ndarray:
    """The moving mean over the last two axes.

    It is a direct sum: a running one would lose quiet cells in the rounding error of loud ones.
    """
    for axis, count in ((-2, hops), (-1, bins)):
        if count > 1:
            values = convolve1d(values, np.full(count, 1 / count), axis, mode="reflect")
    return values
