"""Seeded signals for tests: speech-like sound, rooms, and the figures read from them."""

import numpy as np
import soundfile
import soxr
from scipy.signal import fftconvolve, lfilter

from aec.files import bundled

RATE = 16000


def at_level(signal, dbfs):
    return (signal * 10 ** (dbfs / 20) / signal.std()).astype(np.float32)


def noise(seconds, dbfs=-26, seed=0, rate=RATE):
    return at_level(np.random.default_rng(seed).standard_normal(round(seconds * rate)), dbfs)


def speech(seconds, dbfs=-26, seed=0, rate=RATE):
    """Syllables of gliding pitch through random formants, with fricatives and pauses."""
    rng = np.random.default_rng(seed)
    pitch_hz = rng.uniform(95, 230)
    parts, length = [], 0
    while length < seconds * rate:
        count = round(rng.uniform(0.1, 0.28) * rate)
        kind = rng.choice(["vowel", "fricative", "pause"], p=[0.7, 0.17, 0.13])
        if kind == "vowel":
            sound = _vowel(rng, count, pitch_hz, rate)
        elif kind == "fricative" or not parts:
            sound = 0.2 * np.diff(rng.standard_normal(count + 1))
        else:
            sound = np.zeros(count)
        parts.append(sound * np.hanning(count) ** 0.5 * rng.uniform(0.4, 1))
        length += count
    return at_level(np.concatenate(parts)[: round(seconds * rate)], dbfs)


def _vowel(rng, count, pitch_hz, rate):
    cycles = np.cumsum(np.linspace(*(pitch_hz * rng.uniform(0.8, 1.25, 2)), count)) / rate
    pulses = np.diff(np.floor(cycles), prepend=0)
    sound = pulses - pulses.mean() + 0.01 * rng.standard_normal(count)
    sound = lfilter([1], [1, -np.exp(-2 * np.pi * 300 / rate)], sound)
    for low_hz, high_hz in [(300, 800), (900, 2200), (2300, 3400)]:
        pole = np.exp((-np.pi * 120 + 2j * np.pi * rng.uniform(low_hz, high_hz)) / rate)
        band = lfilter([1, 0, -1], np.poly([pole, pole.conjugate()]).real, sound)
        sound = sound + (1 - abs(pole)) * 5 * band
    return sound / sound.std()


def talker(side, seconds, rate=RATE):
    """A text-to-speech voice of the bundled sample, "far" or "near", without its silences."""
    audio, own_rate = soundfile.read({"far": bundled.FAR, "near": bundled.NEAR}[side])
    blocks = audio.reshape(-1, own_rate // 2)
    audio = soxr.resample(blocks[blocks.std(axis=1) > 1e-3].ravel(), own_rate, rate)
    return at_level(np.resize(audio, round(seconds * rate)), -26)


def room(delay_ms=40, decay_ms=200, seed=0, rate=RATE, gain=0.7):
    """An echo path: a delay, the direct sound, and a tail that falls 60 dB in `decay_ms`."""
    count = round(decay_ms * rate / 1000)
    tail = np.random.default_rng(seed).standard_normal(count) * np.logspace(0, -3, count)
    tail *= 0.7 / np.linalg.norm(tail)
    tail[0] = 1
    path = np.r_[np.zeros(round(delay_ms * rate / 1000)), tail]
    return gain * path / np.linalg.norm(path)


def echo(far, path):
    return fftconvolve(far, path)[: len(far)].astype(np.float32)


def run(canceller, mic, far):
    """Stream a recording through `canceller` and return the output aligned with `mic`."""
    padded = [np.pad(s, [(0, canceller.latency)] + [(0, 0)] * (s.ndim - 1)) for s in (mic, far)]
    return canceller.process(*padded)[canceller.latency :]


def ratio_db(before, after, start_s=0, stop_s=None, rate=RATE):
    """How far `after` lies below `before` between two times."""
    part = slice(round(start_s * rate), None if stop_s is None else round(stop_s * rate))
    before, after = (np.sum(np.square(s[part], dtype=np.float64)) for s in (before, after))
    return 10 * np.log10(before / (after + 1e-30))


def nmsd_db(estimate, path):
    length = max(len(estimate), len(path))
    estimate, path = (np.pad(taps, (0, length - len(taps))) for taps in (estimate, path))
    return -ratio_db(path, estimate - path)
