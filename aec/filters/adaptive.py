"""The `update` and `weights` interface that all the adaptive filters have."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from aec.checks import positive, vector, whole
from aec.filters.recursion import (
    GROUP,
    NO_PROBE,
    Probe,
    Rule,
    State,
    adapt,
    take_v_as_weights,
    weights_of,
)

# Samples per call of compiled code: its copies fit the cache, and Ctrl-C works between calls.
_CHUNK_SAMPLES = 8192


class BaseFilter(ABC):
    """A float64 FIR filter that starts from zero weights and adapts at every sample."""

    def update(self, x: ArrayLike, d: ArrayLike) -> np.ndarray:
        """Adapt to input `x` and desired output `d`, and return the a-priori errors.

        The block may have any length; the result does not depend on how a signal is cut up.
        """
        x, d = vector("x", x), vector("d", d)
        if len(x) != len(d):
            raise ValueError(f"x and d must have the same length, not {len(x)} and {len(d)}")
        errors = np.empty(len(d))
        for start in range(0, len(d), _CHUNK_SAMPLES):
            chunk = slice(start, start + _CHUNK_SAMPLES)
            errors[chunk] = self._run(x[chunk], d[chunk], NO_PROBE)
        return errors

    @abstractmethod
    def _run(self, x: np.ndarray, d: np.ndarray, probe: Probe) -> np.ndarray:
        """`update` on checked signals, which also fills in `probe`."""


class AdaptiveFilter(BaseFilter):
    """A stochastic-gradient filter: the paper's, or one of its competitors."""

    def __init__(self, taps: int, rule: Rule) -> None:
        self._rule = rule
        self.mu = rule.mu
        self._history = np.zeros(whole("taps", taps) + GROUP)
        self._state = State.zero(taps)

    @property
    def mu(self) -> float:
        """The step size. It may be changed between calls of `update`."""
        return self._rule.mu

    @mu.setter
    def mu(self, value: float) -> None:
        self._rule = self._rule._replace(mu=positive("mu", value))

    @property
    def weights(self) -> np.ndarray:
        """A copy of the weights; weights[k] multiplies x[n - k]. Assign to start from a guess."""
        return weights_of(self._state, self._history)[::-1].copy()

    @weights.setter
    def weights(self, values: ArrayLike) -> None:
        self._state.v[:] = checked_weights(values, len(self._state.v))[::-1]
        take_v_as_weights(self._state)

    def _run(self, x: np.ndarray, d: np.ndarray, probe: Probe) -> np.ndarray:
        inputs, errors = np.concatenate((self._history, x, np.zeros(GROUP))), np.empty(len(d))
        adapt(self._rule, self._state, inputs, d.copy(), errors, probe)
        self._history[:] = inputs[-GROUP - len(self._history) : -GROUP]
        return errors


def checked_weights(values: ArrayLike, taps: int) -> np.ndarray:
    """`values` as a float64 vector of `taps` weights."""
    weights = vector("weights", values)
    if len(weights) != taps:
        raise ValueError(f"weights must have {taps} taps, not {len(weights)}")
    return weights
