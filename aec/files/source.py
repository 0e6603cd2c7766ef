"""Audio that can be read again from its start, and the means to read it in pieces of any size."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from aec.limits import ABSURD_LEVEL, MAX_SAMPLE_RATE, MIN_SAMPLE_RATE

_BLOCK_SAMPLES = 1 << 16


class Hole(NamedTuple):
    """A time for which a container's track has no audio. It is read as silence.

    `after_silence` says that the track had fallen silent before it, as when a codec omits pauses.
    """

    start_s: float
    stop_s: float
    after_silence: bool


class Source(Protocol):
    """A file (`AudioFile`) or an array (`ArraySource`).

    `frames` is the length in samples of one channel, as soundfile names it; None if unknown.
    """

    sample_rate: int
    channels: int
    frames: int | None

    def blocks(self, sample_rate: int | None = None) -> Iterator[np.ndarray]:
        """Yield float32 (samples, channels) from the start, at `sample_rate` if given."""


class ArraySource:
    """A float32 array of (samples, channels)."""

    def __init__(self, samples: np.ndarray, sample_rate: int) -> None:
        self.sample_rate = sample_rate
        self.channels: int = samples.shape[1]
        self.frames: int | None = len(samples)
        self._samples = samples

    def blocks(self, sample_rate: int | None = None) -> Iterator[np.ndarray]:
        starts = range(0, len(self._samples), _BLOCK_SAMPLES)
        blocks = (self._samples[start : start + _BLOCK_SAMPLES] for start in starts)
        return resampled(blocks, self.channels, self.sample_rate, sample_rate)


class WorkingRate:
    """A mic at the nearest rate that the canceller takes. Most are there already."""

    def __init__(self, mic: Source) -> None:
        rate = mic.sample_rate
        rate = round(rate / math.ceil(rate / MAX_SAMPLE_RATE))
        self.sample_rate, self.channels = max(rate, MIN_SAMPLE_RATE), mic.channels
        self.frames = mic.frames and round(mic.frames * self.sample_rate / mic.sample_rate)
        self._mic = mic

    def blocks(self, sample_rate: int | None = None) -> Iterator[np.ndarray]:
        return self._mic.blocks(sample_rate or self.sample_rate)

    def restored(self, blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """The result of working on `blocks()`, at the mic's own rate and of its own length."""
        if self.sample_rate == self._mic.sample_rate:
            yield from blocks
            return
        own = resampled(blocks, self.channels, self.sample_rate, self._mic.sample_rate)
        cursor = Cursor(own, self.channels)
        # Resampling twice can gain or lose a few samples, so the mic itself gives the length.
        yield from (cursor.read_padded(len(block)) for block in self._mic.blocks())
        cursor.skip(_BLOCK_SAMPLES)  # lets the generators behind `blocks` finish


class Cursor:
    """Reads blocks in pieces of any length, `delay` samples late (early if it is negative)."""

    def __init__(self, blocks: Iterator[np.ndarray], channels: int, delay: int = 0) -> None:
        self._blocks = itertools.chain(silence(delay, channels), blocks)
        self._rest = np.zeros((0, channels), np.float32)
        self.skip(-delay)

    def blocks(self, length: float) -> Iterator[np.ndarray]:
        """Yield the next `length` samples, which may be infinitely many, or fewer at the end."""
        while length > 0 and len(block := self.read(int(min(length, _BLOCK_SAMPLES)))):
            length -= len(block)
            yield block

    def skip(self, length: int) -> None:
        for _ in self.blocks(length):
            pass

    def read(self, length: int) -> np.ndarray:
        """The next `length` samples, or fewer at the end."""
        parts, count = [self._rest], len(self._rest)
        while count < length and (block := next(self._blocks, None)) is not None:
            parts.append(block)
            count += len(block)
        joined = np.concatenate(parts) if len(parts) > 1 else self._rest
        self._rest = joined[length:]
        return joined[:length]

    def read_padded(self, length: int) -> np.ndarray:
        """Exactly `length` samples, with silence past the end."""
        return padded(self.read(length), length)


def silence(length: int, channels: int) -> Iterator[np.ndarray]:
    for start in range(0, length, _BLOCK_SAMPLES):
        yield np.zeros((min(_BLOCK_SAMPLES, length - start), channels), np.float32)


def padded(piece: np.ndarray, length: int) -> np.ndarray:
    """`piece`, filled up with silence to `length` samples."""
    return piece if len(piece) == length else np.pad(piece, [(0, length - len(piece)), (0, 0)])


def resampled(
    blocks: Iterable[np.ndarray], channels: int, from_rate: float, to_rate: float | None
) -> Iterator[np.ndarray]:
    """The same audio, aligned in time, at another rate; unchanged if `to_rate` is None."""
    if to_rate in (None, from_rate):
        yield from blocks
        return
    import soxr

    resampler = soxr.ResampleStream(from_rate, to_rate, channels)
    for block in blocks:
        yield resampler.resample_chunk(without_faults(block))
    yield resampler.resample_chunk(np.zeros((0, channels), np.float32), last=True)


def without_faults(block: np.ndarray) -> np.ndarray:
    """Silence in place of NaN, infinity and absurd values, which a filter would spread."""
    return np.where(np.abs(block) < ABSURD_LEVEL, block, np.float32(0))
