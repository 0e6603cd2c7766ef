"""The nonlinear and time-varying parts of loudspeakers, microphones and their drivers."""

from typing import NamedTuple

import numpy as np
import soxr
from numpy.random import Generator
from scipy.ndimage import maximum_filter1d, zoom
from scipy.signal import butter, lfilter, sosfilt

from tools.simulation.acoustics import convolve, response
from tools.simulation.sources import RATE, Signal, gain, per_sample
from tools.simulation.spectra import overlap_add, short_spectra

_BLOCK = 32  # samples (2 ms) for which a level detector gives one value


class Parts(NamedTuple):
    """A microphone signal as the sum of its parts, from which training makes its targets."""

    echo: Signal
    near: Signal
    noise: Signal

    @property
    def mic(self) -> Signal:
        return self.echo + self.near + self.noise

    def scaled(self, gains: float | Signal) -> "Parts":
        return Parts(*((part * gains).astype(np.float32) for part in self))


def envelope(signal: Signal, release_s: float) -> Signal:
    """The peak level of each block, with an instant attack and a time constant of `release_s`."""
    peaks = np.log(np.abs(signal).reshape(-1, _BLOCK).max(axis=1) + 1e-7)
    fall = np.arange(len(peaks)) * (_BLOCK / RATE / release_s)
    return np.exp(np.maximum.accumulate(peaks + fall) - fall)


def compression(rng: Generator, signal: Signal) -> Signal:
    """The gain, per sample, of a compressor with a peak detector."""
    level = envelope(signal, 10 ** rng.uniform(-1.5, 0.3))
    threshold = level.max() * gain(rng.uniform(-26, -4))
    return per_sample(np.minimum(threshold / level, 1) ** rng.uniform(0.3, 1), _BLOCK)


def _rms_envelope(signal: Signal, time_constant_s: float) -> Signal:
    pole = np.exp(-_BLOCK / RATE / time_constant_s)
    powers = np.square(signal).reshape(-1, _BLOCK).mean(axis=1)
    return np.sqrt(lfilter([1 - pole], [1, -pole], powers) + 1e-14)


def compress(rng: Generator, signal: Signal, bands: int) -> Signal:
    """A compressor with an RMS detector in each band, and a ratio from 1.7:1 to 20:1."""
    crossovers_hz = np.geomspace(100, 7000, bands + 1)[1:-1] * 2 ** rng.uniform(-0.6, 0.6)
    slope, time_constant_s = rng.uniform(0.4, 0.95), 10 ** rng.uniform(-2.3, -0.7)
    threshold_db, rest, out = rng.uniform(-18, -2), signal, np.zeros_like(signal)
    for crossover_hz in [*crossovers_hz, None]:
        band = rest
        if crossover_hz:
            band = sosfilt(butter(2, crossover_hz, fs=RATE, output="sos"), rest).astype(np.float32)
            rest = rest - band
        threshold = (band.std() + 1e-9) * gain(threshold_db + rng.uniform(-3, 3))
        gains = np.minimum(threshold / _rms_envelope(band, time_constant_s), 1) ** slope
        out += band * per_sample(gains, _BLOCK)
    return out


def limit(rng: Generator, signal: Signal) -> Signal:
    """A look-ahead limiter, which holds the peaks 3 to 20 dB under the highest."""
    level = maximum_filter1d(envelope(signal, 10 ** rng.uniform(-2, -0.5)), 3)
    ceiling = level.max() * gain(rng.uniform(-20, -3))
    return signal * per_sample(np.minimum(ceiling / level, 1), _BLOCK)


def control_gain(rng: Generator, signal: Signal) -> Signal:
    """Automatic gain control: over 0.2 to 3 s, it raises soft passages and lowers loud ones."""
    level = _rms_envelope(signal, 10 ** rng.uniform(-0.7, 0.5))
    gains = np.minimum(signal.std() / level, gain(rng.uniform(3, 18)))
    return signal * per_sample(gains, _BLOCK)


def playback_dynamics(rng: Generator, signal: Signal) -> Signal:
    """The loudness processing of a playback driver, which the reference does not show."""
    kind = rng.choice(["gain control", "compressor", "limiter"], p=[0.2, 0.6, 0.2])
    if kind == "gain control":
        signal = control_gain(rng, signal)
    elif kind == "compressor":
        signal = compress(rng, signal, rng.choice([1, 1, 2, 3, 4, 5]))
    return limit(rng, signal) if kind == "limiter" or rng.random() < 0.25 else signal


