"""Draws one simulated call: who speaks when, on what kind of device, in what room.

Probabilities and ranges here and in the modules below were set by judgement, to cover more than
real devices do. They were not fitted to recordings.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from tools.simulation import desk, devices, sources, transmission
from tools.simulation.acoustics import convolve, response
from tools.simulation.corpus import Corpus
from tools.simulation.devices import Parts
from tools.simulation.echo import draw_echo
from tools.simulation.scene import Scene
from tools.simulation.sources import RATE, Signal, at_level, gain, random_curve, talk


class NearKind(IntEnum):
    """What the wanted near-end sound is."""

    SILENT = 0
    VOICE = 1
    MUSIC = 2  # which may or may not hold a voice
    TONES = 3


@dataclass
class Call:
    far: Signal  # (sample, channel)
    mic: Signal
    near: Signal  # the part of `mic` that is always wanted
    noise: Signal  # the part that only `denoise` removes
    near_kind: NearKind = NearKind.VOICE
    change_at: int = 0  # the sample at which the delay or the echo path changes, if it does
    telephone: bool = False  # the microphone signal has passed through 8 kHz


def draw_call(rng: Generator, corpus: Corpus, seconds: int) -> Call:
    scene = Scene(rng, corpus, seconds * RATE)
    count, chance = scene.count, scene.chance
    playback = rng.choice(["loudspeaker", "headset", "nothing"], p=[0.86, 0.09, 0.05])
    echo_dbfs = rng.uniform(-38, -17) if chance(0.75) else rng.uniform(-55, -8)
    near, kind = np.zeros(count, np.float32), NearKind.SILENT
    if chance(0.78 if playback == "loudspeaker" else 0.95):
        near, kind = _near_end(scene, playback == "headset")
        near = at_level(near, np.clip(echo_dbfs + rng.normal(-3, 8), -52, -14))

    if playback == "nothing":  # but the reference may have a noise floor
        channels = [sources.steady_noise(rng, count) * gain(rng.uniform(-130, -45))]
    elif kind == NearKind.VOICE and chance(0.08):
        channels, echo_dbfs = [_played_back(scene, near)], echo_dbfs - rng.uniform(0, 18)
    else:
        channels = [_far_end(scene) for _ in range(2 if chance(0.04) else 1)]
    echo = np.zeros(count, np.float32)
    if playback == "loudspeaker":
        echo = at_level(draw_echo(scene, channels), echo_dbfs)
    far = np.stack(channels, axis=1)
    if chance(0.15):  # noise of the loopback, which is in the reference but is not played
        far += sources.steady_noise(rng, count)[:, None] * far.std() * gain(rng.uniform(-50, -15))
    parts = _microphone(scene, Parts(echo, near, _noise(scene, max(echo_dbfs, -35))))
    return Call(far, parts.mic, parts.near, parts.noise, kind, scene.change_at, scene.telephone)


def _far_end(scene: Scene) -> Signal:
    rng, corpus, count, chance = scene.rng, scene.corpus, scene.count, scene.chance
    pause_s, kind = rng.choice([0.02, 0.02, 0.5, 1, 2]), rng.random()
    far = talk(rng, partial(corpus.speech.draw, rng), count, pause_s, rng.uniform(2, 6))
    if kind < 0.11:
        music = corpus.music.excerpt(rng, count, 1.3) if chance(0.75) else sources.music(rng, count)
        far = at_level(music, rng.uniform(-40, -22)) + far * chance(0.3)
    elif kind < 0.15:
        far = sources.formant_voice(rng, count)
    elif kind < 0.16:
        far = sources.steady_noise(rng, count) if chance(0.5) else corpus.noise.excerpt(rng, count)
    taps = response(rng, rng.uniform(20, 200), rng.choice([3600, 7000, RATE, RATE, RATE]), 3)
    if chance(0.15):
        taps = convolve(np.pad(taps, (0, RATE // 2)), scene.room(rng.uniform(5, 18)))
    far = at_level(convolve(far, taps), -26)
    if chance(0.06):  # a ringback tone comes first
        ringing = int(rng.integers(RATE, count // 2))
        far[:ringing] = sources.tones(rng, ringing) * gain(rng.normal(2, 4))
        far[ringing:][: rng.integers(RATE)] = 0
    if chance(0.5):  # the change falls in a pause
        far[
            scene.change_at - int(rng.uniform(0.3, 2) * RATE) : scene.change_at + rng.integers(3000)
        ] = 0
    if chance(0.5):
        far = np.r_[np.zeros(int(rng.exponential(0.8) * RATE), np.float32), far][:count]
    far_dbfs = rng.uniform(-32, -17) if chance(0.8) else rng.uniform(-50, -11)
    far *= gain(far_dbfs + 26)
    if chance(0.05):  # a quiet start, whose echo may lie under the noise
        far[: rng.integers(count // 2)] *= gain(rng.uniform(-40, -10))
    if chance(0.4):
        far += sources.steady_noise(rng, count) * gain(far_dbfs - rng.uniform(15, 60))
    return np.clip(far, -1, 1)


def _played_back(scene: Scene, near: Signal) -> Signal:
    """The user's own voice as the far end: monitored at once, or returned by the other side."""
    delay_s = scene.rng.uniform(0.02, 0.06) if scene.chance(0.5) else scene.rng.uniform(0.1, 2)
    far = np.r_[np.zeros(int(delay_s * RATE), np.float32), near][: scene.count]
    return np.clip(at_level(far, scene.rng.uniform(-36, -17)), -1, 1)


