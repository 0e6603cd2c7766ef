"""Where in an excerpt the echo lies, and how fast it moves, from whitened cross-correlations."""

from typing import NamedTuple

import numpy as np
import soxr
from scipy import fft
from scipy.ndimage import uniform_filter1d

from aec.identification.excerpt import Excerpt

_SEGMENT_S = 0.5
_SMOOTHING_HZ = 60
_WEAK_BAND = 1e-3  # of the mean cross-power: weaker bands are not raised to the level of the rest
_AROUND_S = 0.04  # drift is judged this far either side of the echo
_MOST_DRIFT_PPM = 1000
_DRIFT_BAND_HZ = 4000
# Drift is believed if allowing for it adds this much to the energy of the summed correlations.
_DRIFT_GAIN = 1.03
# The peak over the typical size of the correlation at other lags; unrelated speech reaches 8.
_ECHO_SCORE = 7.0


class Location(NamedTuple):
    """`lag` is that of the strongest tap, at the excerpt's start."""

    lag: int
    drift_ppm: float


def locate(excerpt: Excerpt, most_lag: int) -> Location | None:
    """The echo of the far channel that has the clearest one. None if there is no echo."""
    score, location = _clearest(excerpt, most_lag, _DRIFT_GAIN)
    if location is None or score < _ECHO_SCORE:
        return None
    if location.drift_ppm:  # it blurred each segment; a second look, without most of it, is finer
        rest = _clearest(without_drift(excerpt, location.drift_ppm), most_lag, 1.0)[1]
        return rest and Location(rest.lag, location.drift_ppm + rest.drift_ppm)
    return location


def without_drift(excerpt: Excerpt, drift_ppm: float) -> Excerpt:
    """The excerpt with its far end on the mic's clock, unmoved at the mic's first sample."""
    if not drift_ppm:
        return excerpt
    far = soxr.resample(excerpt.far, 1e6, 1e6 + drift_ppm, quality="VHQ")
    size = fft.next_fast_len(len(far) + excerpt.lead_in, real=True)
    advance = np.exp(2j * np.pi * fft.rfftfreq(size) * excerpt.lead_in * drift_ppm * 1e-6)
    far = fft.irfft(fft.rfft(far, size, axis=0) * advance[:, None], size, axis=0)
    return excerpt._replace(far=far[: len(excerpt.far)])


def _clearest(excerpt: Excerpt, most_lag: int, drift_gain: float) -> tuple[float, Location | None]:
    found = [_locate(excerpt, far, most_lag, drift_gain) for far in excerpt.far.T if far.any()]
    return max(found, default=(0.0, None))


def _locate(
    excerpt: Excerpt, far: np.ndarray, most_lag: int, drift_gain: float
) -> tuple[float, Location]:
    rate = excerpt.sample_rate
    step, around = round(_SEGMENT_S * rate), round(_AROUND_S * rate)
    starts = np.arange(0, len(excerpt.mic), step)
    rows = np.array(
        [_correlation(excerpt, far, int(s), step, most_lag) for s in starts], np.float32
    )
    # Energies add up even if drift moves the echo from one segment to the next.
    energy = uniform_filter1d(np.sum(rows**2, axis=0), around // 8)
    centres = {int(np.argmax(energy)), int(np.argmax(np.abs(rows.sum(axis=0))))}
    padded = np.pad(rows, [(0, 0), (around, around)])
    middles = starts + step / 2
    drifts = [_drift(padded[:, c : c + 2 * around], middles, rate, drift_gain) for c in centres]
    drift_ppm = max(drifts)[1]

    # An echo shows in the even segments and in the odd ones; a chance match of two sounds does not.
    halves = np.zeros((2, most_lag))
    for k, shift in enumerate(np.rint(middles * drift_ppm * 1e-6).astype(int)):
        halves[k % 2] += np.roll(rows[k], -shift)
    agreed = np.sqrt(np.maximum(halves[0] * halves[1], 0))
    lag = int(np.argmax(agreed))
    typical = np.sqrt(np.mean(np.sort(halves**2)[:, : round(0.99 * most_lag)], axis=1))
    return float(np.min(np.abs(halves[:, lag]) / (typical + 1e-30))), Location(lag, drift_ppm)


def _correlation(
    excerpt: Excerpt, far: np.ndarray, start: int, step: int, most_lag: int
) -> np.ndarray:
    """One segment of the mic against the far end, at lags from 0 up to `most_lag`."""
    mic = excerpt.mic[start : start + step]
    stop = excerpt.lead_in + start + len(mic)
    size = fft.next_fast_len(step + most_lag, real=True)
    before = far[excerpt.lead_in + start - most_lag : stop]
    cross = fft.rfft(mic, size) * fft.rfft(before, size).conj()
    level = uniform_filter1d(np.abs(cross), round(_SMOOTHING_HZ * size / excerpt.sample_rate))
    cross /= np.abs(level) + _WEAK_BAND * level.mean() + 1e-30
    return fft.irfft(cross, size)[-most_lag:]


def _drift(rows: np.ndarray, middles: np.ndarray, rate: int, gain: float) -> tuple[float, float]:
    """The energy of the rows' sum once they are lined up, and the drift that does it."""
    frequencies = fft.rfftfreq(rows.shape[1])
    band = frequencies * rate <= _DRIFT_BAND_HZ
    spectra = fft.rfft(rows * np.hanning(rows.shape[1]))[:, band]
    turns = 2j * np.pi * 1e-6 * np.outer(middles, frequencies[band])

    def energy(ppm: float) -> float:
        return float(np.sum(np.abs(np.sum(spectra * np.exp(turns * ppm), axis=0)) ** 2))

    # One step turns the top of the band by a whole cycle over the excerpt.
    step = 1e6 * rate / (_DRIFT_BAND_HZ * max(middles[-1], rate))
    reach = np.ceil(_MOST_DRIFT_PPM / step)
    best = max(step * np.arange(-reach, reach + 1), key=energy)
    for _ in range(6):
        step /= 3
        best = max(best + step * np.arange(-3, 4), key=energy)
    if len(rows) > 2 and energy(best) > gain * energy(0):
        return energy(best), float(best)
    return energy(0), 0.0
