"""Draws one simulated call: who speaks when, on what kind of device, in what room."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from tools.simulation import acoustics, sources
from tools.simulation.acoustics import convolve, response
from tools.simulation.corpus import Corpus
from tools.simulation.sources import RATE, Signal, at_level, gain, talk, wander


@dataclass
class Call:
    far: Signal  # (sample, channel)
    mic: Signal
    near: Signal  # the parts of `mic` that are no echo
    noise: Signal
    near_is_voice: bool  # and not music or tones
    turn: int  # a sample at which the delay or the room may have changed


class _Setting:
    """What the parts of a call have in common."""

    def __init__(self, rng: Generator, corpus: Corpus, count: int) -> None:
        self.rng, self.corpus, self.count = rng, corpus, count
        self.decay_s = float(np.clip(rng.lognormal(np.log(0.45), 0.55), 0.1, 2))
        self.tidy = self.chance(0.35)  # a good loudspeaker and a plain microphone
        self.turn = int(rng.integers(count // 4, count * 7 // 8))
        modes = rng.integers(1, 16) if self.chance(0.3) else 0
        self.modes_hz = rng.uniform(150, 500) * 2 ** rng.normal(0, 0.6, modes)
        self.mode_decay_s = rng.uniform(0.5, 2.5)

    def chance(self, share: float) -> bool:
        return bool(self.rng.random() < share)

    def room(self, direct_db: float) -> Signal:
        if self.chance(0.5):
            taps = acoustics.room(self.rng, self.decay_s, direct_db)
        else:
            measured = self.corpus.rooms.pick(self.rng)
            taps = acoustics.measured_room(self.rng, measured, self.decay_s, direct_db)
        if not len(self.modes_hz):
            return taps
        return acoustics.with_modes(self.rng, taps, self.modes_hz, self.mode_decay_s)

    def switch(self, period_s: float) -> Signal:
        """True and false by turns, for about `period_s` each."""
        moments = np.cumsum(self.rng.uniform(0.3, 1.7, 40) * period_s * RATE).astype(int)
        spans = np.diff(np.r_[0, moments[moments < self.count], self.count])
        return np.repeat(np.arange(len(spans)) % 2 == self.chance(0.25), spans)


def draw_call(rng: Generator, corpus: Corpus, seconds: int) -> Call:
    setting = _Setting(rng, corpus, seconds * RATE)
    count, chance = setting.count, setting.chance
    played = [_far_end(setting) for _ in range(2 if chance(0.04) else 1)]
    echo_dbfs = rng.uniform(-38, -17) if chance(0.75) else rng.uniform(-55, -8)
    echo, situation = np.zeros(count, np.float32), rng.random()
    if situation < 0.07:  # nothing is played, but the reference may have a floor
        played = [sources.steady_noise(rng, count) * gain(rng.uniform(-130, -45))]
    elif situation > 0.13:  # and otherwise a headset
        delays = _delays(setting)
        echo = at_level(np.sum([_echo(setting, far, delays) for far in played], axis=0), echo_dbfs)
        if chance(0.1):  # a headset, a muted speaker or another canceller comes and goes
            echo *= setting.switch(rng.uniform(2, 7))
    far = np.stack(played, axis=1)
    if chance(0.15):  # noise of the loopback, which is never played
        far += sources.steady_noise(rng, count)[:, None] * far.std() * gain(rng.uniform(-50, -15))

    near, is_voice = np.zeros(count, np.float32), True
    if situation < 0.13 or chance(0.78):
        near, is_voice = _near_end(setting)
        near = at_level(near, np.clip(echo_dbfs + rng.normal(-3, 8), -52, -14))
    parts = _microphone(setting, echo, near, _noise(setting, max(echo_dbfs, -35)))
    mic = np.sum(parts, axis=0)
    ceiling = min(np.abs(mic).max() * rng.uniform(0.15, 1), 1) if chance(0.12) else 1
    clipped = np.clip(mic, -ceiling, ceiling)
    # Clipping takes from each part alike; what it does to the echo is the suppressor's problem.
    kept = np.divide(clipped, mic, out=np.ones_like(mic), where=mic != 0)
    return Call(far, clipped, parts[1] * kept, parts[2] * kept, is_voice, setting.turn)


def _far_end(setting: _Setting) -> Signal:
    rng, corpus, count, chance = setting.rng, setting.corpus, setting.count, setting.chance
    pause_s, kind = rng.choice([0.02, 0.02, 0.5, 1, 2]), rng.random()
    far = talk(rng, partial(corpus.speech.draw, rng), count, pause_s, rng.uniform(2, 6))
    if kind < 0.11:
        music = corpus.music.excerpt(rng, count, 1.3) if chance(0.75) else sources.music(rng, count)
        far = at_level(music, rng.uniform(-40, -22)) + far * chance(0.3)
    elif kind < 0.15:
        far = sources.babble(rng, count)
    elif kind < 0.16:
        far = sources.steady_noise(rng, count) if chance(0.5) else corpus.noise.excerpt(rng, count)
    taps = response(rng, rng.uniform(20, 200), rng.choice([3600, 7000, RATE, RATE, RATE]), 3)
    if chance(0.15):
        taps = convolve(np.pad(taps, (0, RATE // 2)), setting.room(rng.uniform(5, 18)))
    far = at_level(convolve(far, taps), -26)
    if chance(0.06):  # it rings first
        ringing = int(rng.integers(RATE, count // 2))
        far[:ringing] = sources.tones(rng, ringing) * gain(rng.normal(2, 4))
        far[ringing:][: rng.integers(RATE)] = 0
    if chance(0.5):  # a pause ends just after the turn
        far[setting.turn - int(rng.uniform(0.3, 2) * RATE) : setting.turn + rng.integers(3000)] = 0
    if chance(0.5):
        far = np.r_[np.zeros(int(rng.exponential(0.8) * RATE), np.float32), far][:count]
    far_dbfs = rng.uniform(-32, -17) if chance(0.8) else rng.uniform(-50, -11)
    far *= gain(far_dbfs + 26)
    if chance(0.05):  # a murmur first, whose echo may be lost in the noise
        far[: rng.integers(count // 2)] *= gain(rng.uniform(-40, -10))
    if chance(0.4):
        far += sources.steady_noise(rng, count) * gain(far_dbfs - rng.uniform(15, 60))
    return np.clip(far, -1, 1)


def _delays(setting: _Setting) -> Signal:
    """In samples, at every sample."""
    rng, count, chance = setting.rng, setting.count, setting.chance

    def any_delay() -> int:
        return int((rng.uniform(0, 950) if chance(0.25) else rng.gamma(1.5, 50)) * RATE / 1000)

    delays = np.full(count, float(any_delay() if chance(0.95) else rng.integers(40)))
    jumps = rng.choice([0, 1, 2, 5], p=[0.68, 0.17, 0.1, 0.05])
    for moment in [setting.turn, *rng.integers(count // 6, count, 4)][:jumps]:
        step = rng.choice([160, 320, *rng.integers([1, 100], [100, 1200])])
        stepped = abs(delays[moment] + step * rng.choice([-1, 1]))
        delays[moment:] = any_delay() if chance(0.4) else stepped
    if chance(0.1 if setting.tidy else 0.3):
        delays += np.arange(count) * np.clip(rng.laplace(0, 90), -500, 500) * 1e-6
    return delays


def _echo(setting: _Setting, far: Signal, delays: Signal) -> Signal:
    rng, count, chance, tidy = setting.rng, setting.count, setting.chance, setting.tidy
    played = far * acoustics.lose_packets(rng, count) if chance(0.07) else far.copy()
    if chance(0.15):  # the volume is changed
        played[setting.switch(count / RATE / 2.5)] *= gain(rng.uniform(-20, 20))
    if chance(0.2 if tidy else 0.8):
        played = acoustics.overdrive(rng, played)
    low_hz = rng.uniform(20, 200) if tidy else rng.uniform(80, 800)
    speaker = response(rng, low_hz, rng.uniform(4000, 14000), 2.5 if tidy else 6)
    direct_db = rng.uniform(-8, 18)

    def heard() -> Signal:
        return convolve(played, convolve(np.pad(setting.room(direct_db), (0, 512)), speaker))

    echo, change = heard(), rng.random()
    if change < 0.14:  # another place, all at once
        other = at_level(heard(), 0) * echo.std() * gain(rng.normal(0, 4))
        echo[setting.turn :] = other[setting.turn :]
    elif change < (0.3 if tidy else 0.55):  # the device, or someone near it, moves
        restless = np.clip(wander(rng, count, 4) + rng.uniform(-0.5, 1.5), 0, 1)
        reach = 10 ** rng.uniform(-1.2, -0.5 if tidy else 0.4)
        angle = wander(rng, count, rng.uniform(0.3, 2)) * restless * reach
        other = heard()
        echo = echo * np.cos(angle) + other * (echo.std() / (other.std() + 1e-12)) * np.sin(angle)
        if not tidy and chance(0.5):
            sway = wander(rng, count, rng.uniform(0.7, 3)) * 10 ** rng.uniform(-0.5, 1.4)
            delays = delays + sway * restless
            echo *= gain(wander(rng, count, 1.5) * restless * rng.uniform(0, 4))
    if not tidy and chance(0.3):
        echo = acoustics.scramble(rng, echo) if chance(0.7) else acoustics.code(rng, echo)
    if np.any(delays % 1):
        return acoustics.delay(echo, delays - min(delays.min(), 0))
    places = np.arange(count) - delays.astype(int)
    return echo[np.maximum(places, 0)] * (places >= 0)


def _near_end(setting: _Setting) -> tuple[Signal, bool]:
    """The sound, and whether it is a voice."""
    rng, corpus, count, chance = setting.rng, setting.corpus, setting.count, setting.chance
    kind = rng.random()
    if kind < 0.035:
        near = corpus.music.excerpt(rng, count, 1.3) if chance(0.6) else sources.music(rng, count)
    elif kind < 0.05:
        near = sources.tones(rng, count)
    elif kind < 0.08:
        near = corpus.singing.excerpt(rng, count, 1.5)
    elif kind < 0.15:
        near = sources.babble(rng, count) * (wander(rng, count, 2) > rng.uniform(-2, 0.5))
    else:
        pace = rng.choice([0.02, 0.3, 1.5, 3]), rng.choice([0.6, 2, 4, 6])
        near = talk(rng, partial(corpus.clean_speech.draw, rng), count, *pace)
    if chance(0.8):
        late_s = rng.uniform(0.3, 2.5) if chance(0.35) else rng.uniform(2, 0.6 * count / RATE)
        near = np.r_[np.zeros(int(late_s * RATE), np.float32), near][:count]
    taps = response(rng, 20 * 2 ** rng.uniform(0, 3.6), rng.uniform(5000, 20000), rng.uniform(0, 5))
    if chance(0.15):  # turned away, or behind the device
        taps = lfilter([1], [1, -rng.uniform(0.6, 0.95)], taps).astype(np.float32)
    if chance(0.45):
        taps = convolve(np.pad(setting.room(rng.uniform(0, 18)), (0, 512)), taps)
    return convolve(near, taps), kind >= 0.05


def _noise(setting: _Setting, loudest_dbfs: float) -> Signal:
    rng, count, chance = setting.rng, setting.count, setting.chance
    if setting.tidy and chance(0.4):
        return rng.standard_normal(count, np.float32) * gain(loudest_dbfs - rng.uniform(22, 55))
    noise = acoustics.room_noise(rng, count)
    if chance(0.4):
        recorded = setting.corpus.noise.excerpt(rng, count) * gain(26)
        noise = recorded + noise * gain(rng.uniform(-25, 0))
    noise *= gain(loudest_dbfs - rng.triangular(-4, 26, 62))
    if chance(0.35):
        noise += sources.knocks(rng, count) * gain(loudest_dbfs + rng.uniform(-10, 16))
    if chance(0.15):  # the microphone settles after it is switched on
        settling = np.exp(-np.arange(RATE) / rng.uniform(100, 2500))
        pop = rng.normal() + sources.steady_noise(rng, RATE) * gain(rng.uniform(-30, 0))
        noise[:RATE] += pop * settling * gain(loudest_dbfs + rng.uniform(-15, 15))
    return noise


def _microphone(setting: _Setting, echo: Signal, near: Signal, noise: Signal) -> list[Signal]:
    """The same three parts, as the device delivers them."""
    rng, count, chance = setting.rng, setting.count, setting.chance
    parts = [echo, near, noise]
    if not setting.tidy and chance(0.25):
        parts = acoustics.microphone_processing(rng, parts)
    elif not setting.tidy and chance(0.2):  # a driver that means to spare the voice
        parts[0], parts[2] = acoustics.microphone_processing(rng, [echo, noise])
    if chance(0.08):
        lowpass = response(rng, 50, rng.uniform(3400, 7000), 0)
        parts = [convolve(part, lowpass) for part in parts]
    gains = gain(rng.uniform(-22, 6) if chance(0.2) else 0) * np.ones(count, np.float32)
    if chance(0.1):  # the driver starts late
        gains[: int(rng.uniform(0, 1.2) * RATE)] = 0
    if chance(0.03):  # muted
        gains[rng.integers(count) :][: rng.integers(4 * RATE)] = 0
    if chance(0.05):
        gains *= acoustics.lose_packets(rng, count)
    return [(part * gains).astype(np.float32) for part in parts]
