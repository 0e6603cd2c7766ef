"""Fits one echo path to a stretch of a recording, by minimising TACLDM's cost in batch.

This is iteratively reweighted least squares. Each round weights every time-frequency cell by
TACLDM's score of its error, over the error's local power, so talkers and clicks hardly count.
In all functions `mic` is (sample,), taps are (channel, tap), and `far` is (channel, sample) and
starts one sample less than the filter's length before `mic`. All are float32 without DC.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from aec.recordings.least_squares import Segments, scale_spectra, solve
from aec.recordings.short_time import ShortTime, power, smoothed

MIN_SAMPLES_PER_TAP = 4  # with fewer, the taps fit the noise as much as the path

# Windows of 64 ms resolve the partials of music. With 32 ms, an overdub took twice the steps.
_HOP_S = 0.032
# The first round is unweighted. In the later ones, the error's local power is taken as at least
# this much of its mean: high weights on quiet cells from the start make the solver stall.
_VARIANCE_FLOORS = (None, 3e-2, 1e-3, 1e-4)
_FINAL_VARIANCE_FLOOR = 1e-5
ROUNDS = len(_VARIANCE_FLOORS) + 1
_MAX_STEPS, _MAX_FINAL_STEPS = 10, 16  # of the solver in one round; they bound the CPU time
_VARIANCE_CELLS = (3, 5)  # hops and bins that the local power is averaged over
_MIN_VARIANCE = 1e-9  # of the mic's power: float32 convolution is no more exact

# The first prior allows a path 10 dB louder than mic over far, which decays 30 dB over the taps.
_FIRST_PRIOR_GAIN, _FIRST_PRIOR_DECAY_DB = 70.0, 30.0
# Later priors are the taps' own envelope times this. Over the rounds, that takes the taps to zero
# where they stand less than about 3 dB over their own noise, so the tail follows the room.
_PRIOR_GAIN = 2.0
_PRIOR_CELLS = (3, 17)  # hops and bins of the envelope: 100 ms by 270 Hz
_MIN_PRIOR = 1e-10  # summed over the taps

# A sample whose score is under this is an impulse, and is left out before the transform spreads it.
_IMPULSE_WEIGHT = 0.15
_IMPULSE_BLOCKS_PER_HOP = 4  # the error's usual size is a median over blocks of 8 ms
MEDIAN_TO_DEVIATION = 1.4826  # of the magnitude of Gaussian noise
# With `epsilon`, cells count as background noise up to this many times their bin's lower quartile.
_BACKGROUND_SPREAD = 3.0
# A band of the far end that is more noise than this would be amplified without bound.
_MAX_NOISE_FRACTION = 0.5
# So that term at most doubles the taps. A round that raises their energy by more has diverged in a
# band that the far end does not excite, and is solved again without the term.
_MAX_ENERGY_GROWTH = (1 - _MAX_NOISE_FRACTION) ** -2


class Cost(NamedTuple):
    """TACLDM's parameters. `epsilon` is None for a reference without noise."""

    gamma: float
    epsilon: float | None


class CheckedFit(NamedTuple):
    """A path and its echo. Each sample of `held_out_echo` is from a fit that did not use it."""

    taps: np.ndarray
    echo: np.ndarray
    held_out_echo: np.ndarray


def score_weight(t: np.ndarray, gamma: float) -> np.ndarray:
    """TACLDM's score as a weight, f(t) / (t f'(0)) for t ≥ 0: 1 near zero, and 0 for an outlier."""
    half_eta = np.clip(t / np.float32(2 * gamma), 1e-6, 20)  # beyond 20, the square underflows
    sech_squared, width = np.cosh(half_eta) ** -2, np.float32(16 * gamma**2)
    return np.tanh(half_eta) / half_eta * sech_squared * (width + 1) / (width + sech_squared**2)


