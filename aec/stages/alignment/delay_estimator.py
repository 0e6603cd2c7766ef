"""Finds the lag from one signal to its copy in another, by coherence at every whole-frame lag.

A long-term average gives a reliable lag. A short-term one gives a guess within a few frames.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import copy, fill, largest
from aec.kernels.odft import Transform, inverse
from aec.kernels.simd import LANES, Vector, conj, flat, load_complex, power, splat, store, total
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.alignment.whitening import BINS, Whitener
from aec.stages.path_change import RESTORE, PathChange

# Significance is the cross-spectrum's power over its expected value for unrelated signals. Those
# seldom reach the first figure, and the second shows an echo. By trial.
SUGGESTIVE, SIGNIFICANT = 2.3, 3.2
# Lags within this of a peak (60 ms) belong to it, as early reflections do.
PEAK_WIDTH_FRAMES = 6

_LONG_TERM_SMOOTHING = 0.02  # per frame of sound in the earlier signal, 500 ms; by trial
SHORT_TERM_DECAY = 0.85  # per frame, 60 ms; by trial
# After a dropout or a divergence, the long-term average spans 200 ms for the next 1 s. An echo
# that has gone is then found absent sooner.
_FAST_SMOOTHING = 0.05
_FAST_FRAMES = 100
# A lag is confirmed when it has this significance, and this ratio to the second peak, in
# consecutive frames: 40 ms of them for a first lag, and 120 ms to replace one. By trial.
_MIN_SIGNIFICANCE = 2.6
_MIN_PEAK_RATIO = 1.5
_FIRST_HITS_NEEDED = 4
_HITS_NEEDED = 12
# Added to the null power, so that a few faint frames cannot be significant. It is a quarter of what
# one frame with sound in all bins adds. By trial.
_NULL_POWER_FLOOR = 20.0
_NEGLIGIBLE_NULL_POWER = 1e-9
# Lags beyond `max_delay_ms` serve only to diagnose a fault, so they are updated every 4th frame.
_DISTANT_STRIDE = 4


class Coherence(NamedTuple):
    cross: Array  # (lag, part, bin)
    null_power: Array  # (lag,): the power that `cross` would have without an echo
    significance: Array  # (lag,)


class DelayEstimator(NamedTuple):
    history: Array  # (slot, part, bin): a ring of the earlier signal's whitened spectra
    powers: Array  # (slot,): their mean power
    long_term: Coherence
    short_term: Coherence  # empty if no guess is wanted
    near_lags: int  # those that are updated in every frame
    spectrum: Array  # scratch
    correlation: Array  # scratch
    scalars: Scalars


def make_coherence(lags: int) -> Coherence:
    return Coherence(zeros(lags, 2, BINS), zeros(lags), zeros(lags))


def make_delay_estimator(
    settings: Settings, max_lag_ms: float = 0, *, guesses: bool = True
) -> DelayEstimator:
    # Lags beyond the longest delay give a second peak to compare with.
    near = settings.frames_in(settings.max_delay_ms) + 2 * PEAK_WIDTH_FRAMES
    lags = max(near, settings.frames_in(max_lag_ms))
    return DelayEstimator(
        zeros(lags, 2, BINS),
        zeros(lags),
        make_coherence(lags),
        make_coherence(near * guesses),
        near,
        zeros(2, settings.frame),
        zeros(2 * settings.frame),
        scalars(
            newest=0,
            candidate=0,
            consecutive_hits=0,  # consecutive frames whose peak is at the candidate
            lag=-1,  # in samples; negative until found
            confirmed=0,  # 0 for a loaded lag too, which is replaced as quickly as none
            significance=0.0,
            guess_frames=0,  # the peak of the short-term coherence
            guess_significance=0.0,
            fast_frames=0,
        ),
    )


@routine
def store_earlier(estimator: DelayEstimator, earlier: Whitener) -> None:
    state = estimator.scalars[0]
    state.newest = (state.newest - 1) % len(estimator.history)
    copy(flat(earlier.spectrum), flat(estimator.history[state.newest]))
    estimator.powers[state.newest] = earlier.scalars[0].power


@routine
def track_delay(estimator: DelayEstimator, transform: Transform, later: Whitener) -> None:
    """Compare this frame of the later signal with the history of the earlier one."""
    state, lags, near = estimator.scalars[0], len(estimator.history), estimator.near_lags
    smoothing = _FAST_SMOOTHING if state.fast_frames else _LONG_TERM_SMOOTHING
    state.fast_frames = max(state.fast_frames - 1, 0)
    lag = 0
    while lag < lags:
        slot = state.newest + lag - lags * (state.newest + lag >= lags)
        earlier, earlier_power = estimator.history[slot], estimator.powers[slot]
        decay = 1.0 - smoothing * earlier_power
        if lag < len(estimator.short_term.cross):
            _accumulate_both(estimator, lag, decay, earlier, earlier_power, later)
        else:
            accumulate(estimator.long_term, lag, decay, earlier, earlier_power, later)
        lag += 1 if lag + 1 < near else 1 + (state.newest - lag - 1) % _DISTANT_STRIDE
    if len(estimator.short_term.cross):
        state.guess_frames = largest(estimator.short_term.significance)
        state.guess_significance = estimator.short_term.significance[state.guess_frames]
    _pick_peak(estimator, transform)


@routine
def accumulate(
    coherence: Coherence,
    lag: int,
    decay: float,
    earlier: Array,
    earlier_power: float,
    later: Whitener,
) -> None:
    added = BINS * earlier_power * later.scalars[0].power
    if _is_unchanged(coherence, lag, decay, added):
        return
    decays, cross_power = _update_null_power(coherence, lag, decay, added), splat(0.0)
    for k in range(0, BINS, LANES):
        product = load_complex(later.spectrum, k) * conj(load_complex(earlier, k))
        cross_power += _update_cross(coherence, lag, k, decays, product)
    _update_significance(coherence, lag, cross_power)


@routine
def _accumulate_both(
    estimator: DelayEstimator,
    lag: int,
    decay: float,
    earlier: Array,
    earlier_power: float,
    later: Whitener,
) -> None:
    """`accumulate` for the long and the short term, which take the same products."""
    long, short = estimator.long_term, estimator.short_term
    added = BINS * earlier_power * later.scalars[0].power
    if _is_unchanged(long, lag, decay, added) and _is_unchanged(
        short, lag, SHORT_TERM_DECAY, added
    ):
        return
    long_decays = _update_null_power(long, lag, decay, added)
    short_decays = _update_null_power(short, lag, SHORT_TERM_DECAY, added)
    long_power = short_power = splat(0.0)
    for k in range(0, BINS, LANES):
        product = load_complex(later.spectrum, k) * conj(load_complex(earlier, k))
        long_power += _update_cross(long, lag, k, long_decays, product)
        short_power += _update_cross(short, lag, k, short_decays, product)
    _update_significance(long, lag, long_power)
    _update_significance(short, lag, short_power)


@routine
def _is_unchanged(coherence: Coherence, lag: int, decay: float, added: float) -> bool:
    """True in digital silence, which therefore costs almost nothing."""
    return added < _NEGLIGIBLE_NULL_POWER and (decay == 1.0 or coherence.null_power[lag] == 0.0)


@routine
def _update_null_power(coherence: Coherence, lag: int, decay: float, added: float) -> Vector:
    """Gives the decay for `cross`. Silence empties both before they decay into denormals."""
    null_power = decay * decay * coherence.null_power[lag] + added
    is_kept = null_power > _NEGLIGIBLE_NULL_POWER
    coherence.null_power[lag] = null_power if is_kept else 0.0
    return splat(decay if is_kept else 0.0)


@routine
def _update_cross(coherence: Coherence, lag: int, k: int, decay: Vector, product: Vector) -> Vector:
    """Gives the power of the new values."""
    cross = load_complex(coherence.cross, (lag, k)) * decay + product
    store(coherence.cross, (lag, k), cross)
    return power(cross)


@routine
def _update_significance(coherence: Coherence, lag: int, cross_power: Vector) -> None:
    null_power = coherence.null_power[lag] + np.float32(_NULL_POWER_FLOOR)
    coherence.significance[lag] = total(cross_power) / null_power


@routine
def _pick_peak(estimator: DelayEstimator, transform: Transform) -> None:
    state, significance = estimator.scalars[0], estimator.long_term.significance
    best, second_peak = largest(significance), 0.0
    for lag in range(len(significance)):
        if abs(lag - best) > PEAK_WIDTH_FRAMES:
            second_peak = max(second_peak, significance[lag])
    state.significance = significance[best]
    if significance[best] < max(_MIN_SIGNIFICANCE, _MIN_PEAK_RATIO * second_peak):
        state.consecutive_hits = 0
        return
    state.consecutive_hits = state.consecutive_hits + 1 if abs(best - state.candidate) <= 1 else 1
    state.candidate = best
    if state.consecutive_hits >= (_HITS_NEEDED if state.confirmed else _FIRST_HITS_NEEDED):
        state.consecutive_hits, state.confirmed = 0, 1
        state.lag = _lag_in_samples(estimator, transform, best)


@routine
def _lag_in_samples(estimator: DelayEstimator, transform: Transform, lag_frames: int) -> int:
    for k in range(0, BINS, LANES):
        store(estimator.spectrum, k, load_complex(estimator.long_term.cross, (lag_frames, k)))
    inverse(transform, estimator.spectrum, 0, estimator.correlation)
    frame = estimator.spectrum.shape[1]
    peak = largest(estimator.correlation)
    return max(lag_frames * frame + (peak if peak < frame else peak - 2 * frame), 0)


@routine
def start_fast_tracking(estimator: DelayEstimator) -> None:
    estimator.scalars[0].fast_frames = _FAST_FRAMES


@routine
def reset_lag(estimator: DelayEstimator) -> None:
    state = estimator.scalars[0]
    state.lag, state.consecutive_hits, state.confirmed, state.significance = -1, 0, 0, 0.0
    clear_coherence(estimator.long_term)


@routine
def clear_coherence(coherence: Coherence) -> None:
    fill(coherence.cross, 0.0)
    fill(coherence.null_power, 0.0)
    fill(coherence.significance, 0.0)


def lengthen_lag(estimator: DelayEstimator, samples: int) -> None:
    """The earlier signal has been advanced. That makes the coherence so far invalid."""
    state = estimator.scalars[0]
    if state.lag >= 0:
        state.lag += samples
    state.consecutive_hits = 0
    clear_coherence(estimator.long_term)
    clear_coherence(estimator.short_term)


def clear_evidence(estimator: DelayEstimator) -> None:
    """Forget the lag, and the history too."""
    reset_lag(estimator)
    estimator.history[...] = estimator.powers[...] = 0


@routine
def change_path(estimator: DelayEstimator, change: PathChange) -> None:
    """Take the lag of a restored path, and discard the coherence of any other lag."""
    state, new = estimator.scalars[0], change.scalars[0]
    if new.kind == RESTORE:
        if abs(new.lag - state.lag) > estimator.spectrum.shape[1] // 2:
            clear_coherence(estimator.long_term)
        state.lag = new.lag