def overdrive(rng: Generator, signal: Signal) -> Signal:
    """A small, overdriven loudspeaker: compression, saturation, and a casing that rattles."""
    signal = signal / (signal.std() + 1e-9)
    if rng.random() < 0.4:  # the canceller models only distortion of the unfiltered signal
        signal = convolve(signal, response(rng, rng.uniform(50, 500), RATE, 4))
    if rng.random() < 0.2:
        lows = sosfilt(butter(2, rng.uniform(300, 2000), fs=RATE, output="sos"), signal)
        signal = lows * compression(rng, lows) + (signal - lows) * compression(rng, signal - lows)
    elif rng.random() < 0.45:
        signal = signal * compression(rng, signal)
    signal = signal / (signal.std() + 1e-9)
    knee = 2 ** rng.uniform(-0.8, 3)
    kind = rng.integers(5)
    if kind == 0:
        signal = np.clip(signal, -knee * rng.uniform(0.7, 1.4), knee)
    elif kind in (1, 2):
        bias = rng.normal(0, 0.3) * (kind - 1)
        signal = knee * (np.tanh(signal / knee + bias) - np.tanh(bias))
    elif kind == 3:
        signal = signal + rng.normal(0, 0.15) * np.abs(signal)
    if rng.random() < 0.4:
        cone = sosfilt(butter(2, rng.uniform(200, 900), fs=RATE, output="sos"), signal)
        cone /= cone.std() + 1e-9
        signal = signal * (1 + rng.uniform(0, 0.2) * np.tanh(cone / 2))
        overshoot = np.maximum(np.abs(cone) - rng.uniform(0, 2.5), 0)
        # A rattle is noise. A coil that bottoms out makes harmonics far up the spectrum.
        buzz = (
            overshoot * rng.standard_normal(len(overshoot))
            if rng.random() < 0.6
            else 4 * np.diff(overshoot, prepend=0)
        )
        signal = signal + buzz * gain(rng.uniform(-30, 2))
    return signal.astype(np.float32)


def scramble(rng: Generator, signal: Signal) -> Signal:
    """Time-varying gain and phase in each band, as from a driver's effects or its own canceller."""
    spectra = short_spectra(signal, 128)

    def random_surface() -> Signal:
        knots = rng.standard_normal((len(spectra) // rng.integers(5, 40) + 2, rng.integers(3, 24)))
        return zoom(knots, np.divide(spectra.shape, knots.shape), order=1, mode="nearest")

    changes = gain(random_surface() * rng.uniform(1, 8)) * np.exp(
        1j * random_surface() * rng.uniform(0, 2)
    )
    return overlap_add(spectra * changes)[: len(signal)]


def microphone_processing(rng: Generator, parts: list[Signal]) -> list[Signal]:
    """Gain control, a noise gate or noise suppression: set by the sum, and applied to each part."""
    mixture = np.sum(parts, axis=0)
    kind = rng.integers(4)
    if kind == 0:
        gains = compression(rng, mixture)
        return [part * gains / gains.mean() for part in parts]
    if kind == 1:
        level = envelope(mixture, rng.uniform(0.03, 0.2))
        threshold = np.percentile(level, rng.uniform(10, 65))
        gains = np.clip((level / threshold) ** 3, gain(rng.uniform(-40, -10)), 1)
        return [part * per_sample(lfilter([0.3], [1, -0.7], gains), _BLOCK) for part in parts]
    spectra = [short_spectra(part, 256) for part in parts]
    powers = lfilter([0.5], [1, -0.5], np.abs(np.sum(spectra, axis=0)) ** 2, axis=0)
    floor = np.percentile(powers[::4], rng.uniform(20, 60), axis=0) * rng.uniform(1, 4)
    gains = np.maximum(powers / (powers + floor + 1e-20), gain(rng.uniform(-30, -8)))
    return [overlap_add(spectrum * gains)[: len(mixture)] for spectrum in spectra]


def clip_microphone(rng: Generator, parts: Parts) -> Parts:
    """A converter that clips at 12 to 90 % of the peak, and what a driver then does to its output.

    Resampling and a high-pass filter both leave the clipped stretches no longer flat.
    """
    mic = parts.mic
    top = np.abs(mic).max() * rng.uniform(0.12, 0.9) + 1e-9
    bottom = -top * (rng.uniform(0.8, 1.25) if rng.random() < 0.25 else 1)
    clipped = clip(parts, bottom, top)
    if rng.random() < 0.35:  # the converter runs at 48 kHz
        fast = soxr.resample(mic, RATE, 3 * RATE, "MQ")
        cut_off = soxr.resample(fast - np.clip(fast, bottom, top), 3 * RATE, RATE, "MQ")
        clipped = clipped._replace(echo=mic - cut_off - clipped.near - clipped.noise)
    if rng.random() < 0.2:
        high_pass = butter(1, rng.uniform(10, 120), "high", fs=RATE)
        clipped = Parts(*(lfilter(*high_pass, part).astype(np.float32) for part in clipped))
    full_scale_gain = 1 / max(top, -bottom)
    # A ceiling at full scale, unless that takes more than 20 dB; or a digital gain of any size.
    wanted_gain = gain(20 if rng.random() < 0.3 else rng.uniform(-10, 3))
    return clipped.scaled(min(wanted_gain, full_scale_gain))


def clip(parts: Parts, bottom: float, top: float) -> Parts:
    """Clip the sum of `parts`. In a clipped sample, each part shrinks by the same factor."""
    mic = parts.mic
    return parts.scaled(
        np.divide(np.clip(mic, bottom, top), mic, np.ones_like(mic), where=mic != 0)
    )
