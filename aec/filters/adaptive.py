"""The `update` and `weights` interface of the paper's filter and its competitors."""

import numpy as np
from numpy.typing import ArrayLike

from aec.filters.arguments import positive, vector, whole
from aec.filters.recursion import NO_PROBE, Rule, State, adapt


class AdaptiveFilter:
    """A float64 FIR filter that starts from zero weights and adapts at every sample."""

    def __init__(self, taps: int, rule: Rule) -> None:
        self._rule = rule
        self.mu = rule.mu
        self._history = np.zeros(whole("taps", taps))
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
        # One more sample, on a copy, applies the held-back update with the kernel's own rounding.
        state = State(*(part.copy() for part in self._state))
        adapt(self._rule, state, np.append(self._history, 0), np.zeros(1), np.zeros(1), NO_PROBE)
        return state.weights[::-1].copy()

    @weights.setter
    def weights(self, values: ArrayLike) -> None:
        weights = vector("weights", values)
        if len(weights) != len(self._history):
            raise ValueError(f"weights must have {len(self._history)} taps, not {len(weights)}")
        self._state.weights[:] = weights[::-1]
        self._state.held[:] = 1.0, 0.0

    def update(self, x: ArrayLike, d: ArrayLike) -> np.ndarray:
        """Adapt to input `x` and desired output `d`, and return the a-priori errors.

        The block may have any length; the result does not depend on how a signal is cut up.
        """
        x, d = vector("x", x), vector("d", d)
        if len(x) != len(d):
            raise ValueError(f"x and d must have the same length, not {len(x)} and {len(d)}")
        inputs = np.concatenate((self._history, x))
        errors = np.empty(len(d))
        adapt(self._rule, self._state, inputs, d, errors, NO_PROBE)
        self._history[:] = inputs[len(x) :]
        return errors