def echo_of(far: np.ndarray, taps: np.ndarray) -> np.ndarray:
    size = fft.next_fast_len(far.shape[1], real=True)
    spectrum = sum(fft.rfft(x, size) * fft.rfft(w, size) for x, w in zip(far, taps, strict=True))
    return fft.irfft(spectrum, size)[taps.shape[1] - 1 : far.shape[1]]


def fit_rounds(
    mic: np.ndarray, far: np.ndarray, rate: int, cost: Cost, shrink_tail: bool
) -> Iterator[np.ndarray]:
    """Fit to all samples, and yield the taps after each round. Neither signal may be silent.

    Without `shrink_tail` the prior is the same at all lags, so the taps end in their own noise.
    """
    segments, cost, path_gain = _normalised(mic, far, rate, cost)
    fit, prior = _Fit(segments, cost), _first_prior(segments)
    for floor in (*_VARIANCE_FLOORS, _FINAL_VARIANCE_FLOOR):
        fit.improve(prior, floor, _MAX_FINAL_STEPS)
        prior = _prior_from(segments.transform, fit.change)
        if not shrink_tail:
            prior = prior.max(axis=1, keepdims=True)
        yield path_gain * fit.change


def checked_fit(
    mic: np.ndarray,
    far: np.ndarray,
    rate: int,
    cost: Cost,
    earlier_taps: np.ndarray,
    progress: Callable[[float], None],
) -> CheckedFit | None:
    """Fit with two-fold cross-validation. None if there is too little sound, or if it diverges.

    Only the change from `earlier_taps`, which may be zero, is fitted. So what an earlier stretch
    learned stays wherever this one is too noisy to show better.
    """
    if not (mic.std() and far.std()):
        return None
    segments, cost, path_gain = _normalised(mic, far, rate, cost)
    start = earlier_taps / path_gain
    folds = [_Fit(segments.subset(slice(first, None, 2)), cost, start) for first in (0, 1)]
    if not all(fold.segments.usable.any() for fold in folds):
        return None
    whole, prior = _Fit(segments, cost, start), _first_prior(segments)
    for done, floor in enumerate(_VARIANCE_FLOORS, 1):
        for fold in folds:
            fold.improve(prior, floor, _MAX_STEPS)
        whole.change = (folds[0].change + folds[1].change) / 2
        prior = _prior_from(segments.transform, whole.change)
        progress(done / ROUNDS)
    whole.improve(prior, _FINAL_VARIANCE_FLOOR, _MAX_FINAL_STEPS)

    taps = earlier_taps + path_gain * whole.change
    echo = echo_of(far, taps)
    if not np.std(mic - echo) < 2 * mic.std():  # the last round is not cross-validated
        return None
    held_out, hop = echo.copy(), segments.transform.hop
    for fold, other in (folds, folds[::-1]):
        echoes = fold.segments.convolve(start + other.change) * mic.std()
        for first_hop, segment in zip(fold.segments.starts, echoes, strict=True):
            own = held_out[first_hop * hop :][: len(segment) - hop]
            own[:] = segment[hop:][: len(own)]
    return CheckedFit(taps, echo, held_out)


def _normalised(
    mic: np.ndarray, far: np.ndarray, rate: int, cost: Cost
) -> tuple[Segments, Cost, float]:
    """The problem with both signals at unit power, and the factor that restores its taps."""
    path_gain = float(mic.std() / far.std())
    segments = Segments.cut(mic / mic.std(), far / far.std(), ShortTime(rate, _HOP_S))
    return segments, cost._replace(epsilon=cost.epsilon and cost.epsilon / path_gain**2), path_gain


