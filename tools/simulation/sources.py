"""Source signals at 16 kHz: speech, tones, music and background noise."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import soxr
from numpy.random import Generator
from scipy import fft
from scipy.signal import butter, lfilter, sosfilt

RATE = 16000
Signal = np.ndarray

# Speed perturbation moves pitch and formants together, so one talker sounds like several.
_SPEEDS = (0.8, 0.85, 0.9, 0.95, 1.05, 1.1, 1.2, 1.3)
_MAX_CLIP_SAMPLES = 8 * RATE


def gain(db: float | Signal) -> Signal:
    return np.asarray(10 ** (db / 20), np.float32)


def at_level(signal: Signal, dbfs: float) -> Signal:
    """`signal` scaled to an active level of `dbfs`: pauses do not count in the level."""
    powers = np.square(signal[: len(signal) // 160 * 160]).reshape(-1, 160).mean(axis=1)
    active_power = powers[powers >= 0.01 * powers.mean()].mean()
    return (signal * (gain(dbfs) / np.sqrt(active_power + 1e-20))).astype(np.float32)


def random_curve(rng: Generator, count: int, period_s: float) -> Signal:
    """A smooth curve through standard normal values that are `period_s` apart."""
    knots = rng.standard_normal(int(count / RATE / period_s) + 3)
    positions = np.arange(count // 160 + 1) * (160 / RATE / period_s) + rng.random()
    whole, part = positions.astype(int), np.sin(positions % 1 * np.pi / 2) ** 2
    return per_sample(knots[whole] * (1 - part) + knots[whole + 1] * part, 160)[:count]


def per_sample(values: Signal, hop: int) -> Signal:
    """Linear interpolation of values that are `hop` samples apart."""
    values = values.astype(np.float32)
    steps = np.diff(values, append=values[-1:])
    return (values[:, None] + steps[:, None] * (np.arange(hop, dtype=np.float32) / hop)).ravel()


def colour_db(rng: Generator, hz: Signal, depth_db: float) -> Signal:
    """A random smooth frequency response."""
    octaves, knots = np.log2(hz + 60), rng.integers(4, 14)
    return np.interp(octaves, np.linspace(6, 13, knots), rng.normal(0, depth_db, knots))


def talk(
    rng: Generator, clips: Callable[[], Signal], count: int, pause_s: float, spurt_s: float
) -> Signal:
    """Talk spurts of about `spurt_s` and pauses of about `pause_s`, cut from successive clips."""
    out, position, rest = np.zeros(count, np.float32), 0, np.zeros(0, np.float32)
    while position < count:
        wanted = int((0.3 + rng.exponential(spurt_s)) * RATE)
        while wanted > 0 and position < count:
            if len(rest) < RATE // 4:
                rest = _speech_excerpt(rng, clips())
            length = min(wanted, len(rest))
            edge = np.minimum(np.arange(length, dtype=np.float32) / rng.uniform(40, 500), 1)
            out[position : position + length] = (rest[:length] * edge * edge[::-1])[
                : count - position
            ]
            position, wanted, rest = position + length, wanted - length, rest[length:]
        position += int(rng.exponential(pause_s) * RATE)
    return out


def _speech_excerpt(rng: Generator, clip: Signal) -> Signal:
    """Part of a clip, without the silence at its ends."""
    clip = clip[rng.integers(max(len(clip) - _MAX_CLIP_SAMPLES, 0) + 1) :][:_MAX_CLIP_SAMPLES]
    loud = np.flatnonzero(np.abs(clip) >= 0.08 * np.abs(clip).max())
    clip = clip[max(loud[0] - RATE // 20, 0) : loud[-1] + RATE // 8]
    clip = np.pad(clip, (0, max(RATE // 2 - len(clip), 0)))
    if rng.random() < 0.5:
        clip = soxr.resample(clip, RATE * rng.choice(_SPEEDS), RATE, "MQ")
    return at_level(clip, rng.normal(-26, 1.5))


def tones(rng: Generator, count: int) -> Signal:
    """Ringing, dialling and beeps: one or two sines that are switched on and off."""
    out, position = np.zeros(count, np.float32), 0
    on_s, off_s = rng.choice([0.08, 0.15, 0.4, 1, 2]), rng.choice([0.1, 0.4, 1, 3])
    time_s, hz = np.arange(int(on_s * RATE)) / RATE, None
    while position < count:
        if hz is None or on_s < 0.3:
            hz = 300 * 2 ** rng.uniform(0, 1 if on_s > 0.3 else 2.5, rng.integers(1, 3))
        beep = np.sin(2 * np.pi * np.outer(hz, time_s)).sum(axis=0)
        out[position : position + len(beep)] = beep[: count - position]
        position += int((on_s + off_s) * RATE)
    return at_level(out, -26)


def key_tones(rng: Generator, count: int) -> Signal:
    """A telephone keypad (DTMF, ITU-T Q.23), pressed by hand or dialled from memory."""
    out, position = np.zeros(count + RATE, np.float32), 0
    on_s, mean_off_s = rng.uniform(0.05, 0.25), 0.1 * 2 ** rng.uniform(0, 3.5)
    while position < count:
        time_s = np.arange(int(on_s * rng.uniform(0.8, 1.25) * RATE)) / RATE
        hz = rng.choice([697, 770, 852, 941]), rng.choice([1209, 1336, 1477, 1633])
        low, high = np.sin(2 * np.pi * (np.outer(hz, time_s) + rng.random((2, 1))))
        out[position : position + len(time_s)] = low + high * gain(rng.uniform(-4, 4))
        position += len(time_s) + int((0.04 + rng.exponential(mean_off_s)) * RATE)
    return at_level(out[:count], -26)


def whispered(rng: Generator, speech: Signal) -> Signal:
    """A vocoder whose bands are driven by noise alone. A whisper has little under 500 Hz."""
    edges_hz = np.geomspace(rng.uniform(300, 600), 7800, 21)
    out = np.zeros(len(speech), np.float32)
    for band_hz in pairwise(edges_hz):
        band = butter(2, band_hz, "band", fs=RATE, output="sos")
        envelope = per_sample(sosfilt(band, speech).reshape(-1, 160).std(axis=1), 160)
        carrier = sosfilt(band, rng.standard_normal(len(speech)))
        out += envelope * carrier / carrier.std()
    return out


def formant_voice(rng: Generator, count: int) -> Signal:
    """Source-filter synthesis of speech and song, for voices unlike any in the corpus."""
    out = np.zeros(count + 2 * RATE, np.float32)
    pitch_hz, tract = 75 * 2 ** rng.uniform(0, 2.5), rng.uniform(0.85, 1.35)
    longest_s, position = rng.choice([0.25, 0.3, 1.5]), 0
    while position < count:
        length = int(rng.uniform(0.08, longest_s) * RATE)
        sound = rng.standard_normal(length)
        if rng.random() < 0.75:
            first, last = 2 ** rng.normal(0, 0.2, 2)
            hz = pitch_hz * np.geomspace(first, last, length)
            if longest_s > 1:  # a held note, with vibrato
                hz = pitch_hz * first * (1 + rng.uniform(0, 0.03) * np.sin(np.arange(length) / 450))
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
    """Coloured noise of unit RMS, sometimes with a harmonic hum."""
    hz = fft.rfftfreq(count, 1 / RATE)
    slope_db = -rng.uniform(0, 8) * np.log2(hz + rng.uniform(20, 300))
    shape = gain(slope_db + colour_db(rng, hz, rng.uniform(0, 5)))
    if rng.random() < 0.3:
        tones = int(rng.uniform(45, 1000) * count / RATE + 1) * np.arange(1, rng.integers(2, 9))
        shape[tones[tones < len(hz)]] *= rng.uniform(1, 0.1 * np.sqrt(count))
    bins = rng.standard_normal(2 * len(hz), np.float32).view(np.complex64)
    noise = fft.irfft(bins * shape, count)
    return noise / noise.std()


def room_noise(rng: Generator, count: int) -> Signal:
    """Background noise of about unit RMS, sometimes with a part whose level varies."""
    noise = steady_noise(rng, count)
    if rng.random() < 0.3:
        unsteady = gain(random_curve(rng, count, rng.uniform(0.3, 4)) * rng.uniform(1, 5))
        noise += steady_noise(rng, count) * unsteady * gain(rng.uniform(-10, 3))
    if rng.random() < 0.25:  # traffic, wind, or a hand on the device
        rumble = sosfilt(butter(2, rng.uniform(15, 110), fs=RATE, output="sos"), noise)
        unsteady = gain(random_curve(rng, count, rng.uniform(0.2, 2)) * rng.uniform(0, 6))
        noise += (rumble / rumble.std() * unsteady * gain(rng.uniform(-3, 12))).astype(np.float32)
    return noise
