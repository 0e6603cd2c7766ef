"""What is played and heard in the simulation: talkers, music and noise, at 16 kHz."""

from pathlib import Path

import numpy as np
import soundfile
import soxr
from numpy.random import Generator
from scipy import fft
from scipy.signal import lfilter

RATE = 16000
Signal = np.ndarray

# Resampling moves pitch and formants together, which makes several talkers of one.
_SPEEDS = (0.76, 0.81, 0.86, 0.9, 0.94, 0.97, 1.0, 1.03, 1.07, 1.11, 1.16, 1.22, 1.3)
_SUFFIXES = {".flac", ".wav", ".ogg"}


def gain(db: float | Signal) -> Signal:
    return np.asarray(10 ** (db / 20), np.float32)


def at_level(signal: Signal, dbfs: float) -> Signal:
    """Scaled by its level while it sounds, so that pauses do not make it louder."""
    powers = np.square(signal[: len(signal) // 160 * 160]).reshape(-1, 160).mean(axis=1)
    sounding = powers[powers >= 0.01 * powers.mean()].mean()
    return (signal * (gain(dbfs) / np.sqrt(sounding + 1e-20))).astype(np.float32)


def wander(rng: Generator, count: int, period_s: float) -> Signal:
    """A random curve of unit size that turns about once a period."""
    knots = rng.standard_normal(int(count / RATE / period_s) + 3)
    places = np.arange(count // 160 + 1) * (160 / RATE / period_s) + rng.random()
    whole, part = places.astype(int), np.sin(places % 1 * np.pi / 2) ** 2
    return per_sample(knots[whole] * (1 - part) + knots[whole + 1] * part, 160)[:count]


def per_sample(values: Signal, hop: int) -> Signal:
    """Values that are `hop` samples apart, joined by straight lines."""
    values = values.astype(np.float32)
    steps = np.diff(values, append=values[-1:])
    return (values[:, None] + steps[:, None] * (np.arange(hop, dtype=np.float32) / hop)).ravel()


def colour_db(rng: Generator, hz: Signal, depth_db: float) -> Signal:
    """A random smooth frequency response."""
    octaves, knots = np.log2(hz + 60), rng.integers(4, 14)
    return np.interp(octaves, np.linspace(6, 13, knots), rng.normal(0, depth_db, knots))


def speech_files(folder: Path) -> list[Path]:
    files = sorted(path for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES)
    if not files:
        raise ValueError(f"{folder} holds no FLAC, WAV or Ogg file")
    return files


class Talkers:
    """Recordings in groups. A group is drawn by its share, then a recording from it."""

    def __init__(self, groups: list[list[Path]], shares: list[float]) -> None:
        self._groups = [[_load(path) for path in group] for group in groups]
        self._shares = np.array(shares) / sum(shares)
        self._sped: dict[tuple[int, int, float], Signal] = {}

    def talk(self, rng: Generator, count: int, pause_s: float, spurt_s: float) -> Signal:
        """Spurts of about `spurt_s` with pauses of about `pause_s`, now and then in a new voice."""
        out, position, voice = np.zeros(count, np.float32), 0, self._voice(rng)
        while position < count:
            if rng.random() < 0.3 or len(voice) < 6 * RATE:
                voice = self._voice(rng)
            length = min(int((0.3 + rng.exponential(spurt_s)) * RATE), len(voice))
            start = rng.integers(len(voice) - length + 1)
            edge = np.minimum(np.arange(length, dtype=np.float32) / rng.uniform(100, 600), 1)
            spurt = voice[start : start + length] * edge * edge[::-1] * gain(rng.normal(0, 2))
            out[position : position + length] = spurt[: count - position]
            position += length + int(rng.exponential(pause_s) * RATE)
        return out

    def _voice(self, rng: Generator) -> Signal:
        group = int(rng.choice(len(self._groups), p=self._shares))
        key = group, int(rng.integers(len(self._groups[group]))), float(rng.choice(_SPEEDS))
        if key not in self._sped:
            self._sped[key] = soxr.resample(self._groups[group][key[1]], RATE * key[2], RATE)
        return self._sped[key]


def _load(path: Path) -> Signal:
    audio, rate = soundfile.read(path, dtype="float32", always_2d=True)
    return at_level(soxr.resample(audio[:, 0], rate, RATE), -26)


def babble(rng: Generator, count: int) -> Signal:
    """A buzz and a hiss through random resonances: voices and song unlike any recorded talker."""
    out = np.zeros(count + 2 * RATE, np.float32)
    pitch_hz, tract = 75 * 2 ** rng.uniform(0, 2.5), rng.uniform(0.85, 1.35)
    longest_s, position = rng.choice([0.25, 0.4, 1.5]), 0
    while position < count:
        length = int(rng.uniform(0.08, longest_s) * RATE)
        sound = rng.standard_normal(length)
        if rng.random() < 0.75:
            first, last = 2 ** rng.normal(0, 0.2, 2)
            hz = pitch_hz * np.geomspace(first, last, length)
            buzz = np.diff(np.cumsum(hz / RATE) // 1, prepend=0) - hz / RATE
            sound = lfilter([1], [1, -rng.uniform(0.8, 0.97)], buzz + sound * 0.01)
            centres_hz = tract * rng.uniform([280, 850, 2200, 3300], [850, 2300, 3200, 4500])
            level_db = rng.normal(0, 3)
        else:
            sound, centres_hz = np.diff(sound, append=0), rng.uniform(2000, 7500, 1)
            level_db = rng.normal(-12, 4)
        for centre_hz in centres_hz:
            radius = np.exp(-np.pi * centre_hz * rng.uniform(0.04, 0.2) / RATE)
            poles = [1, -2 * radius * np.cos(2 * np.pi * centre_hz / RATE), radius**2]
            sound = sound + lfilter([1 - radius, 0, radius - 1], poles, sound) * rng.uniform(2, 9)
        sound *= np.hanning(length) ** rng.uniform(0.2, 1) * gain(level_db) / sound.std()
        out[position : position + length] = sound
        position += length + int(rng.exponential(0.3) * RATE) * (rng.random() < 0.2)
    return at_level(out[:count], -26)


def music(rng: Generator, count: int) -> Signal:
    """Notes of a few random timbres, and drums, on a beat."""
    out = np.zeros(count + 2 * RATE, np.float32)
    beat = int(rng.uniform(0.12, 0.4) * RATE)
    for _ in range(rng.integers(2, 5)):
        length, root_hz = min(beat * int(rng.integers(1, 7)), 2 * RATE), 45 * 2 ** rng.uniform(0, 4)
        time_s = np.arange(length, dtype=np.float32) / RATE
        envelope = np.minimum(time_s / rng.uniform(0.003, 0.08), 1) * (1 - time_s / time_s[-1])
        envelope *= np.exp(-time_s * rng.uniform(0, 8)) * gain(rng.normal(0, 4))
        strengths = rng.random(10) * np.arange(1, 11) ** -rng.uniform(0.5, 2.5)
        notes = []
        for step in rng.choice(19, 6):
            hz = root_hz * 2 ** (step / 12) * np.arange(1, 11)
            phases = np.outer(2 * np.pi * hz, time_s).astype(np.float32)
            notes.append((strengths * (hz < RATE / 2)) @ np.sin(phases) * envelope)
        for start in range(0, count, beat * rng.integers(1, 4)):
            out[start : start + length] += notes[rng.integers(6)] * (rng.random() < 0.8)
    for _ in range(rng.integers(3)):
        drum = steady_noise(rng, 4000) * np.exp(-np.arange(4000) / rng.uniform(150, 900))
        for start in range(0, count, beat * rng.integers(1, 4)):
            out[start : start + 4000] += drum * rng.uniform(0, 0.7)
    return out[:count]


def steady_noise(rng: Generator, count: int) -> Signal:
    """Hiss, fans and rumble at unit level, sometimes with hum or a whine."""
    hz = fft.rfftfreq(count, 1 / RATE)
    slope_db = -rng.uniform(0, 8) * np.log2(hz + rng.uniform(20, 300))
    shape = gain(slope_db + colour_db(rng, hz, rng.uniform(0, 5)))
    if rng.random() < 0.3:
        tones = int(rng.uniform(45, 1000) * count / RATE + 1) * np.arange(1, rng.integers(2, 9))
        shape[tones[tones < len(hz)]] *= rng.uniform(1, 0.1 * np.sqrt(count))
    bins = rng.standard_normal(2 * len(hz), np.float32).view(np.complex64)
    noise = fft.irfft(bins * shape, count)
    return noise / noise.std()


def knocks(rng: Generator, count: int) -> Signal:
    """Keys, taps and bumps, peaking near 1."""
    out = np.zeros(count + 4000, np.float32)
    for start in rng.integers(count, size=int(count / RATE * rng.uniform(0.2, 2))):
        decay = np.exp(-np.arange(4000) / rng.uniform(20, 600))
        out[start : start + 4000] += steady_noise(rng, 4000) * decay * gain(rng.uniform(-25, -5))
    return out[:count]
