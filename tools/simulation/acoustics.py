"""Simulated rooms, loudspeakers, clocks and microphones."""

import numpy as np
import soxr
from numpy.random import Generator
from scipy import fft
from scipy.ndimage import zoom
from scipy.signal import butter, lfilter, oaconvolve, sosfilt

from tools.simulation.sources import RATE, Signal, colour_db, gain, per_sample, steady_noise, wander

_RESPONSE_TAPS = 512
_OVERSAMPLING = 4
_LONGEST_ROOM = 3 * RATE // 2


def response(rng: Generator, low_hz: float, high_hz: float, depth_db: float) -> Signal:
    """A minimum-phase band-pass filter with a random ripple."""
    hz = fft.rfftfreq(4 * _RESPONSE_TAPS, 1 / RATE) + 1
    db = colour_db(rng, hz, depth_db) - 10 * np.log10(1 + (low_hz / hz) ** rng.uniform(2, 8))
    db -= 10 * np.log10(1 + (hz / high_hz) ** rng.uniform(6, 30))
    cepstrum = fft.irfft(np.maximum(db, -70) * np.log(10) / 20)
    cepstrum[1 : 2 * _RESPONSE_TAPS] *= 2
    cepstrum[2 * _RESPONSE_TAPS + 1 :] = 0
    return fft.irfft(np.exp(fft.rfft(cepstrum)))[:_RESPONSE_TAPS].astype(np.float32)


def room(rng: Generator, decay_s: float, direct_db: float) -> Signal:
    """Direct sound `direct_db` over early reflections and a tail whose highs die first."""
    count = min(int(decay_s * RATE), _LONGEST_ROOM)
    time_s = np.arange(count) / RATE
    noise = rng.standard_normal(count)
    sparse = rng.random(count) < 0.02 + (time_s / rng.uniform(0.01, 0.06)) ** 2
    noise *= np.where(sparse, 1, 0.2)
    lows = lfilter([0.3], [1, -0.7], noise)
    tail = lows * 10 ** (-3 * time_s / decay_s)
    tail += (noise - lows) * 10 ** (-3 * time_s / (decay_s * rng.uniform(0.5, 1)))
    tail[: rng.integers(4, 100)] = 0
    tail *= gain(-direct_db) / np.linalg.norm(tail)
    tail[0] = 1
    tail[rng.integers(2, 60, 3)] += rng.normal(0, 0.25, 3)  # the desk and the casing
    return tail.astype(np.float32)


def measured_room(rng: Generator, taps: Signal, decay_s: float, direct_db: float) -> Signal:
    """A measured response, damped to ring for `decay_s` at most, with its direct sound raised."""
    taps = soxr.resample(taps, RATE * rng.choice([0.8, 0.9, 1, 1.1, 1.25]), RATE)
    start = max(int(np.argmax(np.abs(taps) > 0.3 * np.abs(taps).max())) - 8, 0)
    taps = taps[start:][: min(int(2 * decay_s * RATE), _LONGEST_ROOM)]
    taps *= gain(-20 * np.arange(len(taps)) / RATE / decay_s)
    taps[:40] *= gain(max(direct_db - 6, 0))
    return taps / np.linalg.norm(taps)


def with_modes(rng: Generator, taps: Signal, modes_hz: Signal, decay_s: float) -> Signal:
    """A room or a casing that rings at `modes_hz` for about `decay_s`, after all else has died."""
    time_s = np.arange(max(len(taps), _LONGEST_ROOM)) / RATE
    ringing = np.zeros(len(time_s))
    for hz in modes_hz:
        decay = 10 ** (-3 * time_s / (decay_s * rng.uniform(0.6, 1.3)))
        peak = np.linalg.norm(taps) * gain(rng.uniform(-8, 12))
        ringing += 2 * peak * decay / decay.sum() * np.sin(2 * np.pi * (hz * time_s + rng.random()))
    ringing[: len(taps)] += taps
    return ringing.astype(np.float32)


def convolve(signal: Signal, taps: Signal) -> Signal:
    return oaconvolve(signal, taps)[: len(signal)]


def envelope(signal: Signal, release_s: float) -> Signal:
    """The level in blocks of 2 ms: up at once, and down in `release_s`."""
    peaks = np.log(np.abs(signal).reshape(-1, 32).max(axis=1) + 1e-7)
    fall = np.arange(len(peaks)) * (32 / RATE / release_s)
    return np.exp(np.maximum.accumulate(peaks + fall) - fall)


def compression(rng: Generator, signal: Signal) -> Signal:
    """The gain that a limiter or an automatic gain control would apply to `signal`."""
    level = envelope(signal, 10 ** rng.uniform(-1.5, 0.3))
    threshold = level.max() * gain(rng.uniform(-26, -4))
    return per_sample(np.minimum(threshold / level, 1) ** rng.uniform(0.3, 1), 32)


