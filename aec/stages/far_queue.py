"""The far end as applications have it: fed in bursts at its own rate, taken at the mic's pace."""

from collections import deque
from copy import copy
from numbers import Integral
from threading import Lock
from typing import Any

import numpy as np

from aec.limits import MIN_SAMPLE_RATE
from aec.stages.resampler import Resampler

# Longer than any one answer of a voice agent. More means that nothing is draining the queue.
MAX_QUEUED_S = 600
MAX_FEED_RATE = 192_000


class FarQueue:
    """Audio that is about to be played. One thread may feed it while another takes from it.

    Feeds join without a seam. Once the queue has run dry, the next feed starts at the next sample
    taken. How feeds and takes are cut makes no difference, except that resampled audio taken within
    4 ms of the queue's end rests on a prediction of what follows.
    """

    def __init__(self, sample_rate: int, channels: int) -> None:
        self._sample_rate = sample_rate
        self._channels = channels
        self._chunks: deque[np.ndarray] = deque()
        self._queued = 0
        self._resampler: Resampler | None = None
        self._make_locks()

    @property
    def queued_samples(self) -> int:
        """How many samples `take` has yet to give."""
        return self._queued

    def feed(self, samples: np.ndarray, sample_rate: int) -> None:
        """Append float32 audio of shape (n, channels)."""
        _check_rate(sample_rate)
        if not len(samples):
            return
        with self._feeding:
            self._check_capacity(len(samples) / sample_rate)
            if sample_rate == self._sample_rate:
                self._append(samples.copy(), None, 0)
                return
            resampler = self._resampler
            if resampler is None or resampler.from_rate != sample_rate:
                resampler = Resampler(int(sample_rate), self._sample_rate, self._channels)
            revised = resampler.drafts
            self._append(resampler.convert(samples), resampler, revised)

    def take(self, count: int) -> np.ndarray:
        """Remove and return `count` samples, with silence for those that the queue lacks."""
        out = np.zeros((count, self._channels), np.float32)
        filled = 0
        with self._editing:
            while filled < count and self._chunks:
                chunk = self._chunks.popleft()
                used = min(len(chunk), count - filled)
                out[filled : filled + used] = chunk[:used]
                filled += used
                if used < len(chunk):
                    self._chunks.appendleft(chunk[used:])
            self._queued -= filled
            if filled < count:
                self._resampler = None
        return out

    def peek(self, count: int) -> np.ndarray:
        """The next `count` samples, or as many as there are, without removing them."""
        parts = [np.zeros((0, self._channels), np.float32)]
        with self._editing:
            for chunk in self._chunks:
                if count <= 0:
                    break
                parts.append(chunk[:count])
                count -= len(chunk)
        return np.concatenate(parts)

    def clear(self) -> None:
        """Drop all that is queued."""
        with self._feeding, self._editing:
            self._chunks.clear()
            self._queued = 0
            self._resampler = None

    def __getstate__(self) -> dict[str, Any]:
        with self._feeding, self._editing:
            state = vars(self) | {"_chunks": self._chunks.copy()}
            state["_resampler"] = copy(self._resampler)
        del state["_feeding"], state["_editing"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_locks()

    def _make_locks(self) -> None:
        # Two locks, so that `take` never waits while a long burst is resampled.
        self._feeding = Lock()
        self._editing = Lock()

    def _check_capacity(self, seconds: float) -> None:
        total_s = self._queued / self._sample_rate + seconds
        if total_s > MAX_QUEUED_S:
            raise ValueError(
                f"the far queue would hold {total_s:.1f} s, over its limit of {MAX_QUEUED_S} s: "
                "drain it with process(mic), or call clear_far() if this audio will not be played"
            )

    def _append(self, chunk: np.ndarray, resampler: Resampler | None, revised: int) -> None:
        """Add `chunk`, whose first `revised` samples replace the last ones added, unless taken."""
        with self._editing:
            stale = min(revised, self._queued)
            self._queued += len(chunk) - revised
            chunk = chunk[revised - stale :]
            while stale:
                last = self._chunks.pop()
                if len(last) > stale:
                    self._chunks.append(last[:-stale])
                stale -= min(stale, len(last))
            self._chunks.append(chunk)
            self._resampler = resampler


def _check_rate(sample_rate: int) -> None:
    if not isinstance(sample_rate, Integral) or isinstance(sample_rate, bool):
        raise TypeError(f"sample_rate must be a whole number of Hz, not {sample_rate!r}")
    if not MIN_SAMPLE_RATE <= sample_rate <= MAX_FEED_RATE:
        raise ValueError(
            f"sample_rate must be from {MIN_SAMPLE_RATE} to {MAX_FEED_RATE} Hz, not {sample_rate}"
        )
