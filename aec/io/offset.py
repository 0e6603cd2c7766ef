"""Line up two recordings that were started separately.

The far end is looked for in each stretch of the mic by how its spectrum changes from moment to
moment. Unlike the waveform, that survives clock drift and a distorting loudspeaker.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from aec.io.source import Cursor, Source, resampled, without_faults
from aec.limits import MAX_DELAY_MS

MAX_OFFSET_S = 30

_RATE = 8_000
_HOP = 80
_WINDOW = np.hanning(256).astype(np.float32)
_BINS = slice(6, 110, 2)  # 190 to 3400 Hz, which every device passes; neighbours add little
_CHANGE_HOPS = 3
_STRETCH = 20 * _RATE  # drift moves the echo by a hop at most in this time
_REACH = (MAX_OFFSET_S * 1000 + MAX_DELAY_MS) * _RATE // 1000
_FLOOR = 1e-4  # of a bin's mean power: changes below it are noise
# Unrelated speech scores up to about 5 at its best lag, and an echo in double talk 14 or more.
_MATCH_SCORE = 8.0
# Loops and music match at several lags. One that needs no new offset wins if it is this good.
_EXPECTED_SHARE = 0.6
_LEAD_S = 0.04  # the echo is placed this far behind the far end, so that none of it comes early
_PATH_WINDOW = np.hanning(2048).astype(np.float32)
_RING = slice(8, 400)  # 1 to 50 ms from the strongest tap
# Contrast counts for less than ringing: a noisy reference or a gated mic turns it round.
_CONTRAST_WEIGHT = 0.25
_MAX_CONTRAST_DB = 10.0
_SWAPPED_DB = 1.5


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
    time_s: float
    lag_s: float
    roominess_db: float  # how much more the mic sounds like a room than the far end does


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
    # Drift and dropouts move the lag, so take the offset that keeps most of it within reach.
    offsets_s = [0.0, *np.sort(lags_s) - min(_LEAD_S, max_delay_s / 2)]
    reached = [(lags_s >= offset) & (lags_s <= offset + max_delay_s) for offset in offsets_s]
    best = int(np.argmax(np.sum(reached, axis=1)))
    if best and np.median([match.roominess_db for match in matches]) < -_SWAPPED_DB:
        return Alignment(swapped=True)
    first = matches[np.argmax(reached[best])]
    return Alignment(round(offsets_s[best] * mic.sample_rate), first.time_s)


def _matches(
    mic: Source, far: Source, max_delay_s: float, progress: Callable[[float], None]
) -> Iterator[_Match]:
    mic_cursor, far_cursor = _narrowband(mic, 0), _narrowband(far, _REACH)
    around = far_cursor.read_padded(2 * _REACH + _STRETCH)[:, 0]
    expected_s = (0.0, max_delay_s)
    start_s = 0.0
    while len(stretch := mic_cursor.read(_STRETCH)[:, 0]) >= len(_PATH_WINDOW):
        scores, onset_s = _scores(stretch, around)
        lags_s = (_REACH - _HOP * np.arange(len(scores))) / _RATE
        slack_s = 2 * _HOP / _RATE
        expected = (lags_s > expected_s[0] - slack_s) & (lags_s < expected_s[1] + slack_s)
        best = int(np.argmax(np.where(expected, scores, _EXPECTED_SHARE * scores)))
        if scores[best] > _MATCH_SCORE:
            played = around[best * _HOP :][: len(stretch)]
            late_s, ringing_db = _path_shape(stretch, played)
            roominess_db = ringing_db + _CONTRAST_WEIGHT * _contrast_lost_db(stretch, played)
            lag_s = round(lags_s[best] + late_s, 6)
            yield _Match(start_s + onset_s(best), lag_s, roominess_db)
            expected_s = (lag_s - max_delay_s / 2, lag_s + max_delay_s / 2)
        start_s += len(stretch) / _RATE
        progress(start_s)
        around = np.concatenate([around[_STRETCH:], far_cursor.read_padded(_STRETCH)[:, 0]])


def _narrowband(source: Source, delay: int) -> Cursor:
    mono = (without_faults(block).mean(axis=1, keepdims=True) for block in source.blocks())
    return Cursor(resampled(mono, 1, source.sample_rate, _RATE), 1, delay)


def _spectra(signal: np.ndarray, window: np.ndarray, hop: int) -> np.ndarray:
    frames = np.lib.stride_tricks.sliding_window_view(signal, len(window))[::hop]
    return np.fft.rfft(frames * window)


def _changes(signal: np.ndarray) -> np.ndarray:
    """(bin, frame): how each bin's level changes, less what all have in common, within ±1."""
    power = np.abs(_spectra(signal, _WINDOW, _HOP)[:, _BINS]) ** 2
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
        product = np.fft.rfft(short, size).conj() * np.fft.rfft(long, size)
        return np.fft.irfft(product.sum(axis=0))[:count]

    variance = correlate(*(np.sum(x**2, axis=0, keepdims=True) for x in (mic, far))) / len(mic)
    # Overlapping frames are not independent; the constant keeps a sliver of overlap from winning.
    scores = correlate(mic, far) / np.sqrt(_CHANGE_HOPS * (np.abs(variance) + len(mic)))

    def onset_s(hop: int) -> float:
        agreement = np.sum(mic * far[:, hop : hop + mic.shape[1]], axis=0)
        return float(np.argmin(np.cumsum(agreement - agreement.mean() / 4))) * _HOP / _RATE

    return scores, onset_s


