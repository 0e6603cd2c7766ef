"""Means of functions of the normalised error t, by quadrature."""

import math
from collections.abc import Callable

import numpy as np

from aec.filters.score import tacldm_score
from aec.kernels.on_demand import exact_kernel
from aec.lab.noise import Noise, is_gaussian, quadrature

_GRID_HALF_WIDTH = 8.0  # standard deviations
_MAX_NODES = 4001
_DIFFERENCE_STEP = 1e-3  # in units of gamma: leaves errors near 1e-6 in three derivatives


class ErrorDistribution:
    """t = (v + z)/n, for output noise v and an independent Gaussian z."""

    def __init__(self, noise: Noise, z_variance: float, n_squared: float, gamma: float) -> None:
        self._gamma = gamma
        if is_gaussian(noise):
            values, weights, z_variance = np.zeros(1), np.ones(1), z_variance + noise.variance
        else:
            values, weights = quadrature(noise)
        mixture = [(1 - noise.impulse_probability, z_variance)]
        if noise.impulse_probability:
            mixture.append((noise.impulse_probability, z_variance + noise.impulse_variance))
        nodes, masses = [], []
        for probability, variance in mixture:
            z, z_weights = _gaussian_grid(math.sqrt(variance / n_squared), gamma)
            nodes.append(np.add.outer(values / math.sqrt(n_squared), z).ravel())
            masses.append(probability * np.outer(weights, z_weights).ravel())
        self._t, self._mass = np.concatenate(nodes), np.concatenate(masses)

    def mean(self, function: Callable[[np.ndarray], np.ndarray]) -> float:
        """E[function(t)]."""
        return float(np.sum(self._mass * function(self._t)))

    def score_moment(self, *, derivative: int = 0, t_power: int = 0) -> float:
        """E[t^t_power · f⁽ᵈᵉʳⁱᵛᵃᵗⁱᵛᵉ⁾(t)] for the TACLDM score f."""
        step = _DIFFERENCE_STEP * self._gamma
        offsets = step * (np.arange(derivative + 1) - derivative / 2)
        scores = [_scores(self._t + offset, self._gamma) for offset in offsets]
        slopes = np.diff(scores, derivative, axis=0)[0] / step**derivative
        return self.mean(lambda t: t**t_power * slopes)

    def score_power(self) -> float:
        """E[f(t)²]."""
        return self.mean(lambda t: _scores(t, self._gamma) ** 2)


def _gaussian_grid(deviation: float, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    # An even grid, because Gauss-Hermite nodes step over the score when gamma is small.
    spacing = min(0.5, gamma / (4 * deviation)) if deviation else 0.5
    count = min(2 * math.ceil(_GRID_HALF_WIDTH / spacing) + 1, _MAX_NODES)
    unit = np.linspace(-_GRID_HALF_WIDTH, _GRID_HALF_WIDTH, count)
    weights = np.exp(-0.5 * unit**2)
    return deviation * unit, weights / weights.sum()


@exact_kernel
def _scores(t: np.ndarray, gamma: float) -> np.ndarray:
    scores = np.empty(len(t))
    for k in range(len(t)):
        scores[k] = tacldm_score(t[k], gamma)
    return scores