def overdrive(rng: Generator, signal: Signal) -> Signal:
    """A small loudspeaker: dynamics processing, saturation, and a casing that buzzes."""
    signal = signal / (signal.std() + 1e-9)
    if rng.random() < 0.4:  # distortion after a filter is beyond the canceller's model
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
        hits = np.maximum(np.abs(cone) - rng.uniform(0, 2.5), 0)
        # A rattle is noise. A coil that bottoms out makes harmonics far up the spectrum.
        buzz = (
            hits * rng.standard_normal(len(hits))
            if rng.random() < 0.6
            else 4 * np.diff(hits, prepend=0)
        )
        signal = signal + buzz * gain(rng.uniform(-30, 2))
    return signal.astype(np.float32)


def delay(signal: Signal, samples: Signal) -> Signal:
    """`signal` behind a delay that may be fractional, and differ at every sample."""
    fine = soxr.resample(signal, RATE, RATE * _OVERSAMPLING, "MQ")
    places = np.clip((np.arange(len(signal)) - samples) * _OVERSAMPLING, 1, len(fine) - 3)
    whole = places.astype(np.int64)
    t = (places - whole).astype(np.float32)
    a, b, c, d = (fine[whole + step] for step in (-1, 0, 1, 2))
    curve = c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))
    return np.where(places > 1, b + 0.5 * t * curve, 0).astype(np.float32)


def lose_packets(rng: Generator, count: int) -> Signal:
    """Gains for a line that drops a few of its 20 ms packets."""
    kept = rng.random(count // 320 + 1) > rng.uniform(0.005, 0.05)
    return np.repeat(kept, 320)[:count].astype(np.float32)


def code(rng: Generator, signal: Signal) -> Signal:
    """A lossy codec or a companding line: noise that follows the signal's own spectrum."""
    if rng.random() < 0.4:
        return signal * (1 + rng.standard_normal(len(signal), np.float32) * gain(-36))
    spectra = short_spectra(signal, 160)
    errors = rng.standard_normal((len(spectra), 2 * spectra.shape[1]), np.float32)
    changes = 1 + errors.view(np.complex64) * gain(rng.uniform(-24, -6))
    return _overlap_add(spectra * changes)[: len(signal)]


def microphone_processing(rng: Generator, parts: list[Signal]) -> list[Signal]:
    """What a driver does to the sum of `parts`, applied to each: gain control, or a noise gate."""
    mixture = np.sum(parts, axis=0)
    kind = rng.integers(4)
    if kind == 0:
        gains = compression(rng, mixture)
        return [part * gains / gains.mean() for part in parts]
    if kind == 1:
        level = envelope(mixture, rng.uniform(0.03, 0.2))
        threshold = np.percentile(level, rng.uniform(10, 65))
        gains = np.clip((level / threshold) ** 3, gain(rng.uniform(-40, -10)), 1)
        return [part * per_sample(lfilter([0.3], [1, -0.7], gains), 32) for part in parts]
    spectra = [short_spectra(part, 256) for part in parts]
    powers = lfilter([0.5], [1, -0.5], np.abs(np.sum(spectra, axis=0)) ** 2, axis=0)
    floor = np.percentile(powers[::4], rng.uniform(20, 60), axis=0) * rng.uniform(1, 4)
    gains = np.maximum(powers / (powers + floor + 1e-20), gain(rng.uniform(-30, -8)))
    return [_overlap_add(spectrum * gains)[: len(mixture)] for spectrum in spectra]


def scramble(rng: Generator, signal: Signal) -> Signal:
    """A driver's own effects or half-working canceller: gain and phase that change by band."""
    spectra = short_spectra(signal, 128)

    def field() -> Signal:
        knots = rng.standard_normal((len(spectra) // rng.integers(5, 40) + 2, rng.integers(3, 24)))
        return zoom(knots, np.divide(spectra.shape, knots.shape), order=1, mode="nearest")

    changes = gain(field() * rng.uniform(1, 8)) * np.exp(1j * field() * rng.uniform(0, 2))
    return _overlap_add(spectra * changes)[: len(signal)]


def short_spectra(signal: Signal, hop: int) -> Signal:
    padded = np.pad(signal, (hop, hop + -len(signal) % hop)).reshape(-1, hop)
    return fft.rfft(np.hstack([padded[:-1], padded[1:]]) * _window(hop))


def _overlap_add(spectra: Signal) -> Signal:
    hop = spectra.shape[1] - 1
    frames = fft.irfft(spectra.astype(np.complex64)) * _window(hop)
    return (frames[:-1, hop:] + frames[1:, :hop]).ravel()


def _window(hop: int) -> Signal:
    return np.sin(np.pi * (np.arange(2 * hop, dtype=np.float32) + 0.5) / (2 * hop))


def room_noise(rng: Generator, count: int) -> Signal:
    noise = steady_noise(rng, count)
    if rng.random() < 0.3:
        unsteady = gain(wander(rng, count, rng.uniform(0.3, 4)) * rng.uniform(1, 5))
        noise += steady_noise(rng, count) * unsteady * gain(rng.uniform(-10, 3))
    if rng.random() < 0.25:  # traffic, wind, or a hand on the device
        rumble = sosfilt(butter(2, rng.uniform(15, 110), fs=RATE, output="sos"), noise)
        unsteady = gain(wander(rng, count, rng.uniform(0.2, 2)) * rng.uniform(0, 6))
        noise += (rumble / rumble.std() * unsteady * gain(rng.uniform(-3, 12))).astype(np.float32)
    return noise