def _path_shape(mic: np.ndarray, far: np.ndarray) -> tuple[float, float]:
    """How late the strongest tap is, and how much more the path rings after it than before.

    A room rings after the direct sound. With the two signals swapped, the ringing comes first.
    """
    size = len(_PATH_WINDOW)
    mic_spectra, far_spectra = (_spectra(x, _PATH_WINDOW, size // 4) for x in (mic, far))
    cross = mic_spectra * far_spectra.conj()
    # Whitening each frame by its smoothed magnitude evens out the speech, but keeps the room.
    bands = np.abs(cross[:, 1:]).reshape(len(cross), -1, 32).mean(axis=2)
    cross[:, 1:] /= np.repeat(bands + _FLOOR * bands.mean(axis=0) + 1e-20, 32, axis=1)
    cross[:, 0] = 0
    energy = np.fft.fftshift(np.fft.irfft(cross.sum(axis=0))) ** 2
    near = slice(size // 2 - 4 * _HOP, size // 2 + 4 * _HOP)
    peak = near.start + int(np.argmax(energy[near]))
    floor = 0.02 * energy[peak] + 1e-20
    after, before = energy[peak:][_RING].sum() + floor, energy[peak::-1][_RING].sum() + floor
    return (peak - size // 2) / _RATE, float(10 * np.log10(after / before))


def _contrast_lost_db(mic: np.ndarray, far: np.ndarray) -> float:
    """How much shallower the mic's pauses are: noise, ringing and the near end fill them."""
    sounding = np.flatnonzero(far)  # the zeros around a shorter file are no pause
    overlap = slice(max(0, sounding[0] - len(_WINDOW)), sounding[-1] + len(_WINDOW))
    contrasts = []
    for signal in (far[overlap], mic[overlap]):
        power = np.abs(_spectra(signal, _WINDOW, _HOP)[:, _BINS]) ** 2
        bands = power.reshape(len(power), -1, 4).mean(axis=2)
        level_db = 10 * np.log10(bands + 0.1 * _FLOOR * bands.mean(axis=0) + 1e-20)
        contrasts.append(np.subtract(*np.percentile(level_db, [90, 10], axis=0)).mean())
    return float(np.clip(contrasts[0] - contrasts[1], -_MAX_CONTRAST_DB, _MAX_CONTRAST_DB))