class _Fit:
    """The taps `start + change` for some segments. The prior is that of `change`."""

    def __init__(self, segments: Segments, cost: Cost, start: np.ndarray | float = 0.0) -> None:
        self.segments, self._cost, self._start = segments, cost, start
        self.change = np.zeros((segments.far_spectra.shape[1], segments.tap_count), np.float32)

    def improve(self, prior: np.ndarray, variance_floor: float | None, max_steps: int) -> None:
        """One round: weight the cells by the present error, and solve for those weights."""
        segments, transform, taps = (
            self.segments,
            self.segments.transform,
            self._start + self.change,
        )
        samples = segments.mic - segments.convolve(taps)
        if variance_floor:
            samples = _without_impulses(samples, transform.hop, self._cost.gamma)
        error = transform.analyse_inside(samples) * segments.usable
        cells = power(error)
        mean = cells.sum(axis=(0, 1)) / int(segments.usable.sum()) + _MIN_VARIANCE
        gradient = -scale_spectra(transform, self.change, 1 / prior)
        if variance_floor:
            variance = smoothed(cells, *_VARIANCE_CELLS) + (variance_floor * mean + _MIN_VARIANCE)
            weights = score_weight(np.sqrt(cells / variance), self._cost.gamma) / variance
            weights *= segments.usable
        else:
            weights = segments.usable / smoothed(mean, bins=_VARIANCE_CELLS[1])
        gradient += segments.correlate(error * weights)
        if variance_floor and self._cost.epsilon:
            term = self._total_least_squares_term(taps, weights, cells, variance)
            step = solve(segments, weights, prior, gradient + term, max_steps)
            if np.square(taps + step).sum() <= _MAX_ENERGY_GROWTH * np.square(taps).sum():
                self.change = self.change + step
                return
        self.change = self.change + solve(segments, weights, prior, gradient, max_steps)

    def _total_least_squares_term(
        self, taps: np.ndarray, weights: np.ndarray, cells: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """The paper's f(t)·t·w / (ε + |w|²), which offsets the pull of reference noise towards 0.

        The error's background is that noise times ε + |w|² at each frequency, which gives its
        power. Cells that a talker fills say nothing of it, and are left out.
        """
        segments, transform = self.segments, self.segments.transform
        background = np.percentile(variance[segments.usable[..., 0]], 25, axis=0)
        quiet = weights * (variance < _BACKGROUND_SPREAD * background)
        response = transform.hop * power(transform.analyse(taps)).sum(axis=(0, 1))
        gains = self._cost.epsilon + response
        noise = np.sum(quiet * cells) / np.sum(quiet * gains)
        played = segments.far_power[:, :, -weights.shape[1] :]
        limit = _MAX_NOISE_FRACTION * np.einsum("schb,shb->cb", played, weights)
        factors = transform.hop * np.minimum(noise * weights.sum(axis=(0, 1)), limit)
        return scale_spectra(transform, taps, factors[:, None].astype(np.float32))


def _without_impulses(error: np.ndarray, hop: int, gamma: float) -> np.ndarray:
    """`error` is a whole number of hops. Impulses become zero, as if they had been predicted."""
    sizes = np.abs(error).reshape(-1, hop)
    block = hop // _IMPULSE_BLOCKS_PER_HOP
    blocks = sizes[:, : block * _IMPULSE_BLOCKS_PER_HOP].reshape(len(sizes), -1, block)
    # The loudest block sets the scale of its hop, so that the onset of a word is no impulse.
    usual = MEDIAN_TO_DEVIATION * np.sort(blocks)[..., block // 2].max(axis=1, keepdims=True)
    ratios = np.geomspace(0.1, 40 * gamma, 200, dtype=np.float32)
    limit = ratios[score_weight(ratios, gamma) > _IMPULSE_WEIGHT].max(initial=1)
    return error * (sizes <= limit * usual).reshape(error.shape)


def _first_prior(segments: Segments) -> np.ndarray:
    decay = np.logspace(0, -_FIRST_PRIOR_DECAY_DB / 10, segments.tap_hops, dtype=np.float32)
    return _FIRST_PRIOR_GAIN / segments.tap_count * decay[:, None]


def _prior_from(transform: ShortTime, taps: np.ndarray) -> np.ndarray:
    envelope = smoothed(power(transform.analyse(taps)), *_PRIOR_CELLS)
    return _PRIOR_GAIN * envelope + _MIN_PRIOR / taps.shape[1]
