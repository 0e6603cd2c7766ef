"""Audio that can be read again from its start, and the means to read it in pieces of any size."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

_BLOCK_FRAMES = 1 << 16
_ABSURD = 1e5  # beyond even float audio at the scale of int16


class Source(Protocol):
    """A file (`AudioFile`) or an array (`ArraySource`)."""

    sample_rate: int
    channels: int
    frames: int | None

    def blocks(self, sample_rate: int | None = None) -> Iterator[np.ndarray]:
        """Yield float32 (frames, channels) from the start, at `sample_rate` if given."""


class ArraySource:
    """A float32 array of (frames, channels)."""

    def __init__(self, samples: np.ndarray, sample_rate: int) -> None:
        self.sample_rate = sample_rate
        self.channels: int = samples.shape[1]
        self.frames: int | None = len(samples)
        self._samples = samples

    def blocks(self, sample_rate: int | None = None) -> Iterator[np.ndarray]:
        starts = range(0, len(self._samples), _BLOCK_FRAMES)
        blocks = (self._samples[start : start + _BLOCK_FRAMES] for start in starts)
        return resampled(blocks, self.channels, self.sample_rate, sample_rate)


class Cursor:
    """Reads blocks in pieces of any length, `delay` frames late (early if it is negative)."""

    def __init__(self, blocks: Iterator[np.ndarray], channels: int, delay: int = 0) -> None:
        self._blocks = blocks
        self._rest = np.zeros((max(0, delay), channels), np.float32)
        for skipped in range(0, -delay, _BLOCK_FRAMES):
            self.read(min(_BLOCK_FRAMES, -delay - skipped))

    def read(self, frames: int) -> np.ndarray:
        """The next `frames` frames, or fewer at the end."""
        parts, count = [self._rest], len(self._rest)
        while count < frames and (block := next(self._blocks, None)) is not None:
            parts.append(block)
            count += len(block)
        joined = np.concatenate(parts) if len(parts) > 1 else self._rest
        self._rest = joined[frames:]
        return joined[:frames]

    def read_padded(self, frames: int) -> np.ndarray:
        """Exactly `frames` frames, with silence past the end."""
        return padded(self.read(frames), frames)


def padded(piece: np.ndarray, frames: int) -> np.ndarray:
    """`piece`, filled up with silence to `frames`."""
    return piece if len(piece) == frames else np.pad(piece, [(0, frames - len(piece)), (0, 0)])


def resampled(
    blocks: Iterable[np.ndarray], channels: int, from_rate: int, to_rate: int | None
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
    return np.where(np.abs(block) < _ABSURD, block, np.float32(0))
