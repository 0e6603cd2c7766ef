"""Fits a path with one of the paper's adaptive filters, with no step size to choose.

The filter goes over the excerpt in stages with falling steps. Each stage rescales the signals so
that the usual error is 1, and ends with the mean of the weights that it passed through, which is
about as exact as least squares.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter, oaconvolve

from aec.identification.algorithms import PLAIN, tuned
from aec.identification.decay import audible_span
from aec.identification.excerpt import Excerpt
from aec.recordings.path_fit import MEDIAN_TO_DEVIATION

# As NLMS steps. The first stage ignores epsilon: far from the path, it only inflates the taps.
_STEPS = (0.7, 0.4, 0.3, 0.1)
_STAGES_BEFORE_TRIMMING = 2  # by then the taps stand out of their noise
# A stage repeats a short excerpt until it has made this many updates per tap.
_UPDATES_PER_TAP = 20
_MAX_REPEATS = 8  # bounds the time
_BLOCK = 1024  # samples between changes of the step size
_SNAPSHOTS_PER_STAGE = 24
_IDLE_ENERGY_RATIO = 1e-3  # of the delay line's mean energy: under it, far is silent
_CLEAN_EPSILON = 1e9  # times mic over far power: makes the input-noise term vanish
_WHITENING_ORDER = 32  # follows the formants, and not the harmonics
_WHITENING_FLOOR = 1e-3  # bands this far below the mean are not raised further
_MIN_ERROR = 1e-7  # of the mic's level: float32 audio is no more exact


@dataclass(frozen=True)
class Snapshot:
    """(tap, channel) weights for the lags from `first_lag`, after `updates` samples in all."""

    updates: int
    first_lag: int
    weights: np.ndarray


class AdaptiveFit:
    """The fit of the taps at `lags` to an excerpt."""

    def __init__(self, excerpt: Excerpt, lags: range, algorithm: str, epsilon: float | None):
        # Whitening speeds up speech, but would colour the reference's noise, which must be white.
        self._excerpt = excerpt if epsilon else _whitened(excerpt)
        self._algorithm, self._epsilon = algorithm, epsilon
        self._first_lag, self._updates = lags.start, 0
        self._weights = np.zeros((len(lags), excerpt.far.shape[1]))
        self.history = [self._snapshot()]

    def run(self, progress: Callable[[float], None]) -> None:
        """Adapt, telling `progress` the fraction done. The result is the last of `history`."""
        channels = [c for c, far in enumerate(self._excerpt.far.T) if far.any()]
        for stage, step in enumerate(_STEPS):
            if stage == _STAGES_BEFORE_TRIMMING:
                self._trim()
            for index, channel in enumerate(channels):
                for fraction in self._adapt(channel, step, self._epsilon if stage else None):
                    progress((stage + (index + fraction) / len(channels)) / len(_STEPS))

    def _trim(self) -> None:
        """Drop the taps that hold only noise: they would add theirs to all the others."""
        span = audible_span(self._weights, self._excerpt.sample_rate)
        self._weights = self._weights[span.start : span.stop].copy()
        self._first_lag += span.start

    def _adapt(self, channel: int, step: float, epsilon: float | None) -> Iterator[float]:
        """One stage for one loudspeaker, on what the others' paths leave of the mic."""
        excerpt, taps = self._excerpt, len(self._weights)
        weights = self._weights[:, channel]
        x = delayed_far(excerpt, channel, self._first_lag, taps)
        error = excerpt.mic - echo_of(excerpt, self._snapshot())
        d = error + oaconvolve(x[1:], weights, "valid")
        energies = _block_energies(x, taps)
        if not energies.any():
            return
        active = energies > _IDLE_ENERGY_RATIO * energies.mean()
        energies = np.maximum(energies, energies[active].mean())

        epsilon = epsilon or _CLEAN_EPSILON * excerpt.mic.var() / x.var()
        n_squared = 1.0 if self._algorithm in PLAIN else epsilon + weights @ weights
        usual = MEDIAN_TO_DEVIATION * np.median(np.abs(error[np.repeat(active, _BLOCK)[: len(d)]]))
        gain = math.sqrt(n_squared) / max(usual, _MIN_ERROR * excerpt.mic.std())
        x, d, energies = gain * x, gain * d, gain**2 * energies

        repeats = min(math.ceil(_UPDATES_PER_TAP * taps / len(d)), _MAX_REPEATS)
        blocks = repeats * len(energies)
        for repeat in range(repeats):
            adaptive, slope = tuned(self._algorithm, taps, epsilon)
            adaptive.update(x[:taps], np.zeros(taps))  # fills the delay line
            adaptive.weights = weights
            total = np.zeros(taps)
            for block, energy in enumerate(energies):
                part = slice(block * _BLOCK, (block + 1) * _BLOCK)
                mu = step * n_squared / (slope * energy)
                if self._algorithm == "NLMS":  # it divides by the present energy itself
                    line = x[part.start : part.start + taps]
                    mu *= line @ line + 1
                adaptive.mu = mu if active[block] else mu * _IDLE_ENERGY_RATIO**2
                self._updates += len(adaptive.update(x[taps:][part], d[part]))
                weights[:] = adaptive.weights
                total += active[block] * weights
                done = repeat * len(energies) + block + 1
                if done % math.ceil(blocks / _SNAPSHOTS_PER_STAGE) == 0:
                    self.history.append(self._snapshot())
                    yield done / blocks
        if step != _STEPS[0]:  # the first stage is still converging
            weights[:] = total / active.sum()
        self.history.append(self._snapshot())

    def _snapshot(self) -> Snapshot:
        return Snapshot(self._updates, self._first_lag, self._weights.astype(np.float32))


def echo_of(excerpt: Excerpt, path: Snapshot) -> np.ndarray:
    """What `path` makes of the far end, beside the excerpt's mic."""
    echo = np.zeros(len(excerpt.mic))
    for channel, weights in enumerate(path.weights.T):
        x = delayed_far(excerpt, channel, path.first_lag, len(weights))
        echo += oaconvolve(x[1:], weights.astype(np.float64), "valid")
    return echo


def delayed_far(excerpt: Excerpt, channel: int, lag: int, taps: int) -> np.ndarray:
    """A far channel `lag` samples late, starting `taps` samples before the mic."""
    return excerpt.far[excerpt.lead_in - lag - taps : len(excerpt.far) - lag, channel]


def _block_energies(x: np.ndarray, taps: int) -> np.ndarray:
    """The most energy that the delay line holds during each block."""
    running = np.cumsum(x**2)
    energies = running[taps:] - running[:-taps]
    return np.maximum.reduceat(energies, np.arange(0, len(energies), _BLOCK))


def _whitened(excerpt: Excerpt) -> Excerpt:
    """Both signals through the far end's prediction-error filter, which leaves the path alone."""
    far = excerpt.far
    lags = np.array([np.vdot(far[k:], far[: len(far) - k]) for k in range(_WHITENING_ORDER + 1)])
    lags[0] *= 1 + _WHITENING_FLOOR
    taps = np.r_[1, -solve_toeplitz(lags[:-1], lags[1:])]
    mic = lfilter(taps, 1, excerpt.mic)[_WHITENING_ORDER:]  # these lack their past
    return excerpt._replace(mic=mic, far=lfilter(taps, 1, far, axis=0))