def _near_end(scene: Scene, headset: bool) -> tuple[Signal, NearKind]:
    rng, corpus, count, chance = scene.rng, scene.corpus, scene.count, scene.chance
    source, kind = rng.random(), NearKind.VOICE
    if source < 0.06:
        kind = NearKind.MUSIC
        near = corpus.music.excerpt(rng, count, 1.3) if chance(0.6) else sources.music(rng, count)
    elif source < 0.07:
        near, kind = sources.tones(rng, count), NearKind.TONES
    elif source < 0.1:
        near = corpus.singing.excerpt(rng, count, 1.5)
    elif source < 0.14:
        near = sources.formant_voice(rng, count) * (
            random_curve(rng, count, 2) > rng.uniform(-2, 0.5)
        )
    elif source < 0.18:
        near, kind = sources.key_tones(rng, count), NearKind.TONES
    else:
        pause_s, spurt_s = rng.choice([0.02, 0.3, 1.5, 3]), rng.choice([0.15, 0.6, 2, 2, 4, 6, 6])
        near = talk(rng, partial(corpus.clean_speech.draw, rng), count, pause_s, spurt_s)
        if chance(0.04):
            near = sources.whispered(rng, near)
    if chance(0.5 if headset else 0.8):
        late_s = rng.uniform(0.3, 2.5) if chance(0.4) else rng.uniform(2, 0.6 * count / RATE)
        near = np.r_[np.zeros(int(late_s * RATE), np.float32), near][:count]
    taps = response(rng, 20 * 2 ** rng.uniform(0, 3.6), rng.uniform(5000, 20000), rng.uniform(0, 5))
    if chance(0.15):  # muffled: the talker faces away from the device
        taps = lfilter([1], [1, -rng.uniform(0.6, 0.95)], taps).astype(np.float32)
    if chance(0.2 if headset else 0.45):
        taps = convolve(np.pad(scene.room(rng.uniform(0, 18)), (0, 512)), taps)
    return convolve(near, taps), kind


def _noise(scene: Scene, speech_dbfs: float) -> Signal:
    """All that is neither echo nor near end, at levels relative to `speech_dbfs`."""
    rng, count = scene.rng, scene.count
    noise = _background(scene, speech_dbfs)
    if scene.chance(0.35):
        sounds = desk.desk_sounds(rng, scene.corpus.noise, count)
        if scene.chance(0.5):
            taps = scene.room(rng.uniform(0, 15))
            sounds = convolve(sounds, taps / np.linalg.norm(taps))
        noise += sounds * gain(speech_dbfs + rng.triangular(-24, -6, 10))
    return noise


def _background(scene: Scene, speech_dbfs: float) -> Signal:
    rng, count, chance = scene.rng, scene.count, scene.chance
    if scene.clean_device and chance(0.4):
        return rng.standard_normal(count, np.float32) * gain(speech_dbfs - rng.uniform(22, 55))
    noise = sources.room_noise(rng, count)
    if chance(0.4):
        recorded = scene.corpus.noise.excerpt(rng, count) * gain(26)
        noise = recorded + noise * gain(rng.uniform(-25, 0))
    noise *= gain(speech_dbfs - rng.triangular(-4, 26, 62))
    if chance(0.2):
        noise += desk.knocks(rng, count) * gain(speech_dbfs + rng.uniform(-10, 16))
    if chance(0.15):  # the microphone settles after it is switched on
        settling = np.exp(-np.arange(RATE) / rng.uniform(100, 2500))
        pop = rng.normal() + sources.steady_noise(rng, RATE) * gain(rng.uniform(-30, 0))
        noise[:RATE] += pop * settling * gain(speech_dbfs + rng.uniform(-15, 15))
    return noise


def _microphone(scene: Scene, parts: Parts) -> Parts:
    """The same parts, as they reach the canceller."""
    rng, count, chance = scene.rng, scene.count, scene.chance
    if chance(0.15):
        parts = devices.clip_microphone(rng, parts)
    if not scene.clean_device and chance(0.25):
        parts = Parts(*devices.microphone_processing(rng, list(parts)))
    elif not scene.clean_device and chance(0.2):  # a driver whose processing spares the voice
        echo, noise = devices.microphone_processing(rng, [parts.echo, parts.noise])
        parts = Parts(echo, parts.near, noise)
    if chance(0.06):
        lowpass = response(rng, 50, rng.uniform(3400, 7000), 0)
        parts = Parts(*(convolve(part, lowpass) for part in parts))
    parts = devices.clip(parts.scaled(gain(rng.uniform(-22, 6) if chance(0.2) else 0)), -1, 1)
    if scene.codec:
        parts = transmission.transmit(parts, scene.codec)
    elif chance(0.03):  # a wireless microphone
        parts = transmission.transmit(parts, transmission.draw_codec(rng, telephone=False))
    gains = np.ones(count, np.float32)
    if chance(0.1):  # the driver starts late
        gains[: int(rng.uniform(0, 1.2) * RATE)] = 0
    if chance(0.03):  # muted
        gains[rng.integers(count) :][: rng.integers(4 * RATE)] = 0
    if chance(0.25 if scene.codec else 0.03):
        gains *= transmission.lose_packets(rng, count)
    return parts.scaled(gains)
