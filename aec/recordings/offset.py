"""Line up two recordings that were started separately.

The far end is looked for in each stretch of the mic by how its spectrum changes from moment to
moment. Unlike the waveform, that survives clock drift and a distorting loudspeaker.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from aec.files.source import Cursor, Source, resampled, without_faults
from aec.limits import MAX_DELAY_MS, MAX_OFFSET_S
from aec.stages.alignment.correlation import WINDOW as _PATH_WINDOW
from aec.stages.alignment.correlation import path_energy, spectra
from aec.stages.detectors.swap import looks_swapped

_RATE = 8_000
_HOP = 80
_WINDOW = np.hanning(256).astype(np.float32)
_BINS = slice(6, 110, 2)  # 190 to 3400 Hz, which every device passes; neighbours add little
_CHANGE_HOPS = 3
_PIECE_HOPS = 200
_STRETCH = 20 * _RATE  # drift moves the echo by a hop at most in this time
_REACH = (MAX_OFFSET_S * 1000 + MAX_DELAY_MS) * _RATE // 1000
_FLOOR = 1e-4  # of a bin's mean power: changes below it are noise
# Unrelated speech scores up to about 5 at its best lag, and an echo in double talk 14 or more.
_MATCH_SCORE = 8.0
# A far end that repeats itself matches at several lags. The whole file decides among them.
_RIVAL_SHARE = 0.7
_MAX_RIVALS = 3
_PEAK_HOPS = 10
_LEAD_S = 0.04  # the echo is placed this far behind the far end, so that none of it comes early


@dataclass(frozen=True)
class Alignment:
    """How the far end relates to the mic.

    Attributes:
        offset: Frames at the mic's rate by which to delay the far end; negative to advance it.
            It is 0 if the canceller can reach the echo as it is, or if none was found.
        echo_start_s: About where in the mic the echo is first heard. None if none was found.
        swapped: The far end is an echo of the mic. No offset is given to cover that up.
    """

    offset: int = 0
    echo_start_s: float | None = None
    swapped: bool = False


@dataclass(frozen=True)
class _Match:
    stretch: int
    time_s: float
    lag_s: float
    score: float
    swapped: bool


def find_alignment(
    mic: Source,
    far: Source,
    max_delay_ms: float,
    progress: Callable[[float], None] = lambda seconds: None,
) -> Alignment:
    """Search the whole recording, in constant memory, for an offset of up to MAX_OFFSET_S."""
    max_delay_s = max_delay_ms / 1000
    matches = list(_matches(mic, far, max_delay_s, progress))
    if not matches:
        return Alignment()
    lags_s = np.array([match.lag_s for match in matches])
    stretches = np.array([match.stretch for match in matches])
    scores = np.array([match.score for match in matches])

    def reached(offset_s: float) -> np.ndarray:
        return (lags_s >= offset_s) & (lags_s <= offset_s + max_delay_s)

    def merit(offset_s: float) -> tuple[int, bool, float]:
        """Drift and dropouts move the lag, so what counts most is how much stays within reach."""
        within = reached(offset_s)
        return len(np.unique(stretches[within])), offset_s == 0, scores[within].sum()

    offset_s = max([0.0, *lags_s - min(_LEAD_S, max_delay_s / 2)], key=merit)
    chosen = list(itertools.compress(matches, reached(offset_s)))
    if offset_s and np.mean([match.swapped for match in chosen]) > 0.5:
        return Alignment(swapped=True)
    return Alignment(round(offset_s * mic.sample_rate), min(match.time_s for match in chosen))


def _matches(
    mic: Source, far: Source, max_delay_s: float, progress: Callable[[float], None]
) -> Iterator[_Match]:
    mic_cursor, far_cursor = _narrowband(mic, 0), _narrowband(far, _REACH)
    around = far_cursor.read_padded(2 * _REACH + _STRETCH)[:, 0]
    lags_s = np.arange(_REACH, -_REACH - 1, -_HOP) / _RATE
    expected_s = max_delay_s / 2
    for index in itertools.count():
        stretch = mic_cursor.read(_STRETCH)[:, 0]
        if len(stretch) < len(_PATH_WINDOW):
            return
        start_s = index * _STRETCH / _RATE
        scores, onset_s = _scores(stretch, around)
        expected = np.abs(lags_s - expected_s) < max_delay_s / 2 + 2 * _HOP / _RATE
        for rank, hop in enumerate(_peaks(scores, expected)):
            played = around[hop * _HOP :][: len(stretch)]
            energy, peak = path_energy(stretch, played)
            late_s, swapped = (peak - len(energy) // 2) / _RATE, looks_swapped(stretch, played)
            lag_s = round(float(lags_s[hop]) + late_s, 6)
            yield _Match(index, start_s + onset_s(hop), lag_s, scores[hop], swapped)
            if rank == 0:
                expected_s = lag_s
        progress(start_s + len(stretch) / _RATE)
        around = np.concatenate([around[_STRETCH:], far_cursor.read_padded(_STRETCH)[:, 0]])


def _peaks(scores: np.ndarray, expected: np.ndarray) -> Iterator[int]:
    """The lags that match about as well as the best one, those that were `expected` first."""
    good = scores > max(_MATCH_SCORE, _RIVAL_SHARE * scores.max())
    ranks = np.where(good, scores + expected * scores.max(), 0)
    for _ in range(_MAX_RIVALS):
        if not ranks[hop := int(ranks.argmax())]:
            return
        yield hop
        ranks[max(0, hop - _PEAK_HOPS) : hop + _PEAK_HOPS] = 0


def _narrowband(source: Source, delay: int) -> Cursor:
    # Unequal weights, so that channels in opposite phase do not vanish.
    weights = np.linspace(1, 0.5, source.channels, dtype=np.float32)[:, None]
    mono = (without_faults(block).dot(weights) for block in source.blocks())
    return Cursor(resampled(mono, 1, source.sample_rate, _RATE), 1, delay)


def _powers(signal: np.ndarray) -> np.ndarray:
    """(frame, bin). A piece at a time, as most of what is around a short file is silence."""
    count = (len(signal) - len(_WINDOW)) // _HOP + 1
    power = np.zeros((count, len(range(len(_WINDOW))[_BINS])), np.float32)
    for first in range(0, count, _PIECE_HOPS):
        piece = signal[first * _HOP :][: (_PIECE_HOPS - 1) * _HOP + len(_WINDOW)]
        if piece.any():
            power[first : first + _PIECE_HOPS] = (
                np.abs(spectra(piece, _WINDOW, _HOP)[:, _BINS]) ** 2
            )
    return power


def _changes(signal: np.ndarray) -> np.ndarray:
    """(bin, frame): how each bin's level changes, less what all have in common, within ±1."""
    power = _powers(signal)
    level = np.log(power + _FLOOR * power.mean(axis=0) + 1e-20)
    change = level[_CHANGE_HOPS:] - level[:-_CHANGE_HOPS]
    change -= change.mean(axis=1, keepdims=True)
    return np.ascontiguousarray(np.tanh(change).T)


