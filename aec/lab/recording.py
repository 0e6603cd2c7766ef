"""A recorded call, prepared for a comparison of filters."""

import os
import statistics
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from aec.canceller import EchoCanceller
from aec.checks import positive, vector, whole
from aec.files.reader import AudioFile

_LEAD_MS = 4.0  # filter length before the strongest tap, for the weaker sound that precedes it
_PEAK_FOR_DELAY_SEARCH = 0.9  # under full scale, which the canceller would take for clipping

Signal = ArrayLike | str | os.PathLike[str]


class Recording:
    """A microphone and its far end, for `compare` in place of a `Scenario`.

    Both lose their mean and are scaled to variance 1, the level that the filters' defaults suit.

    Args:
        mic: One channel, or an audio file, whose first channel is used.
        far: What was played, likewise. It is cut or padded to the length of `mic`.
        sample_rate: Of arrays. Files are converted to it; by default it is that of the mic's file.
        delay_ms: The far end is delayed by this, so that a short filter covers the echo. By
            default it is found, up to 1 s, and puts the strongest tap 4 ms into the filter.
        path: The true echo path, if it is known. Without it there is no NMSD.
        echo: The echo alone, if it is known. ERLE then leaves the near end and the noise out.
    """

    def __init__(
        self,
        mic: Signal,
        far: Signal,
        sample_rate: int | None = None,
        *,
        delay_ms: float | None = None,
        path: ArrayLike | None = None,
        echo: ArrayLike | None = None,
    ) -> None:
        if sample_rate is None:
            if not isinstance(mic, str | os.PathLike):
                raise TypeError("sample_rate must be given with arrays")
            sample_rate = AudioFile(Path(mic)).sample_rate
        self.sample_rate = whole("sample_rate", sample_rate)
        mic, far = _samples("mic", mic, sample_rate), _samples("far", far, sample_rate)
        far = np.pad(far, (0, max(0, len(mic) - len(far))))[: len(mic)]
        for name, signal in (("mic", mic), ("far", far)):
            if not len(signal) or not np.ptp(signal):
                raise ValueError(f"{name} must not be empty or silent")
        mic, far = mic - mic.mean(), far - far.mean()
        self.path = None if path is None else vector("path", path)
        self.echo = None if echo is None else vector("echo", echo) / mic.std()
        if self.echo is not None and len(self.echo) != len(mic):
            raise ValueError(f"echo must be as long as mic ({len(mic)}), not {len(self.echo)}")

        if delay_ms is None:
            delay_ms = max(0.0, _strongest_tap_ms(mic, far, self.path, sample_rate) - _LEAD_MS)
        self.delay_ms = positive("delay_ms", delay_ms, or_zero=True)
        delay = round(delay_ms * sample_rate / 1000)
        if delay >= len(mic):
            raise ValueError(f"delay_ms must be shorter than the recording, not {delay_ms}")
        self.mic, self.far = mic / mic.std(), np.pad(far / far.std(), (delay, 0))[: len(mic)]
        if self.path is not None:
            self.path = self.path[delay:] * far.std() / mic.std()
            if not self.path.any():
                raise ValueError("path must not be all zero after delay_ms")

    @property
    def samples(self) -> int:
        return len(self.mic)


def _samples(name: str, signal: Signal, sample_rate: int) -> np.ndarray:
    if isinstance(signal, str | os.PathLike):
        signal = AudioFile(Path(signal), [1]).read(sample_rate)[:, 0]
    return vector(name, signal)


def _strongest_tap_ms(
    mic: np.ndarray, far: np.ndarray, path: np.ndarray | None, sample_rate: int
) -> float:
    """From the true path, or else the median of what the canceller reports each half second."""
    if path is not None and path.any():
        return 1000 * int(np.abs(path).argmax()) / sample_rate
    canceller, delays_ms, step = EchoCanceller(sample_rate, suppress=False), [], sample_rate // 2
    mic, far = (_PEAK_FOR_DELAY_SEARCH * signal / np.abs(signal).max() for signal in (mic, far))
    for start in range(0, len(mic), step):
        canceller.process(mic[start : start + step], far[start : start + step])
        if (delay_ms := canceller.stats.delay_ms) is not None:
            delays_ms.append(delay_ms)
    if not delays_ms:
        raise ValueError("no echo of far was found in mic; check their order, or give delay_ms")
    return statistics.median_low(delays_ms)
