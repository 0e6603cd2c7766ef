"""How much longer the far end must be made to keep time with the mic: drift, or a wrong rate."""

import itertools

import numpy as np

from aec.files.source import ArraySource
from aec.recordings.matching import REACH_S, SPAN_S, Match, search
from aec.recordings.narrowband import Narrowband
from aec.stages.alignment.correlation import HOP, RATE, WINDOW, cross_spectra

_MAX_DRIFT_PPM = 3000
_DRIFT_MATCHES = 12
_DRIFT_BINS = np.arange(48, 870, 3)  # 190 to 3400 Hz
_TURNS_SIZE = 2048  # resolves the drift to about 1 ppm
_DRIFT_GAIN = 1.03  # drift is believed if allowing for it adds this much to the path's energy

_RATES = (8_000, 11_025, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 88_200, 96_000)
_COMMON_MISTAKES = (44_100 / 48_000, 1 / 2, 1 / 3, 2 / 3)
_LENGTH_TOLERANCE = 0.05
_TRIAL_SPANS = 2


def find_drift_ppm(mic: Narrowband, far: Narrowband, matches: list[Match]) -> float:
    """Positive if the mic's clock is the faster one.

    Drift turns each bin of the cross-spectrum at a rate in proportion to its frequency.
    """
    turning = np.zeros((len(_DRIFT_BINS), _TURNS_SIZE), np.float32)
    for match in sorted(matches, key=lambda match: -match.score)[:_DRIFT_MATCHES]:
        cross = cross_spectra(*match.excerpts(mic, far)).T[_DRIFT_BINS]
        turning += np.abs(np.fft.fft(cross, _TURNS_SIZE, norm="forward")) ** 2
    drifts_ppm = np.arange(-_MAX_DRIFT_PPM, _MAX_DRIFT_PPM + 1)
    energy = np.zeros(len(drifts_ppm))
    for row, cycles_per_hop in zip(turning, _DRIFT_BINS * HOP / len(WINDOW), strict=True):
        places = -1e-6 * drifts_ppm * cycles_per_hop * _TURNS_SIZE
        energy += row[np.rint(places).astype(int) % _TURNS_SIZE]
    best = int(energy.argmax())
    return float(drifts_ppm[best]) if energy[best] > _DRIFT_GAIN * energy[_MAX_DRIFT_PPM] else 0.0


def find_rate_error(mic: Narrowband, far: Narrowband, rate_ratio: float) -> float:
    """The stretch of the far end under which it matches the mic best, or 1.

    `rate_ratio` is the far end's stated rate over the mic's: both may in truth be the same.
    """
    if not (mic.powers.any() and far.powers.any()):
        return 1.0
    suspects = {1.0, rate_ratio, *_COMMON_MISTAKES, *(1 / ratio for ratio in _COMMON_MISTAKES)}
    lengths = mic.duration_s / far.duration_s
    ratios = (a / b for a, b in itertools.permutations(_RATES, 2))
    suspects |= {ratio for ratio in ratios if abs(ratio / lengths - 1) < _LENGTH_TOLERANCE}
    scores = {stretch: _trial_score(mic, far, stretch) for stretch in sorted(suspects)}
    return max(scores, key=lambda stretch: (scores[stretch], stretch == 1))


def _trial_score(mic: Narrowband, far: Narrowband, stretch: float) -> float:
    """Of the best match in the spans where both would be loudest."""
    seconds = np.arange(len(mic.powers))
    playing = np.interp(seconds / stretch, np.arange(len(far.powers)), far.powers, right=0)
    loudness = np.add.reduceat((mic.powers * playing) ** 0.25, seconds[::SPAN_S])
    best = 0.0
    for start_s in SPAN_S * np.argsort(-loudness)[:_TRIAL_SPANS]:
        first_s = max(0, start_s - REACH_S)
        stop_s = min((start_s + SPAN_S + REACH_S) / stretch, far.duration_s)
        excerpt = far.samples(first_s / stretch, max(0, stop_s - first_s / stretch))
        changes = mic.changes(start_s, min(SPAN_S, len(seconds) - start_s))
        with Narrowband(ArraySource(excerpt[:, None], RATE), stretch) as trial:
            for rivals in search(changes, 0, trial, [float(start_s - first_s)], (0, 0)):
                best = max(best, *(match.score for match in rivals))
    return best
