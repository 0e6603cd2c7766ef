"""The lag of the echo's strongest tap in an excerpt, by whitened cross-correlation."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from aec.identification.excerpt import Excerpt

_SEGMENT_S = 0.5  # each is whitened by itself, so that loud speech does not outweigh the rest
_SMOOTHING_HZ = 60  # wider than a room's resonances, which must survive the whitening
_WEAK_BAND = 1e-3  # of the mean cross-power: weaker bands are not raised to the level of the rest
# The peak over the typical size of the correlation at other lags, in both halves of the segments.
_ECHO_SCORE = 7.0


def strongest_lag(excerpt: Excerpt, max_lag: int) -> int | None:
    """Of the far channel that has the clearest echo. None if there is no echo."""
    found = [_peak(excerpt, far, max_lag) for far in excerpt.far.T if far.any()]
    score, lag = max(found, default=(0.0, 0))
    return lag if score >= _ECHO_SCORE else None


def _peak(excerpt: Excerpt, far: np.ndarray, max_lag: int) -> tuple[float, int]:
    """An echo shows in the even segments and in the odd ones; a chance match does not."""
    length, halves = round(_SEGMENT_S * excerpt.sample_rate), np.zeros((2, max_lag))
    for index, start in enumerate(range(0, len(excerpt.mic), length)):
        halves[index % 2] += _correlation(excerpt, far, start, length, max_lag)
    lag = int(np.argmax(halves[0] * halves[1]))
    typical = np.sqrt(np.mean(np.sort(halves**2)[:, : round(0.99 * max_lag)], axis=1))
    return float(np.min(np.abs(halves[:, lag]) / (typical + 1e-30))), lag


def _correlation(
    excerpt: Excerpt, far: np.ndarray, start: int, length: int, max_lag: int
) -> np.ndarray:
    """One segment of the mic against the far end, at lags from 0 up to `max_lag`."""
    mic = excerpt.mic[start : start + length]
    # Cut off abruptly, both signals would end in a click, and those two would match at lag 0.
    mic = mic * np.sin(np.linspace(0, np.pi, len(mic)))
    stop = excerpt.lead_in + start + len(mic)
    size = fft.next_fast_len(length + max_lag, real=True)
    before = far[excerpt.lead_in + start - max_lag : stop]
    cross = fft.rfft(mic, size) * fft.rfft(before, size).conj()
    level = uniform_filter1d(np.abs(cross), round(_SMOOTHING_HZ * size / excerpt.sample_rate))
    cross /= np.abs(level) + _WEAK_BAND * level.mean() + 1e-30
    return fft.irfft(cross, size)[-max_lag:]
