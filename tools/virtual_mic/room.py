"""A room on a sound server: a microphone that hears a speaker, and recordings of any source."""

import os
import subprocess
import threading
import time
from contextlib import suppress

import numpy as np
import soxr
from scipy import fft

from tools.simulation import acoustics, sources
from tools.simulation.sources import Signal, gain
from tools.virtual_mic.desktop import RATE, RAW, Desktop

_BLOCK = RATE // 100
# A small, quiet office.
NOISE_DBFS = -70
_DECAY_S = 0.2  # reverberation time
_DIRECT_DB = 8  # direct-to-reverberant ratio


def echo_paths(rng: np.random.Generator) -> Signal:
    """From each of two loudspeakers, of shape (taps, 2)."""
    rooms = [acoustics.room(rng, _DECAY_S, _DIRECT_DB) for _ in range(2)]
    paths = soxr.resample(np.pad(np.stack(rooms, 1), [(32, 0), (0, 0)]), sources.RATE, RATE)
    return paths / np.linalg.norm(paths)


class Room:
    """Adds the source `name`, which hears both channels of `speaker`, each by its own path.

    With `knee`, the loudspeaker saturates at that amplitude.
    """

    def __init__(
        self, desktop: Desktop, speaker: str, *, name: str = "mic", knee: float = 0, seed: int = 0
    ) -> None:
        self._desktop, self._name, self._knee = desktop, name, knee
        self._rng = np.random.default_rng(seed)
        paths = echo_paths(self._rng)
        paths = np.pad(paths, [(0, -len(paths) % _BLOCK), (0, 0)])
        self._paths = fft.rfft(paths.reshape(-1, _BLOCK, 2), 2 * _BLOCK, axis=1)
        self._voice = np.zeros(0, np.float32)
        self._speaker = speaker
        self.plug_in()

    def plug_in(self) -> None:
        desktop, path = self._desktop, self._desktop.home / f"{self._name}.{time.monotonic_ns()}"
        self._module = desktop.pactl(
            *("load-module", "module-pipe-source", f"source_name={self._name}", f"file={path}"),
            f"source_properties=device.description={self._name}",
            *("format=float32le", f"rate={RATE}", "channels=1", "channel_map=mono"),
        )
        desktop.wait_for_source(self._name)
        self._path = path
        self._listen()

    def unplug(self) -> None:
        self._listener.kill()
        self._desktop.pactl("unload-module", self._module)

    def change_speaker(self, speaker: str) -> None:
        self._listener.kill()
        self._speaker = speaker
        self._listen()

    def _listen(self) -> None:
        pipe = os.open(self._path, os.O_RDWR | os.O_NONBLOCK)
        self._listener = _parec(self._desktop, f"{self._speaker}.monitor", channels=2)
        threading.Thread(target=self._run, args=[self._listener, pipe], daemon=True).start()

    def say(self, voice: Signal) -> None:
        self._voice = voice

    def _run(self, listener: subprocess.Popen[bytes], pipe: int) -> None:
        """Convolves block by block, in the frequency domain, as the speaker's sound arrives."""
        spectra, recent = np.zeros_like(self._paths), np.zeros((2 * _BLOCK, 2), np.float32)
        assert listener.stdout
        while len(data := listener.stdout.read(8 * _BLOCK)) == 8 * _BLOCK:
            sound = np.frombuffer(data, np.float32).reshape(-1, 2)
            if self._knee:
                sound = self._knee * np.tanh(sound / self._knee)
            recent = np.concatenate([recent[_BLOCK:], sound])
            spectra = np.concatenate([fft.rfft(recent, axis=0)[None], spectra[:-1]])
            mic = fft.irfft((spectra * self._paths).sum(axis=0).sum(axis=1))[_BLOCK:]
            mic += self._rng.standard_normal(_BLOCK, np.float32) * gain(NOISE_DBFS)
            voice, self._voice = self._voice[:_BLOCK], self._voice[_BLOCK:]
            mic[: len(voice)] += voice
            with suppress(BlockingIOError):  # nobody is recording
                os.write(pipe, mic.astype(np.float32).tobytes())
        os.close(pipe)


class Recorder:
    """Records `source`, as any program might, and notes when each block arrived."""

    def __init__(self, desktop: Desktop, source: str) -> None:
        self._blocks: list[tuple[float, Signal]] = []
        self.process = _parec(desktop, source, channels=1)
        threading.Thread(target=self._run, daemon=True).start()

    def between(self, start_s: float, stop_s: float = np.inf) -> tuple[Signal, Signal]:
        """What arrived between two times of `time.monotonic`, and when each sample did."""
        blocks = [block for block in self._blocks if start_s <= block[0] < stop_s]
        audio = np.concatenate([np.zeros(0, np.float32), *(samples for _, samples in blocks)])
        return audio, np.repeat([time_s for time_s, _ in blocks], [len(s) for _, s in blocks])

    def _run(self) -> None:
        assert self.process.stdout
        while data := os.read(self.process.stdout.fileno(), 1 << 16):
            self._blocks.append((time.monotonic(), np.frombuffer(data, np.float32)))


def play(desktop: Desktop, sink: str, stereo: Signal) -> subprocess.Popen[bytes]:
    path = desktop.home / f"{time.monotonic_ns()}.raw"
    stereo.astype(np.float32).tofile(path)
    return desktop.start("pacat", *RAW, "--channels=2", "--latency-msec=300", "-d", sink, str(path))


def _parec(desktop: Desktop, source: str, channels: int) -> subprocess.Popen[bytes]:
    return desktop.start(
        *("parec", *RAW, f"--channels={channels}", "--latency-msec=10", "-d", source),
        "--property=node.dont-reconnect=true",
        stdout=subprocess.PIPE,
    )
