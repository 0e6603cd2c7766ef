"""Corrects the batch fit's echo where a paused mic resumes.

The spliced far end omits what was played during the pause, but the room still rings with it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aec.files.source import without_faults


class Splice(NamedTuple):
    resumes_at: int  # the sample of the far end at which the mic resumes
    difference: np.ndarray  # (sample, channel), up to there: what was played, less the far end


class PreRolls:
    """Holds those of `Reference.pre_rolls` whose echo can reach the present stretch."""

    def __init__(self, pre_rolls: Iterator[tuple[int, np.ndarray]], history: int) -> None:
        self._coming, self._history = pre_rolls, history
        self._held: list[tuple[int, np.ndarray]] = []

    def splices(self, start: int, far: np.ndarray) -> list[Splice]:
        """Those in `far` (sample, channel), which begins `history` samples before `start`."""
        first = start - self._history
        self._held = [held for held in self._held if held[0] > first]
        while not self._held or self._held[-1][0] < first + len(far):
            if (pre_roll := next(self._coming, None)) is None:
                break
            self._held.append(pre_roll)
        splices = []
        for position, played in self._held:
            index = position - first
            if index < len(far) and (count := min(len(played), index)):
                difference = without_faults(played[-count:]) - far[index - count : index]
                splices.append(Splice(index, difference))
        return splices


def missed_echo(splices: list[Splice], path: np.ndarray, length: int) -> np.ndarray:
    """What to add to the echo of `length` samples of the far end. `path` is (tap, channel)."""
    missed = np.zeros(length, np.float32)
    for index, difference in splices:
        ringing = echo_through(path, difference)[len(difference) :][: length - index]
        missed[index:] = np.pad(ringing, (0, length - index - len(ringing)))
    return missed


def echo_through(path: np.ndarray, far: np.ndarray) -> np.ndarray:
    """The full convolution, summed over the channels. Both are (sample, channel)."""
    length = len(far) + len(path) - 1
    size = 1 << length.bit_length()
    spectrum = np.fft.rfft(far, size, axis=0) * np.fft.rfft(path, size, axis=0)
    return np.fft.irfft(spectrum.sum(axis=1))[:length]
