"""A base class for a user's own adaptive filter, written in plain Python."""

from abc import abstractmethod

import numpy as np

from aec.checks import positive, whole
from aec.filters.adaptive import BaseFilter
from aec.filters.recursion import Probe


class SampleFilter(BaseFilter):
    """An FIR filter that keeps the delay line and computes the error. A subclass writes `adapt`.

    Attributes:
        weights: weights[k] multiplies x[n - k]. They start at zero.
        mu: The step size, which `compare` adjusts. A filter that has none ignores it.
    """

    def __init__(self, taps: int, *, mu: float = 0.01) -> None:
        self.weights = np.zeros(whole("taps", taps))
        self.mu = positive("mu", mu)
        self._history = np.zeros(taps)

    @abstractmethod
    def adapt(self, x: np.ndarray, error: float) -> None:
        """Change `self.weights`, given the delay line (newest first) and the a-priori error."""

    def _run(self, x: np.ndarray, d: np.ndarray, probe: Probe) -> np.ndarray:
        taps, errors = len(self._history), np.empty(len(d))
        newest_first = np.concatenate((x[::-1], self._history))
        newest_first.flags.writeable = False  # `adapt` gets views of it
        paths, point = probe.paths[:, ::-1], 0
        for n, start in enumerate(range(len(d) - 1, -1, -1)):
            if point < len(probe.total) and n == point * probe.stride:
                deviation = self.weights - paths[probe.path_index[point]]
                probe.total[point] += deviation @ deviation
                point += 1
            line = newest_first[start : start + taps]
            errors[n] = error = d[n] - self.weights @ line
            self.adapt(line, error)
        self._history = newest_first[:taps].copy()
        return errors
