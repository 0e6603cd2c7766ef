"""The `update` and `weights` interface of the paper's filter and its competitors."""

import numpy as np
from numpy.typing import ArrayLike

from aec.checks import positive, vector, whole
from aec.filters.recursion import GROUP, NO_PROBE, Rule, State, adapt, take_v_as_weights, weights_of

_PIECE = 8192  # samples whose copies stay in the cache; Ctrl-C is heard between pieces


class AdaptiveFilter:
    """A float64 FIR filter that starts from zero weights and adapts at every sample."""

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
        weights = vector("weights", values)
        if len(weights) != len(self._state.v):
            raise ValueError(f"weights must have {len(self._state.v)} taps, not {len(weights)}")
        self._state.v[:] = weights[::-1]
        take_v_as_weights(self._state)

    def update(self, x: ArrayLike, d: ArrayLike) -> np.ndarray:
        """Adapt to input `x` and desired output `d`, and return the a-priori errors.

        The block may have any length; the result does not depend on how a signal is cut up.
        """
        x, d = vector("x", x), vector("d", d)
        if len(x) != len(d):
            raise ValueError(f"x and d must have the same length, not {len(x)} and {len(d)}")
        errors = np.empty(len(d))
        for start in range(0, len(d), _PIECE):
            piece = slice(start, start + _PIECE)
            inputs = np.concatenate((self._history, x[piece], np.zeros(GROUP)))
            adapt(self._rule, self._state, inputs, d[piece].copy(), errors[piece], NO_PROBE)
            self._history[:] = inputs[-GROUP - len(self._history) : -GROUP]
        return errors
