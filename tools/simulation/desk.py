"""Short sounds near the microphone that are not a voice, synthesised or cut from recordings."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.signal import butter, lfilter

from tools.simulation.corpus import Recordings
from tools.simulation.sources import RATE, Signal, at_level, gain, random_curve, steady_noise

# Lengths are whole multiples of this (50 ms), which keeps their Fourier transforms quick.
_LENGTH_STEP = 800


def desk_sounds(rng: Generator, recordings: Recordings, count: int) -> Signal:
    """Sounds of one to three kinds, one every 1.2 to 8 s, at active levels around 0 dBFS."""
    kinds: list[Callable[[Generator], Signal]] = [scrape, bump, chime, typing, handling, breath]
    kinds += [scrape, chime, *[partial(_recorded, recordings)] * 2]  # the most like a voice
    chosen = rng.integers(len(kinds), size=rng.integers(1, 4))
    out = np.zeros(count, np.float32)
    for start in rng.integers(count, size=1 + int(count / RATE / rng.uniform(1.2, 8))):
        sound = at_level(kinds[rng.choice(chosen)](rng), rng.normal(0, 4))
        out[start : start + len(sound)] += sound[: count - start]
    return out


def scrape(rng: Generator) -> Signal:
    """A cup, a chair or a door: friction noise and stick-slip pulses excite fixed resonances."""
    length = _length(rng, 0.15, 1.6)
    speed = gain(random_curve(rng, length, rng.uniform(0.03, 0.4)) * rng.uniform(1, 6))
    force = rng.standard_normal(length) * gain(rng.uniform(-20, 0))
    if rng.random() < 0.6:  # less regular than a glottis, in period and in strength
        jitter = np.exp(random_curve(rng, length, 0.01) * rng.uniform(0.08, 0.6))
        slips_hz = 15 * 2 ** rng.uniform(0, 5) * np.sqrt(speed) * jitter
        slips = np.diff(np.cumsum(slips_hz / RATE) // 1, prepend=0)
        force += slips * rng.exponential(6, length)
    sound = _resonate(rng, force, 150, 6000, 2 ** rng.uniform(0, 6))
    if rng.random() < 0.5:
        low_hz = 100 * 2 ** rng.uniform(0, 4)
        band = low_hz, min(low_hz * 2 ** rng.uniform(1, 4), 7800)
        sound = lfilter(*butter(2, band, "bandpass", fs=RATE), sound + force * sound.std())
    return sound * speed * _fade(rng, length)


def bump(rng: Generator) -> Signal:
    """Something is put down or knocked, and may bounce."""
    force, position, strength = np.zeros(_length(rng, 0.3, 0.8)), 0, 1.0
    contact, gap = np.hanning(int(3 * 2 ** rng.uniform(0, 5))), rng.uniform(0.03, 0.15) * RATE
    for _ in range(rng.choice([1, 1, 2, 4])):
        force[position : position + 1] = strength
        position, strength, gap = position + int(gap), strength * rng.uniform(0.3, 0.9), gap * 0.7
    force = lfilter(contact, [1], force)
    lowest_hz = 50 * 2 ** rng.uniform(0, 4)
    return _resonate(rng, force, lowest_hz, 7000, 2 ** rng.uniform(2, 7.5))


def chime(rng: Generator) -> Signal:
    """A notification, a bell or a glass: up to five decaying notes of steady pitch."""
    length, gap = _length(rng, 0.15, 1.2), int(rng.uniform(0.06, 0.35) * RATE)
    time_s = np.arange(length, dtype=np.float32) / RATE
    ratios = np.arange(1.0, rng.integers(2, 7))
    if rng.random() < 0.6:  # bars and bells have inharmonic partials
        ratios[1:] *= rng.uniform(0.8, 1.5, len(ratios) - 1)
    decays = np.exp(-np.outer(ratios ** rng.uniform(0, 1), time_s) * 2 ** rng.uniform(0.5, 4.5))
    envelopes = decays * np.minimum(time_s / rng.uniform(0.001, 0.02), 1) * _fade_out(length)
    strengths = ratios ** -rng.uniform(0, 2) * gain(rng.normal(0, 5, len(ratios)))
    notes, root_hz = rng.integers(1, 6), 260 * 2 ** rng.uniform(0, 3)
    out = np.zeros(length + gap * notes)
    for start in gap * np.arange(notes):
        hz = ratios * root_hz * 2 ** (rng.integers(-5, 8) / 12)
        partials = np.sin(np.outer(2 * np.pi * hz, time_s).astype(np.float32)) * envelopes
        out[start : start + length] += (strengths * (hz < RATE / 2)) @ partials
    return out


def typing(rng: Generator) -> Signal:
    """Keys or a mouse button. Each stroke is a click, and a softer one at its release."""
    length = _length(rng, 0.3, 4)
    strokes = np.cumsum(rng.gamma(3, rng.uniform(0.03, 0.1), 60) * RATE).astype(int)
    strokes -= strokes[0]
    releases = strokes + (rng.uniform(0.04, 0.11, len(strokes)) * RATE).astype(int)
    force = np.zeros(length)
    for moments, level_db in ((strokes, 0), (releases, rng.uniform(-15, -2))):
        moments = moments[moments < length]
        force[moments] = gain(rng.normal(level_db, 4, len(moments)))
    rattle = np.exp(-1 / rng.uniform(10, 150))
    force = lfilter([1], [1, -rattle], force) * rng.standard_normal(length)
    return _resonate(rng, force, 2 ** rng.uniform(7, 10), 7500, rng.uniform(2, 25))


def handling(rng: Generator) -> Signal:
    """A hand, a cable or cloth on the device: rumble and crackle of quickly changing level."""
    length = _length(rng, 0.2, 2.5)
    rumble = lfilter(*butter(2, 40 * 2 ** rng.uniform(0, 3.5), fs=RATE), rng.normal(size=length))
    crackle = steady_noise(rng, length) * rng.exponential(1, length // 16).repeat(16) ** 2
    sound = rumble / rumble.std() + crackle * gain(rng.uniform(-35, 0))
    level_db = random_curve(rng, length, rng.uniform(0.02, 0.25)) * rng.uniform(3, 10)
    return sound * gain(level_db) * _fade(rng, length)


def breath(rng: Generator) -> Signal:
    """Air on the microphone, or any other swell of coloured noise."""
    length = _length(rng, 0.25, 1.5)
    noise = steady_noise(rng, length)
    if rng.random() < 0.5:
        noise = lfilter(*butter(2, 150 * 2 ** rng.uniform(0, 4), fs=RATE), noise)
    return noise * np.hanning(length) ** rng.uniform(0.3, 2)


def _recorded(recordings: Recordings, rng: Generator) -> Signal:
    """The loudest of three excerpts of a noise recording, which is likely to hold an event."""
    clip, length = recordings.draw(rng), _length(rng, 0.2, 2)
    starts = rng.integers(max(len(clip) - length, 1), size=3)
    excerpt = max((clip[start : start + length] for start in starts), key=np.std)
    return excerpt * _fade(rng, len(excerpt))


def knocks(rng: Generator, count: int) -> Signal:
    """Frequent bursts of decaying noise, with peaks near 1."""
    length, dull = 8000, rng.random() < 0.6
    out, time = np.zeros(count + length, np.float32), np.arange(length)
    for start in rng.integers(count, size=int(count / RATE * rng.uniform(0.2, 2))):
        sound, decay = steady_noise(rng, length), 20 * 2 ** rng.uniform(0, 6)
        if dull:  # a thud, or a resonance
            step = 2j * np.pi * 30 * 2 ** rng.uniform(0, 4) / RATE
            pole = np.exp(step - abs(step) / rng.uniform(1, 12))
            thud = lfilter([1], np.poly([pole, pole.conjugate()]).real, sound)
            sound = 2 * thud / thud.std() + sound * gain(rng.uniform(-40, -10))
        swell = np.minimum((time + 1) / 2 ** rng.uniform(0, 9), 1)
        out[start : start + length] += (
            sound * swell * np.exp(-time / decay) * gain(rng.uniform(-25, -3))
        )
    return out[:count]


def _length(rng: Generator, shortest_s: float, longest_s: float) -> int:
    seconds = shortest_s * (longest_s / shortest_s) ** rng.random()
    return round(seconds * RATE / _LENGTH_STEP) * _LENGTH_STEP


def _resonate(rng: Generator, force: Signal, low_hz: float, high_hz: float, q: float) -> Signal:
    """The sound of an object with three to eight modes, whose quality factors are near `q`."""
    sound = np.zeros(len(force))
    for hz in low_hz * (high_hz / low_hz) ** rng.random(rng.integers(3, 9)):
        radians = 2 * np.pi * hz / RATE
        radius = np.exp(-radians / (2 * q * rng.uniform(0.6, 1.6)))
        mode = lfilter([1, 0, -1], [1, -2 * radius * np.cos(radians), radius**2], force)
        sound += mode * (gain(rng.normal(0, 6)) * np.sqrt(1 - radius))
    return sound


def _fade(rng: Generator, length: int) -> Signal:
    """An attack of 2 to 130 ms, and a release."""
    return np.minimum(np.arange(length) / 2 ** rng.uniform(5, 11), 1) * _fade_out(length)


def _fade_out(length: int) -> Signal:
    return np.minimum(np.arange(length, 0, -1) / (0.2 * length), 1)