def _scores(stretch: np.ndarray, around: np.ndarray) -> tuple[np.ndarray, Callable[[int], float]]:
    """How well `stretch` fits at each hop into `around`, in standard deviations of chance."""
    mic, far = _changes(stretch), _changes(around)
    count = 2 * _REACH // _HOP + 1
    size = 1024 * -(-far.shape[1] // 1024)

    def correlate(short: np.ndarray, long: np.ndarray) -> np.ndarray:
        rows = zip(short, long, strict=True)  # one at a time, which spares 20 MB
        product = sum(np.fft.rfft(a, size).conj() * np.fft.rfft(b, size) for a, b in rows)
        return np.fft.irfft(product)[:count]

    variance = correlate(*(np.sum(x**2, axis=0, keepdims=True) for x in (mic, far))) / len(mic)
    # Overlapping frames are not independent; the constant keeps a sliver of overlap from winning.
    scores = correlate(mic, far) / np.sqrt(_CHANGE_HOPS * (np.abs(variance) + len(mic)))

    def onset_s(hop: int) -> float:
        agreement = np.sum(mic * far[:, hop : hop + mic.shape[1]], axis=0)
        return float(np.argmin(np.cumsum(agreement - agreement.mean() / 4))) * _HOP / _RATE

    return scores, onset_s
