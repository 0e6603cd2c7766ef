"""The affine projection algorithm (APA).

    w ← w + μ X (X'X + δI)⁻¹ (d - X'w)

The columns of X are the last `order` delay lines. Order 1 is NLMS with a regularised step.
"""

import numpy as np
from numpy.typing import ArrayLike

from aec.checks import positive, whole
from aec.filters.adaptive import BaseFilter, checked_weights
from aec.filters.recursion import Probe, dot
from aec.kernels.on_demand import fast_kernel

_MIN_DELTA = 1e-100  # for an input that starts with digital silence


class APA(BaseFilter):
    """Affine projection, which converges faster than NLMS on coloured input such as speech.

    δ is `regularisation` · taps · the input's mean power so far, so the level does not matter.
    The default keeps the step small where the input is 20 dB under its mean, as in speech pauses.
    """

    def __init__(
        self, taps: int, *, order: int = 4, mu: float = 0.1, regularisation: float = 0.01
    ) -> None:
        self.mu = mu
        self._regularisation = positive("regularisation", regularisation)
        self._weights = np.zeros(whole("taps", taps))  # oldest tap first
        self._gram = np.zeros((whole("order", order), order))  # X'X, newest column first
        self._past_x, self._past_d = np.zeros(taps + order - 2), np.zeros(order - 1)
        self._input_sums = np.zeros(2)  # of x², and of samples

    @property
    def mu(self) -> float:
        """The step size, stable under 2. It may be changed between calls of `update`."""
        return self._mu

    @mu.setter
    def mu(self, value: float) -> None:
        self._mu = positive("mu", value)

    @property
    def weights(self) -> np.ndarray:
        """A copy of the weights; weights[k] multiplies x[n - k]. Assign to start from a guess."""
        return self._weights[::-1].copy()

    @weights.setter
    def weights(self, values: ArrayLike) -> None:
        self._weights[:] = checked_weights(values, len(self._weights))[::-1]

    def _run(self, x: np.ndarray, d: np.ndarray, probe: Probe) -> np.ndarray:
        count, errors = len(d), np.empty(len(d))
        x, d = np.concatenate((self._past_x, x)), np.concatenate((self._past_d, d))
        self._past_x, self._past_d = x[count:].copy(), d[count:].copy()
        state = self._weights, self._gram, self._input_sums
        system = np.empty((len(self._gram), len(self._gram) + 1))
        _adapt(self._mu, self._regularisation, *state, system, x, d, errors, probe)
        return errors


@fast_kernel
def _adapt(
    mu: float,
    regularisation: float,
    weights: np.ndarray,
    gram: np.ndarray,
    input_sums: np.ndarray,
    system: np.ndarray,
    x: np.ndarray,
    d: np.ndarray,
    errors: np.ndarray,
    probe: Probe,
) -> None:
    """`x` and `d` start with the earlier samples that the first update needs."""
    taps, order, point = len(weights), len(gram), 0
    for n in range(len(errors)):
        if point < len(probe.total) and n == point * probe.stride:
            path = probe.paths[probe.path_index[point]]
            for k in range(taps):
                probe.total[point] += (weights[k] - path[k]) ** 2
            point += 1
        newest = n + order - 1  # where the newest delay line starts in x, and its output in d
        line = x[newest : newest + taps]
        input_sums[0] += line[taps - 1] ** 2
        input_sums[1] += 1.0
        delta = regularisation * taps * input_sums[0] / input_sums[1] + _MIN_DELTA

        for i in range(order - 1, 0, -1):
            for j in range(1, order):
                gram[i, j] = gram[i - 1, j - 1]
        for i in range(order):
            gram[0, i] = gram[i, 0] = dot(line, x[newest - i :])
        for i in range(order):
            for j in range(order):
                system[i, j] = gram[i, j]
            system[i, i] += delta
            system[i, order] = d[newest - i] - dot(weights, x[newest - i :])
        errors[n] = system[0, order]

        _solve(system)
        for i in range(order):
            gain, column = mu * system[i, order], x[newest - i :]
            for k in range(taps):
                weights[k] += gain * column[k]


@fast_kernel
def _solve(system: np.ndarray) -> None:
    """Replace b in [A | b] by A⁻¹b. A is positive definite, so no pivoting is needed."""
    size = len(system)
    for i in range(size):
        for row in range(size):
            if row != i:
                factor = system[row, i] / system[i, i]
                for column in range(i, size + 1):
                    system[row, column] -= factor * system[i, column]
    for i in range(size):
        system[i, size] /= system[i, i]
