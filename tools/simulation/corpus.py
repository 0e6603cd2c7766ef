"""Recordings to simulate with: a folder that holds speech/, singing/, music/, noise/ and rooms/."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
import soxr
from numpy.random import Generator

from tools.simulation.sources import RATE, Signal, at_level

KINDS = ("speech", "singing", "music", "noise", "rooms")

_SUFFIXES = {".flac", ".wav", ".ogg", ".opus"}
_FULL_SCALE = 32767
# One talker in this many is kept for validation. The other kinds have too few clips for that.
_VALIDATION_STRIDE = 20
# Near-end speech is a training target, so its recording must have at least this dynamic range.
_CLEAN_RANGE_DB = 38.0


class Recordings:
    """Clips at 16 kHz."""

    def __init__(self, clips: list[np.ndarray]) -> None:
        self.clips = clips
        lengths = np.array([len(clip) for clip in clips])
        self._ends = np.cumsum(lengths) / lengths.sum()

    def draw(self, rng: Generator) -> Signal:
        """A clip, with a probability in proportion to its length."""
        return self.clips[np.searchsorted(self._ends, rng.random())].astype(np.float32)

    def pick(self, rng: Generator) -> Signal:
        """A clip, with the same probability for each."""
        return self.clips[rng.integers(len(self.clips))].astype(np.float32)

    def excerpt(self, rng: Generator, count: int, speeds: float = 1.15) -> Signal:
        """`count` samples at -26 dBFS from one clip, looped, and up to `speeds` times off speed."""
        clip, speed = self.pick(rng), round(speeds ** rng.uniform(-1, 1), 2)
        looped = np.resize(np.roll(clip, -rng.integers(len(clip))), int(count * speed) + 64)
        return at_level(soxr.resample(looped, RATE * speed, RATE, "LQ")[:count], -26)


class Corpus:
    """The training or the validation talkers, and all other recordings.

    The audio is decoded once into the folder `cache`, and then mapped from there.
    """

    def __init__(self, folder: Path, cache: Path, *, validation: bool = False) -> None:
        clips = {kind: _decoded(folder / kind, cache) for kind in KINDS}
        talkers = [
            clip
            for index, clip in enumerate(clips["speech"])
            if (index % _VALIDATION_STRIDE == 0) == validation
        ]
        self.speech = Recordings(talkers)
        clean = [clip for clip in talkers if _range_db(clip) > _CLEAN_RANGE_DB]
        self.clean_speech = Recordings(clean or talkers)
        self.singing, self.music, self.noise, self.rooms = (
            Recordings(clips[kind]) for kind in KINDS[1:]
        )


def audio_files(folder: Path) -> list[Path]:
    files = sorted(path for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES)
    if not files:
        raise ValueError(f"{folder} holds no FLAC, WAV, Ogg or Opus file")
    return files


def read(path: Path) -> Signal:
    audio, rate = soundfile.read(path, dtype="float32", always_2d=True)
    return audio[:, 0] if rate == RATE else soxr.resample(audio[:, 0], rate, RATE)


def talkers(speech: Path, rng: Generator) -> Callable[[], Signal]:
    """A function that reads a random recording from the folder `speech`."""
    files = audio_files(speech)
    return lambda: read(files[rng.integers(len(files))])


def _decoded(folder: Path, cache: Path) -> list[np.ndarray]:
    samples, ends = (cache / f"{folder.name}-{part}.npy" for part in ("samples", "ends"))
    if not ends.exists():
        signals = map(read, audio_files(folder))
        clips = [np.rint(s * (_FULL_SCALE / np.abs(s).max())).astype(np.int16) for s in signals]
        cache.mkdir(parents=True, exist_ok=True)
        np.save(samples, np.concatenate(clips))
        np.save(ends, np.cumsum([len(clip) for clip in clips]))
    return np.split(np.asarray(np.load(samples, mmap_mode="r")), np.load(ends)[:-1])


def _range_db(clip: np.ndarray) -> float:
    frames = clip[: min(len(clip), 20 * RATE) // 320 * 320].reshape(-1, 320).astype(np.float32)
    quiet, loud = np.percentile(frames.var(axis=1) + 1, [5, 95])
    return float(10 * np.log10(loud / quiet))
