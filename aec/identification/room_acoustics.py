"""Reverberation time and clarity by octave band, from Schroeder's backward integral."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import butter, sosfilt

_CENTRES_HZ = (125, 250, 500, 1000, 2000, 4000, 8000, 16000)
_FILTER_ORDER = 3  # of the Butterworth band-pass, on each side: the usual octave filter
_ONSET_POWER_RATIO = 0.01  # the response starts where it first comes within 20 dB of its peak
_CLARITY_MS = 50
# The part of the decay curve, in dB, through which each time's line is fitted.
# EDT starts just under 0 dB, after the flat part that the band filter's delay causes.
_EDT_RANGE_DB, _T20_RANGE_DB, _T30_RANGE_DB = (-0.1, -10.1), (-5, -25), (-5, -35)
_NOISE_MARGIN_DB = 10  # the curve must go this far below a range before it meets the noise
_NOISE_FRACTION = 0.1  # the last taps, whose level is taken as the estimate's noise
_ENVELOPE_MS = 10
_LATE_DECAY_DB = (30, 5)  # over the noise: this part of the envelope is extended into the noise
_MIN_LINE_POINTS = 3


@dataclass(frozen=True)
class OctaveBand:
    """Room-acoustic figures of one band. A figure that noise would falsify is None.

    Attributes:
        t20_ms, t30_ms: The reverberation time, from the decay between -5 and -25 or -35 dB.
        edt_ms: The early decay time: the same, from the first 10 dB.
        c50_db: Clarity: the energy of the first 50 ms over that of the rest.
    """

    centre_hz: int
    t20_ms: float | None = None
    t30_ms: float | None = None
    edt_ms: float | None = None
    c50_db: float | None = None


class DecayCurve(NamedTuple):
    """The energy still to come at each sample, from the onset until the decay meets the noise."""

    centre_hz: int
    level_db: np.ndarray


def octave_centres_hz(sample_rate: int) -> list[int]:
    return [hz for hz in _CENTRES_HZ if hz * math.sqrt(2) < sample_rate / 2]


def decay_curves(taps: np.ndarray, sample_rate: int) -> tuple[DecayCurve, ...]:
    """Of (tap, channel) taps that end in their own noise. The channels' energies are added."""
    broadband = np.sum(np.square(taps, dtype=np.float64), axis=1)
    onset = int(np.argmax(broadband >= _ONSET_POWER_RATIO * broadband.max()))
    curves = []
    for centre_hz in octave_centres_hz(sample_rate):
        edges_hz = centre_hz / math.sqrt(2), centre_hz * math.sqrt(2)
        band = butter(_FILTER_ORDER, edges_hz, "bandpass", fs=sample_rate, output="sos")
        energy = np.sum(sosfilt(band, taps.astype(np.float64), axis=0) ** 2, axis=1)
        curves.append(DecayCurve(centre_hz, _backward_integral_db(energy[onset:], sample_rate)))
    return tuple(curves)


def band_figures(curve: DecayCurve, sample_rate: int) -> OctaveBand:
    level_db = curve.level_db

    def decay_ms(top_db: float, bottom_db: float) -> float | None:
        inside = np.flatnonzero((level_db <= top_db) & (level_db >= bottom_db))
        if len(inside) < _MIN_LINE_POINTS or level_db[-1] > bottom_db - _NOISE_MARGIN_DB:
            return None
        return float(-60 / np.polyfit(inside * 1000 / sample_rate, level_db[inside], 1)[0])

    clarity_db, split = None, _CLARITY_MS * sample_rate // 1000
    if len(level_db) > split and level_db[-1] < level_db[split] - _NOISE_MARGIN_DB:
        clarity_db = 10 * math.log10(max(10 ** (-level_db[split] / 10) - 1, 1e-10))
    t20, t30, edt = (decay_ms(*db) for db in (_T20_RANGE_DB, _T30_RANGE_DB, _EDT_RANGE_DB))
    return OctaveBand(curve.centre_hz, t20, t30, edt, clarity_db)


def _backward_integral_db(energy: np.ndarray, sample_rate: int) -> np.ndarray:
    """It starts where the late decay meets the noise, with the energy that the decay has beyond."""
    block = _ENVELOPE_MS * sample_rate // 1000
    envelope = energy[: len(energy) // block * block].reshape(-1, block).mean(axis=1)
    noise = energy[-math.ceil(_NOISE_FRACTION * len(energy)) :].mean() + 1e-30
    over_noise_db = 10 * np.log10(envelope / noise + 1e-30)
    # Each limit is placed where the blocks above it outweigh those below, whatever single ones do.
    first, last = (int(np.argmax(np.r_[0, np.cumsum(over_noise_db - db)])) for db in _LATE_DECAY_DB)
    first = max(0, min(first, last - _MIN_LINE_POINTS))
    if last - first < _MIN_LINE_POINTS:
        return np.zeros(0)
    samples = block * (np.arange(first, last) + 0.5)
    slope_db, start_db = np.polyfit(samples, over_noise_db[first:last], 1)
    if slope_db >= 0:
        return np.zeros(0)
    end = int(np.clip(-start_db / slope_db, block, len(energy)))
    beyond = noise * 10 ** ((start_db + slope_db * end) / 10) / (-slope_db * math.log(10) / 10)
    remaining = np.cumsum(energy[:end][::-1])[::-1] + beyond
    return 10 * np.log10(remaining / remaining[0])
