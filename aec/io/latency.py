"""Compensates for the canceller's latency, so that output sample n belongs to input sample n."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from aec.canceller import EchoCanceller


class Signals(NamedTuple):
    """A part of a run. All three are aligned with the mic and of shape (samples, channels)."""

    mic: np.ndarray
    far: np.ndarray
    out: np.ndarray


class LatencyCompensator:
    """Delays the inputs until their output is ready. After `flush`, the lengths are equal."""

    def __init__(self, canceller: "EchoCanceller", mic_channels: int) -> None:
        self._canceller = canceller
        self._step = canceller.frame_samples if canceller.low_latency else 1
        self._waiting = 0  # the last samples held, which do not fill a step yet
        # The first output belongs to no input.
        self._mic: np.ndarray = np.zeros((canceller.latency, mic_channels), np.float32)
        self._far: np.ndarray = np.zeros((canceller.latency, canceller.far_channels), np.float32)
        self._wanted: np.ndarray = np.zeros(canceller.latency, bool)

    def process(self, mic: np.ndarray, far: np.ndarray) -> Signals:
        """Clean a chunk of any length, and return all that is finished."""
        return self._run(mic, far, wanted=True)

    def process_unheard(self, mic: np.ndarray, far: np.ndarray) -> Signals:
        """Process padding, which is no part of the recording and is left out of the output."""
        return self._run(mic, far, wanted=False)

    def flush(self) -> Signals:
        """End the stream: silence pushes out what the canceller still holds."""
        count = self._canceller.latency + self._step - 1
        mic, far = (np.zeros((count, x.shape[1]), x.dtype) for x in (self._mic, self._far))
        return self.process_unheard(mic, far)

    def _run(self, mic: np.ndarray, far: np.ndarray, *, wanted: bool) -> Signals:
        start = len(self._mic) - self._waiting
        self._waiting = (self._waiting + len(mic)) % self._step
        kept = np.concatenate([self._wanted, np.full(len(mic), wanted)])
        mic, far = np.concatenate([self._mic, mic]), np.concatenate([self._far, far])
        ready = slice(start, len(mic) - self._waiting)
        out = self._canceller.process(mic[ready], far[ready])
        count = len(out)
        self._mic, self._far, self._wanted = mic[count:], far[count:], kept[count:]
        done = Signals(mic[:count], far[:count], out)
        return done if kept[:count].all() else Signals(*(x[kept[:count]] for x in done))


def in_rows(chunks: Iterable[Signals], sample_rate: int, rows_per_s: int) -> Iterator[Signals]:
    """The same audio in rows of equal duration, each as soon as it is whole; the last is short.

    Their lengths differ by one sample where needed, so that the rows do not drift.
    """
    starts = (index * sample_rate // rows_per_s for index in itertools.count())
    return _in_lengths(chunks, (end - start for start, end in itertools.pairwise(starts)))


def in_frames(chunks: Iterable[Signals], frame_samples: int) -> Iterator[Signals]:
    """The same audio in frames of equal length, each as soon as it is whole; the last is short."""
    return _in_lengths(chunks, itertools.repeat(frame_samples))


def _in_lengths(chunks: Iterable[Signals], lengths: Iterator[int]) -> Iterator[Signals]:
    rest, count = None, next(lengths)
    for chunk in chunks:
        if rest is not None and len(rest.out):
            chunk = Signals(*map(np.concatenate, zip(rest, chunk, strict=True)))
        rest = chunk
        while len(rest.out) >= count:
            yield Signals(*(signal[:count] for signal in rest))
            rest, count = Signals(*(signal[count:] for signal in rest)), next(lengths)
    if rest is not None and len(rest.out):
        yield rest
