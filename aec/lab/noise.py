"""Generalised Gaussian noise, with impulses."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from aec.checks import positive

# The exponent of each named member of the generalised Gaussian family.
_SHAPES = {"gaussian": 2.0, "laplacian": 1.0, "uniform": math.inf}
_NAMES = (*_SHAPES, "binary")


@dataclass(frozen=True)
class Noise:
    """White zero-mean noise.

    `shape` is "gaussian", "laplacian", "uniform", "binary", or the exponent β > 0 of a density
    proportional to exp(-|x/s|^β). `variance` leaves the impulses out. They are Gaussian, and are
    added to each sample with `impulse_probability`.
    """

    shape: str | float = "gaussian"
    variance: float = 0.1
    _: KW_ONLY
    impulse_probability: float = 0.0
    impulse_variance: float = 100.0

    def __post_init__(self) -> None:
        if not isinstance(self.shape, str):
            positive("shape", self.shape)
        elif self.shape not in _NAMES:
            raise ValueError(f"shape must be {', '.join(_NAMES)} or a number, not {self.shape!r}")
        positive("variance", self.variance, or_zero=True)
        positive("impulse_variance", self.impulse_variance, or_zero=True)
        if positive("impulse_probability", self.impulse_probability, or_zero=True) > 1:
            raise ValueError(f"impulse_probability must be 0 to 1, not {self.impulse_probability}")

    def sample(self, count: int, seed: int | np.random.Generator = 0) -> np.ndarray:
        """`count` samples, from a seed or a generator."""
        rng = np.random.default_rng(seed)
        samples = math.sqrt(self.variance) * _unit_samples(self.shape, count, rng)
        if self.impulse_probability:
            impulses = np.flatnonzero(rng.random(count) < self.impulse_probability)
            samples[impulses] += math.sqrt(self.impulse_variance) * rng.standard_normal(
                len(impulses)
            )
        return samples


def is_gaussian(noise: Noise) -> bool:
    """Whether the background is Gaussian, whatever the impulses."""
    return _exponent(noise.shape) == 2


def quadrature(noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """Values and weights that turn a mean over the background noise into a sum."""
    from scipy import special, stats

    if noise.shape == "binary":
        return math.sqrt(noise.variance) * np.array([-1.0, 1.0]), np.array([0.5, 0.5])
    # Even steps in a Gaussian variable, mapped through the quantiles, reach far into any tail.
    gaussian = np.linspace(-8, 0, 81)
    below, exponent = special.ndtr(gaussian), _exponent(noise.shape)
    half = 2 * below - 1 if exponent == math.inf else stats.gennorm.ppf(below, exponent)
    values = np.r_[half, -half[-2::-1]]
    weights = np.exp(-0.5 * np.r_[gaussian, gaussian[-2::-1]] ** 2)
    weights /= weights.sum()
    return values * math.sqrt(noise.variance / (weights @ values**2)), weights


def _exponent(shape: str | float) -> float | None:
    return _SHAPES.get(shape) if isinstance(shape, str) else shape


def _unit_samples(shape: str | float, count: int, rng: np.random.Generator) -> np.ndarray:
    exponent = _exponent(shape)
    if exponent is None:
        return 2.0 * rng.integers(2, size=count) - 1.0
    if exponent == 2:
        return rng.standard_normal(count)
    if exponent == 1:
        return rng.laplace(scale=math.sqrt(0.5), size=count)
    uniform = rng.uniform(-1, 1, count)
    if exponent == math.inf:
        return math.sqrt(3) * uniform
    # A uniform variable with a gamma-distributed range; in logarithms, no exponent overflows.
    log_scale = 0.5 * (math.lgamma(1 / exponent) - math.lgamma(3 / exponent))
    return uniform * np.exp(np.log(rng.gamma(1 + 1 / exponent, size=count)) / exponent + log_scale)
