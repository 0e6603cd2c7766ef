"""The user's end of a call: a loudspeaker, a room, a voice and a microphone."""

import numpy as np
import soxr
from scipy.signal import fftconvolve

from tools.simulation import acoustics
from tools.simulation.sources import RATE, Signal, gain

SPEECH_DBFS = -20  # of the agent as sent, of its echo, and of the user
# A living room.
_NOISE_DBFS = -65
_DECAY_S = 0.3  # reverberation time
_DIRECT_DB = 6  # direct-to-reverberant ratio
# A poor loudspeaker has no bass, and saturates at this many times the level of speech.
_POOR_LOW_HZ = 400
_POOR_KNEE = 2.0


def to_pcm(signal: Signal) -> Signal:
    return np.clip(np.rint(signal * 32768), -32768, 32767).astype(np.int16)


def from_pcm(audio: bytes | memoryview) -> Signal:
    return np.frombuffer(audio, np.int16) / np.float32(32768)


class Caller:
    """Gives what the microphone hears of the loudspeaker, `delay_s` later, and records both."""

    def __init__(self, rate: int, *, delay_s: float = 0.12, poor: bool = False, seed: int = 0):
        self.rate = rate
        self._rng = np.random.default_rng(seed)
        path = acoustics.room(self._rng, _DECAY_S, _DIRECT_DB)
        if poor:
            path = np.convolve(path, acoustics.response(self._rng, _POOR_LOW_HZ, 6000, 4))
        path = soxr.resample(np.pad(path, (32, 0)), RATE, rate)
        self._path = path / np.linalg.norm(path)
        self._knee = _POOR_KNEE * gain(SPEECH_DBFS) if poor else None
        self._played: list[Signal] = []
        self._mic: list[Signal] = []
        self._convolved = 0  # blocks of `_played`
        self._echo = np.zeros(round(delay_s * rate), np.float32)
        self._overlap = np.zeros(len(path) - 1, np.float32)
        self._voice = np.zeros(0, np.float32)
        self._count = 0

    @property
    def time_s(self) -> float:
        return self._count / self.rate

    @property
    def played(self) -> Signal:
        return np.concatenate(self._played)

    @property
    def mic(self) -> Signal:
        return np.concatenate(self._mic)

    def say(self, voice: Signal) -> None:
        self._voice = voice

    def exchange(self, played: Signal) -> Signal:
        count = len(played)
        self._played.append(played)
        if len(self._echo) < count:
            self._convolve()
        mic = self._echo[:count] + self._rng.standard_normal(count, np.float32) * gain(_NOISE_DBFS)
        voice, self._voice, self._echo = (
            self._voice[:count],
            self._voice[count:],
            self._echo[count:],
        )
        mic[: len(voice)] += voice
        self._mic.append(mic)
        self._count += count
        return mic

    def _convolve(self) -> None:
        """Overlap-add. Thanks to the delay, many blocks can be done at once, which is quicker."""
        sound = np.concatenate(self._played[self._convolved :])
        self._convolved = len(self._played)
        if self._knee:
            sound = self._knee * np.tanh(sound / self._knee)
        echo = fftconvolve(sound, self._path)
        echo[: len(self._overlap)] += self._overlap
        self._echo, self._overlap = np.r_[self._echo, echo[: len(sound)]], echo[len(sound) :]
