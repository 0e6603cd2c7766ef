"""Draws one simulated call: who speaks when, on what kind of device, in what room."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from tools.simulation import acoustics, sources
from tools.simulation.acoustics import convolve, response
from tools.simulation.sources import RATE, Signal, Talkers, at_level, gain, wander


@dataclass
class Call:
    far: Signal  # (sample, channel)
    mic: Signal
    voice: Signal  # the parts of `mic` that must stay
    noise: Signal


def draw_call(rng: Generator, talkers: Talkers, seconds: int) -> Call:
    count = seconds * RATE
    decay_s = float(np.clip(rng.lognormal(np.log(0.42), 0.5), 0.1, 1.6))
    tidy = rng.random() < 0.4  # a good loudspeaker and a plain microphone
    far = [_far_end(rng, talkers, count) for _ in range(2 if rng.random() < 0.05 else 1)]
    delay_ms = rng.uniform(0, 950) if rng.random() < 0.15 else rng.gamma(2, 30)
    echo = np.sum([_echo(rng, channel, delay_ms, decay_s, tidy) for channel in far], axis=0)
    echo_dbfs = rng.uniform(-38, -17) if rng.random() < 0.8 else rng.uniform(-55, -12)
    echo = at_level(echo, echo_dbfs)

    situation = rng.random()
    if situation < 0.08:  # a headset
        echo *= 0
    elif situation < 0.13:  # nothing is played, but the reference has a floor
        echo *= 0
        far = [sources.steady_noise(rng, count) * gain(rng.uniform(-95, -45))]
    elif situation < 0.15:  # a headset is plugged in, or pulled out
        echo *= (np.arange(count) < rng.integers(count)) ^ (rng.random() < 0.5)

    voice = np.zeros(count, np.float32)
    if situation < 0.13 or rng.random() < 0.76:
        voice_dbfs = np.clip(echo_dbfs + rng.normal(0, 8), -48, -14)
        voice = at_level(_near_end(rng, talkers, count, decay_s), voice_dbfs)
    loudest_dbfs = max(echo_dbfs, -35)
    noise = acoustics.room_noise(rng, count) * gain(loudest_dbfs - rng.triangular(4, 42, 66))
    if tidy and rng.random() < 0.5:
        noise = rng.standard_normal(count, np.float32) * gain(echo_dbfs - rng.uniform(35, 55))
    if rng.random() < 0.12:
        noise += sources.knocks(rng, count) * gain(loudest_dbfs + rng.uniform(-10, 10))

    parts = [echo, voice, noise]
    if not tidy and rng.random() < 0.4:
        parts = acoustics.microphone_processing(rng, parts)
    if rng.random() < 0.1:
        lowpass = response(rng, 50, rng.uniform(3400, 7000), 0)
        parts = [convolve(part, lowpass) for part in parts]
    mic_gain = gain(rng.uniform(-22, 6) if rng.random() < 0.2 else 0) * np.ones(count, np.float32)
    if rng.random() < 0.1:  # the driver starts late
        mic_gain[: int(rng.uniform(0, 1.2) * RATE)] = 0
    echo, voice, noise = (part * mic_gain for part in parts)
    mic = echo + voice + noise
    ceiling = min(np.abs(mic).max() * rng.uniform(0.3, 1), 1) if rng.random() < 0.06 else 1
    clipped = np.clip(mic, -ceiling, ceiling)
    # Clipping takes from each part alike; what it does to the echo is the suppressor's problem.
    kept = np.divide(clipped, mic, out=np.ones_like(mic), where=mic != 0)
    return Call(np.stack(far, axis=1).astype(np.float32), clipped, voice * kept, noise * kept)


def _far_end(rng: Generator, talkers: Talkers, count: int) -> Signal:
    if rng.random() < 0.1:
        far = sources.music(rng, count)
        if rng.random() < 0.4:
            far = at_level(far, rng.uniform(-40, -24)) + talkers.talk(rng, count, 1, 3)
    elif rng.random() < 0.04:
        far = sources.babble(rng, count)
    else:
        far = talkers.talk(rng, count, rng.choice([0.02, 0.5, 1, 2.5]), rng.uniform(1.5, 6))
    taps = response(rng, rng.uniform(20, 200), rng.choice([3600, 7000, RATE, RATE, RATE]), 3)
    if rng.random() < 0.3:
        taps = np.convolve(taps, acoustics.room(rng, rng.uniform(0.15, 0.6), rng.uniform(0, 15)))
    far = convolve(far, taps)
    if rng.random() < 0.6:
        far = np.r_[np.zeros(int(rng.exponential(0.9) * RATE), np.float32), far][:count]
    far_dbfs = rng.uniform(-32, -17) if rng.random() < 0.8 else rng.uniform(-50, -14)
    far = at_level(far, far_dbfs)
    if rng.random() < 0.06:  # a murmur first, whose echo may be lost in the noise
        far[: rng.integers(count // 2)] *= gain(rng.uniform(-40, -15))
    if rng.random() < 0.6:
        far += acoustics.room_noise(rng, count) * gain(far_dbfs - rng.uniform(15, 60))
    return np.clip(far, -1, 1)


def _echo(rng: Generator, far: Signal, delay_ms: float, decay_s: float, tidy: bool) -> Signal:
    count = len(far)
    played = acoustics.overdrive(rng, far) if rng.random() < (0.15 if tidy else 0.8) else far
    low_hz = rng.uniform(30, 200) if tidy else rng.uniform(80, 800)
    speaker = response(rng, low_hz, rng.uniform(4000, 14000), 2.5 if tidy else 6)
    direct_db = rng.uniform(-8, 18)

    def heard() -> Signal:
        return convolve(played, np.convolve(speaker, acoustics.room(rng, decay_s, direct_db)))

    echo, delays = heard(), np.full(count, delay_ms * RATE / 1000)
    change = rng.random()
    if change < 0.12:  # another place, all at once
        moment = rng.integers(count // 5, count)
        echo[moment:] = heard()[moment:] * gain(rng.normal(0, 3))
    elif change < (0.17 if tidy else 0.5):  # the device, or someone near it, moves
        restless = np.clip(wander(rng, count, 4) + rng.uniform(-0.5, 1.5), 0, 1)
        angle = wander(rng, count, rng.uniform(0.3, 2)) * restless * 10 ** rng.uniform(-1, 0.4)
        echo = echo * np.cos(angle) + heard() * np.sin(angle)
        if rng.random() < 0.5:
            delays += (
                wander(rng, count, rng.uniform(0.7, 3)) * restless * 10 ** rng.uniform(-0.5, 1.4)
            )
            echo *= gain(wander(rng, count, 1.5) * restless * rng.uniform(0, 4))
    if rng.random() < 0.06:  # the volume is changed
        echo[rng.integers(count) :] *= gain(rng.uniform(-12, 12))
    if rng.random() < (0.1 if tidy else 0.4):
        delays += np.arange(count) * np.clip(rng.laplace(0, 90), -500, 500) * 1e-6
    for _ in range(rng.choice([0, 1, 4], p=[0.87, 0.1, 0.03])):
        delays[rng.integers(count) :] += rng.choice([-1, 1]) * 10 ** rng.uniform(0.5, 3.3)
    if not tidy and rng.random() < 0.1:
        echo = acoustics.scramble(rng, echo)
    if np.ptp(delays) == 0:
        return np.r_[np.zeros(int(delays[0]), np.float32), echo][:count]
    return acoustics.delay(echo, delays - min(delays.min(), 0))


def _near_end(rng: Generator, talkers: Talkers, count: int, decay_s: float) -> Signal:
    voice = talkers.talk(rng, count, rng.choice([0.02, 0.3, 1.5, 4]), rng.choice([0.6, 2, 4, 6]))
    if rng.random() < 0.08:
        voice = sources.babble(rng, count) * (wander(rng, count, 2) > rng.uniform(-2, 0.5))
    if rng.random() < 0.75:
        late_s = rng.uniform(0.3, 2.5) if rng.random() < 0.4 else rng.uniform(2, 9)
        voice = np.r_[np.zeros(int(late_s * RATE), np.float32), voice][:count]
    taps = response(rng, rng.uniform(20, 250), rng.uniform(5000, 20000), rng.uniform(0, 6))
    if rng.random() < 0.2:  # turned away, or behind the device
        taps = lfilter([1], [1, -rng.uniform(0.6, 0.95)], taps).astype(np.float32)
    if rng.random() < 0.6:
        taps = np.convolve(taps, acoustics.room(rng, decay_s, rng.uniform(-2, 18)))
    return convolve(voice, taps)
