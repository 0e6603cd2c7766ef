"""The errors-in-variables model: a filter sees both the input and the output through noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from aec.checks import positive, vector, whole
from aec.lab.noise import Noise

# The paper does not state its path. This one has its length and unit norm.
_DEFAULT_PATH = (0.6, -0.5, 0.4, 0.3, -0.2, 0.2, -0.2, 0.1, 0.1)


class Trial(NamedTuple):
    """One run's signals: `x` and `d` are what a filter sees."""

    x: np.ndarray
    d: np.ndarray
    clean_x: np.ndarray
    clean_d: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """A system to identify, its input, and the noise on both. The defaults are the paper's.

    `path` is the system's taps. `source` is 0 for white Gaussian input of variance 1, a pole in
    (-1, 1) for AR(1) input of variance 1, or a recorded signal, which is used as it is and
    repeated if it is shorter than `samples`. `changes` maps a sample number to the path that
    holds from then on.
    """

    path: Any = _DEFAULT_PATH
    samples: int = 3000
    source: Any = 0.0
    input_noise: Noise = field(default_factory=Noise)
    output_noise: Noise = field(default_factory=Noise)
    changes: Mapping[int, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        whole("samples", self.samples)
        for name in ("input_noise", "output_noise"):
            if not isinstance(getattr(self, name), Noise):
                raise TypeError(f"{name} must be a Noise, not {getattr(self, name)!r}")
        if not isinstance(self.source, Real):
            object.__setattr__(self, "source", _nonzero("source", self.source))
        elif not abs(float(self.source)) < 1:
            raise ValueError(f"source must be a signal or a pole in (-1, 1), not {self.source}")
        object.__setattr__(self, "path", _nonzero("path", self.path))
        changes = {whole("a key of changes", at): taps for at, taps in self.changes.items()}
        changes = {at: _nonzero("a path in changes", changes[at]) for at in sorted(changes)}
        if any(len(path) != self.taps for path in changes.values()):
            raise ValueError(f"each path in changes must have {self.taps} taps, as path has")
        object.__setattr__(self, "changes", changes)

    @property
    def taps(self) -> int:
        """The length of the path."""
        return len(self.path)

    @property
    def epsilon(self) -> float:
        """The true noise ratio: output variance over input variance, impulses left out."""
        if not (self.input_noise.variance and self.output_noise.variance):
            raise ValueError("epsilon needs input_noise and output_noise with variances above 0")
        return self.output_noise.variance / self.input_noise.variance

    def simulate(self, seed: int | Sequence[int] = 0) -> Trial:
        """Draw one run of `samples` samples. The input is zero before the first."""
        return draw(self, np.random.default_rng(seed), lead_in=0)


def decaying_path(taps: int, *, decay_taps: float | None = None, seed: int = 0) -> np.ndarray:
    """A random path of unit norm whose envelope falls by 1/e in `decay_taps` (default taps/6)."""
    whole("taps", taps)
    decay = taps / 6 if decay_taps is None else positive("decay_taps", decay_taps)
    path = np.random.default_rng(seed).standard_normal(taps) * np.exp(-np.arange(taps) / decay)
    return path / np.linalg.norm(path)


def draw(scenario: Scenario, rng: np.random.Generator, lead_in: int) -> Trial:
    """One run, whose inputs start `lead_in` samples before its outputs."""
    count = lead_in + scenario.samples
    clean_x = _source(scenario, rng, lead_in)
    clean_d = np.convolve(clean_x, scenario.path)[lead_in:count]
    for at, path in scenario.changes.items():
        clean_d[at:] = np.convolve(clean_x, path)[lead_in + at : count]
    x = clean_x + scenario.input_noise.sample(count, rng)
    return Trial(x, clean_d + scenario.output_noise.sample(scenario.samples, rng), clean_x, clean_d)


def autocorrelation(scenario: Scenario) -> np.ndarray:
    """The clean input's autocorrelation over as many lags as the path has taps."""
    if not isinstance(scenario.source, np.ndarray):
        return float(scenario.source) ** np.arange(scenario.taps)
    signal = scenario.source
    spectrum = np.fft.rfft(signal, len(signal) + scenario.taps)
    lags = np.fft.irfft(np.abs(spectrum) ** 2, len(signal) + scenario.taps)
    return lags[: scenario.taps] / len(signal)


def _source(scenario: Scenario, rng: np.random.Generator, lead_in: int) -> np.ndarray:
    if isinstance(scenario.source, np.ndarray):
        return np.r_[np.zeros(lead_in), np.resize(scenario.source, scenario.samples)]
    white = rng.standard_normal(lead_in + scenario.samples)
    if not (pole := float(scenario.source)):
        return white
    from scipy.signal import lfilter

    white[1:] *= math.sqrt(1 - pole**2)  # the first sample has the full variance already
    return lfilter([1.0], [1.0, -pole], white)


def _nonzero(name: str, values: Any) -> np.ndarray:
    array = vector(name, values).copy()
    if not array.any():
        raise ValueError(f"{name} must not be empty or all zero")
    array.flags.writeable = False
    return array
