"""How much longer the far end must be made to keep time with the mic: drift, or a wrong rate."""

import itertools

import numpy as np

from aec.files.source import ArraySource
from aec.recordings.matching import MAX_DRIFT_PPM, SEARCH_RANGE_S, SPAN_S, Match, search
from aec.recordings.narrowband import Narrowband
from aec.stages.alignment.correlation import HOP, RATE, WINDOW, cross_spectra

_DRIFT_MATCHES = 12  # the best ones, up to 4 minutes in all; more would only cost time
_DRIFT_BINS = np.arange(48, 870, 3)  # 190 to 3400 Hz
_DOPPLER_FFT_SIZE = 2048  # over the hops of one match; samples the peak about 6 times
_PEAK_FIT_PPM = 4  # a parabola is fitted this far either side of the peak, which is 30 ppm wide
_MIN_DRIFT_GAIN = 1.03  # drift is accepted if allowing for it adds this much to the path's energy

_RATES = (8_000, 11_025, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 88_200, 96_000)
_COMMON_MISTAKES = (44_100 / 48_000, 1 / 2, 1 / 3, 2 / 3)
_LENGTH_TOLERANCE = 0.05  # a ratio of rates is also tried if it makes the lengths agree this well
_TESTED_SPANS = 2  # for each ratio, as a search is slow


def find_drift_ppm(mic: Narrowband, far: Narrowband, matches: list[Match]) -> float:
    """Positive if the mic's clock is the faster one.

    Drift is a Doppler shift: the phase of each bin of the cross-spectrum rotates at a speed in
    proportion to its frequency.
    """
    doppler = np.zeros((len(_DRIFT_BINS), _DOPPLER_FFT_SIZE), np.float32)
    for match in sorted(matches, key=lambda match: -match.score)[:_DRIFT_MATCHES]:
        cross = cross_spectra(*match.excerpts(mic, far)).T[_DRIFT_BINS]
        doppler += np.abs(np.fft.fft(cross, _DOPPLER_FFT_SIZE, norm="forward")) ** 2
    drifts_ppm = np.arange(-MAX_DRIFT_PPM, MAX_DRIFT_PPM + 1)
    energy, shifts = np.zeros(len(drifts_ppm)), np.fft.fftshift(np.fft.fftfreq(_DOPPLER_FFT_SIZE))
    for row, cycles_per_hop in zip(doppler, _DRIFT_BINS * HOP / len(WINDOW), strict=True):
        wrapped = (0.5 - 1e-6 * drifts_ppm * cycles_per_hop) % 1 - 0.5
        energy += np.interp(wrapped, shifts, np.fft.fftshift(row))
    best = int(energy.argmax())
    if not energy[best] > _MIN_DRIFT_GAIN * energy[MAX_DRIFT_PPM]:
        return 0.0
    near = slice(max(0, best - _PEAK_FIT_PPM), best + _PEAK_FIT_PPM + 1)
    curvature, slope, _ = np.polyfit(drifts_ppm[near] - drifts_ppm[best], energy[near], 2)
    return float(
        drifts_ppm[best] + (np.clip(-slope / curvature / 2, -1, 1) if curvature < 0 else 0)
    )


def find_rate_error(mic: Narrowband, far: Narrowband, rate_ratio: float) -> float:
    """The factor on the far end's length with which it matches the mic best, or 1.

    `rate_ratio` is the far end's stated rate over the mic's: both may in truth be the same.
    """
    if not (mic.powers.any() and far.powers.any()):
        return 1.0
    candidates = {1.0, rate_ratio, *_COMMON_MISTAKES, *(1 / ratio for ratio in _COMMON_MISTAKES)}
    lengths = mic.duration_s / far.duration_s
    ratios = (a / b for a, b in itertools.permutations(_RATES, 2))
    candidates |= {ratio for ratio in ratios if abs(ratio / lengths - 1) < _LENGTH_TOLERANCE}
    scores = {ratio: _match_score(mic, far, ratio) for ratio in sorted(candidates)}
    return max(scores, key=lambda ratio: (scores[ratio], ratio == 1))


def _match_score(mic: Narrowband, far: Narrowband, length_ratio: float) -> float:
    """Of the best match in the spans where both would be loudest."""
    seconds = np.arange(len(mic.powers))
    playing = np.interp(seconds / length_ratio, np.arange(len(far.powers)), far.powers, right=0)
    loudness = np.add.reduceat((mic.powers * playing) ** 0.25, seconds[::SPAN_S])
    best = 0.0
    for start_s in SPAN_S * np.argsort(-loudness)[:_TESTED_SPANS]:
        first_s = max(0, start_s - SEARCH_RANGE_S)
        stop_s = min((start_s + SPAN_S + SEARCH_RANGE_S) / length_ratio, far.duration_s)
        excerpt = far.samples(first_s / length_ratio, max(0, stop_s - first_s / length_ratio))
        changes = mic.changes(start_s, min(SPAN_S, len(seconds) - start_s))
        with Narrowband(ArraySource(excerpt[:, None], RATE), length_ratio) as resampled:
            for alternatives in search(changes, 0, resampled, [float(start_s - first_s)], (0, 0)):
                best = max(best, *(match.score for match in alternatives))
    return best
