"""The linear parts of an echo path: frequency responses, rooms and delays."""

import numpy as np
import soxr
from numpy.random import Generator
from scipy import fft
from scipy.signal import lfilter, oaconvolve

from tools.simulation.sources import RATE, Signal, colour_db, gain

_RESPONSE_TAPS = 512
_OVERSAMPLING = 4
_MAX_ROOM_TAPS = 3 * RATE // 2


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
    """An impulse response with an RT60 of `decay_s`, which is shorter at high frequencies.

    `direct_db` is the direct-to-reverberant ratio.
    """
    count = min(int(decay_s * RATE), _MAX_ROOM_TAPS)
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
    tail[rng.integers(2, 60, 3)] += rng.normal(0, 0.25, 3)  # reflections from desk and casing
    return tail.astype(np.float32)


def measured_room(rng: Generator, taps: Signal, decay_s: float, direct_db: float) -> Signal:
    """A measured response, rescaled in time, damped by `decay_s`, with its direct sound raised."""
    taps = soxr.resample(taps, RATE * rng.choice([0.8, 0.9, 1, 1.1, 1.25]), RATE)
    start = max(int(np.argmax(np.abs(taps) > 0.3 * np.abs(taps).max())) - 8, 0)
    taps = taps[start:][: min(int(2 * decay_s * RATE), _MAX_ROOM_TAPS)]
    taps *= gain(-20 * np.arange(len(taps)) / RATE / decay_s)
    taps[:40] *= gain(max(direct_db - 6, 0))
    return taps / np.linalg.norm(taps)


def with_modes(rng: Generator, taps: Signal, modes_hz: Signal, decay_s: float) -> Signal:
    """`taps` plus resonances of a room or casing at `modes_hz`, with an RT60 near `decay_s`."""
    time_s = np.arange(max(len(taps), _MAX_ROOM_TAPS)) / RATE
    ringing = np.zeros(len(time_s))
    for hz in modes_hz:
        decay = 10 ** (-3 * time_s / (decay_s * rng.uniform(0.6, 1.3)))
        peak = np.linalg.norm(taps) * gain(rng.uniform(-8, 12))
        ringing += 2 * peak * decay / decay.sum() * np.sin(2 * np.pi * (hz * time_s + rng.random()))
    ringing[: len(taps)] += taps
    return ringing.astype(np.float32)


def convolve(signal: Signal, taps: Signal) -> Signal:
    return oaconvolve(signal, taps)[: len(signal)]


def delay(signal: Signal, samples: Signal) -> Signal:
    """`signal` delayed by a fractional, time-varying number of samples (cubic interpolation)."""
    fine = soxr.resample(signal, RATE, RATE * _OVERSAMPLING, "MQ")
    positions = np.clip((np.arange(len(signal)) - samples) * _OVERSAMPLING, 1, len(fine) - 3)
    whole = positions.astype(np.int64)
    t = (positions - whole).astype(np.float32)
    a, b, c, d = (fine[whole + step] for step in (-1, 0, 1, 2))
    curve = c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))
    return np.where(positions > 1, b + 0.5 * t * curve, 0).astype(np.float32)
