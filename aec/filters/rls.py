"""Recursive least squares (RLS), computed by a lattice so that it can take a room's length.

The textbook recursion costs taps² a sample. The a-priori least-squares lattice with error feedback
gives the same errors at a cost proportional to taps, and is numerically stable. The transversal
weights, which do cost taps², are computed from it only when they are read.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aec.checks import positive, whole
from aec.filters.adaptive import BaseFilter, checked_weights
from aec.filters.recursion import Probe
from aec.kernels.on_demand import exact_kernel

# The default memory, in filter lengths. The excess error is then 0.5 % of the noise power.
_MEMORY_PER_TAP = 100
# The energies decay in digital silence. This keeps them, and products of them, above zero.
_MIN_ENERGY = 1e-100
_MIN_WEIGHT_OF_OLDEST_TAP = 1e-100  # the initial energies are divided by it


class RLS(BaseFilter):
    """Exponentially weighted least squares. It has no step size.

    `forgetting` is λ, and is 1 - 1/(100·taps) by default. `delta` is the regularisation: the
    correlation matrix starts as diag(delta/λᵏ). Choose it well under the input's power times taps.
    """

    def __init__(self, taps: int, *, forgetting: float | None = None, delta: float = 0.1) -> None:
        whole("taps", taps)
        if forgetting is None:
            forgetting = 1 - 1 / (_MEMORY_PER_TAP * taps)
        self._forgetting = positive("forgetting", forgetting)
        if forgetting > 1 or forgetting**taps < _MIN_WEIGHT_OF_OLDEST_TAP:
            raise ValueError(
                f"forgetting must be at most 1, and near enough to 1 to remember {taps} taps, "
                f"not {forgetting}"
            )
        self._lattice = _Lattice.start(taps, self._forgetting, positive("delta", delta))
        self._guess = np.zeros(taps)  # assigned weights; the lattice learns what they leave
        self._history = np.zeros(taps - 1)

    @property
    def weights(self) -> np.ndarray:
        """A copy of the weights; weights[k] multiplies x[n - k]. Assign to start from a guess."""
        return self._guess + _transversal_weights(self._lattice)

    @weights.setter
    def weights(self, values: ArrayLike) -> None:
        self._guess = checked_weights(values, len(self._guess)).copy()
        self._lattice.ladder[:] = 0.0

    def _run(self, x: np.ndarray, d: np.ndarray, probe: Probe) -> np.ndarray:
        inputs = np.concatenate((self._history, x))
        self._history = inputs[len(x) :].copy()
        errors = d - np.convolve(inputs, self._guess, "valid") if self._guess.any() else d.copy()
        _adapt(self._lattice, self._forgetting, x.copy(), errors, probe)
        return errors


class _Lattice(NamedTuple):
    """Element m of each belongs to the predictors of order m, at the latest sample."""

    backward_error: np.ndarray  # β, a priori
    conversion: np.ndarray  # γ: an a-posteriori error over its a-priori one
    forward_energy: np.ndarray
    backward_energy: np.ndarray
    forward_reflection: np.ndarray  # these two lead to order m + 1
    backward_reflection: np.ndarray
    ladder: np.ndarray  # the output is the sum of these times the backward errors

    @classmethod
    def start(cls, taps: int, forgetting: float, delta: float) -> "_Lattice":
        energies = np.full(taps, delta), delta / forgetting ** np.arange(taps)
        return cls(np.zeros(taps), np.ones(taps), *energies, *(np.zeros(taps) for _ in range(3)))


@exact_kernel
def _adapt(
    lattice: _Lattice, forgetting: float, x: np.ndarray, errors: np.ndarray, probe: Probe
) -> None:
    """`errors` holds the desired output on entry."""
    betas, gammas, forward_energy, backward_energy, kappa_f, kappa_b, ladder = lattice
    point = 0
    for n in range(len(x)):
        if point < len(probe.total) and n == point * probe.stride:
            path = probe.paths[probe.path_index[point]]
            probe.total[point] += np.sum((_transversal_weights(lattice) - path[::-1]) ** 2)
            point += 1
        eta, beta, gamma, error = x[n], x[n], 1.0, errors[n]
        for m in range(len(ladder)):
            # Predict one order higher, from this forward error and the previous backward error.
            old_beta, old_gamma, old_energy = betas[m], gammas[m], backward_energy[m]
            next_eta, next_beta = eta + kappa_f[m] * old_beta, old_beta + kappa_b[m] * eta
            forward_energy[m] = forgetting * forward_energy[m] + old_gamma * eta * eta + _MIN_ENERGY
            kappa_f[m] -= old_gamma * old_beta * next_eta / old_energy
            kappa_b[m] -= old_gamma * eta * next_beta / forward_energy[m]
            # Take from the error what this order's backward error explains.
            decayed = forgetting * old_energy + _MIN_ENERGY
            energy = decayed + gamma * beta * beta
            gamma_over_energy = gamma / energy
            error -= ladder[m] * beta
            ladder[m] += gamma_over_energy * beta * error
            betas[m], gammas[m], backward_energy[m] = beta, gamma, energy
            eta, beta, gamma = next_eta, next_beta, gamma_over_energy * decayed
        errors[n] = error


@exact_kernel
def _transversal_weights(lattice: _Lattice) -> np.ndarray:
    """Σ ladder[m] · (the backward prediction-error filter of order m), by Levinson's recursion.

    That recursion needs the backward filter of the previous sample, which is the present one plus
    its error times the Kalman gain. So the gain is raised in order alongside.
    """
    taps = len(lattice.ladder)
    weights, gain, forward = np.zeros(taps), np.zeros(taps), np.zeros(taps + 1)
    # The backward filter moves one tap later at each order, so its first tap moves down this array.
    storage = np.zeros(taps + 1)
    forward[0] = storage[taps] = 1.0
    for m in range(taps):
        backward, later_forward = storage[taps - m :], forward[1:]
        beta, ladder = lattice.backward_error[m], lattice.ladder[m]
        gain_step = lattice.conversion[m] * beta / lattice.backward_energy[m]
        kappa_f, kappa_b = lattice.forward_reflection[m], lattice.backward_reflection[m]
        for k in range(m + 1):
            present = backward[k]
            previous = present + beta * gain[k]
            weights[k] += ladder * present
            gain[k] += gain_step * present
            backward[k] = previous + kappa_b * later_forward[k]
            later_forward[k] += kappa_f * previous
        storage[taps - m - 1] = kappa_b
    return weights
