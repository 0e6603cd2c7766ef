"""Audio on its way to a device callback, which must never wait for a lock."""

import numpy as np


class Ring:
    """A circular buffer for one writer and one reader, each of which moves only its own counter."""

    def __init__(self, capacity: int, channels: int) -> None:
        self._samples = np.zeros((capacity, channels), np.float32)
        self._written = 0
        self._read = 0

    def __len__(self) -> int:
        return self._written - self._read

    def write(self, samples: np.ndarray) -> np.ndarray:
        """Add as much of `samples` (n, channels) as fits, and return the rest."""
        free = len(self._samples) - len(self)
        samples, rest = samples[:free], samples[free:]
        start = self._written % len(self._samples)
        first = min(len(samples), len(self._samples) - start)
        self._samples[start : start + first] = samples[:first]
        self._samples[: len(samples) - first] = samples[first:]
        self._written += len(samples)
        return rest

    def read(self, count: int) -> np.ndarray:
        """Remove and return `count` samples, with silence for those that are missing."""
        out = np.zeros((count, self._samples.shape[1]), np.float32)
        count = min(count, len(self))
        start = self._read % len(self._samples)
        first = min(count, len(self._samples) - start)
        out[:first] = self._samples[start : start + first]
        out[first:count] = self._samples[: count - first]
        self._read += count
        return out
