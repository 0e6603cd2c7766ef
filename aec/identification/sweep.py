"""A logarithmic sweep, and the loudspeaker's harmonic distortion from a recording of it.

Such a sweep reaches k times any frequency a fixed time later. So when the recording is divided by
the sweep, the response to each harmonic stands by itself, that long before the linear one.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from aec.identification.room_acoustics import octave_centres_hz

SWEEP_S = 12
_LOWEST_HZ = 20
_HIGHEST_FRACTION = 0.495  # of the sample rate
_LEVEL_DBFS = -20  # RMS: as loud as the vowels of speech, which are what a loudspeaker distorts
_FADE_IN_S, _FADE_OUT_S = 0.1, 0.01  # a longer fade-out would lose the top of the band
_HARMONICS = (2, 3, 4, 5)
_EARLY_S, _WINDOW_S = 0.02, 0.25  # of each response; the closest two are 0.34 s apart at 96 kHz
_REGULARISATION = 1e-6  # of the sweep's mean power spectrum
_MIN_SIGNAL_TO_NOISE = 2.0


@dataclass(frozen=True)
class Distortion:
    """Harmonics 2 to 5 over the fundamental, in amplitude, for tones in one octave band.

    `thd_percent` is None if they are lost in the noise, whose own level is `noise_percent`.
    """

    centre_hz: int
    thd_percent: float | None
    noise_percent: float


def log_sweep(sample_rate: int) -> np.ndarray:
    time_s, growth_s = np.arange(SWEEP_S * sample_rate) / sample_rate, _growth_s(sample_rate)
    fade = np.minimum(1, np.minimum(time_s / _FADE_IN_S, time_s[::-1] / _FADE_OUT_S))
    phase = 2 * np.pi * _LOWEST_HZ * growth_s * np.expm1(time_s / growth_s)
    return math.sqrt(2) * 10 ** (_LEVEL_DBFS / 20) * fade * np.sin(phase)


def harmonic_distortion(mic: np.ndarray, far: np.ndarray, rate: int) -> tuple[Distortion, ...]:
    """`far` is `log_sweep` and silence, and `mic` its recording. Both are (sample,)."""
    size = fft.next_fast_len(len(mic) + len(far), real=True)
    played = fft.rfft(far.astype(np.float64), size)
    power = np.abs(played) ** 2
    inverse = played.conj() / (power + _REGULARISATION * power.mean())
    response = fft.irfft(fft.rfft(mic - mic.mean(), size) * inverse, size)
    peak, length = int(np.argmax(np.abs(response[: len(mic)]))), round(_WINDOW_S * rate)
    edge = np.minimum(np.arange(length), np.arange(length)[::-1]) / (_EARLY_S * rate / 2)
    window, bins_hz = np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2, fft.rfftfreq(length, 1 / rate)

    def spectrum(before_s: float) -> np.ndarray:
        start = peak - round((before_s + _EARLY_S) * rate)
        return np.abs(fft.rfft(response.take(range(start, start + length), mode="wrap") * window))

    def band_power(magnitudes: np.ndarray, centre_hz: float) -> float:
        inside = np.abs(np.log2((bins_hz + 1e-9) / centre_hz)) < 0.5
        return float(np.mean(magnitudes[inside] ** 2))

    linear, noise = spectrum(0), spectrum(_WINDOW_S + _EARLY_S)
    harmonics = {k: spectrum(_growth_s(rate) * math.log(k)) for k in _HARMONICS}
    bands = []
    for centre_hz in octave_centres_hz(rate):
        orders = [k for k in _HARMONICS if k * centre_hz * math.sqrt(2) < rate / 2]
        if orders and (fundamental := band_power(linear, centre_hz)):
            found = sum(band_power(harmonics[k], k * centre_hz) for k in orders) / fundamental
            floor = sum(band_power(noise, k * centre_hz) for k in orders) / fundamental
            thd = 100 * math.sqrt(found - floor) if found > _MIN_SIGNAL_TO_NOISE * floor else None
            bands.append(Distortion(centre_hz, thd, 100 * math.sqrt(floor)))
    return tuple(bands)


def _growth_s(sample_rate: int) -> float:
    """The time in which the frequency grows by a factor of e."""
    return SWEEP_S / math.log(_HIGHEST_FRACTION * sample_rate / _LOWEST_HZ)
