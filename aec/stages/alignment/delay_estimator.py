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
_NULL_POWER_FLOOR = np.float32(20.0)
_NEGLIGIBLE_NULL_POWER = np.float32(1e-9)
# Lags beyond `max_delay_ms` serve only to diagnose a fault, so a frame updates a quarter of them.
_DISTANT_PARTS = 4


class Coherence(NamedTuple):
    cross: Array  # (lag, part, bin)
    null_power: Array  # (lag,): the power that `cross` would have without an echo
    significance: Array  # (lag,)
    decays: Array  # (lag,): of `cross` in this frame


class DelayEstimator(NamedTuple):
    history: Array  # (slot, part, bin): a ring of the earlier signal's whitened spectra
    powers: Array  # (slot,): their mean power, stored twice so that all lags are one slice
    long_term: Coherence
    short_term: Coherence  # empty if no guess is wanted
    near_lags: int  # those that are updated in every frame
    spectrum: Array  # scratch
    correlation: Array  # scratch
    scalars: Scalars


def make_coherence(lags: int) -> Coherence:
    return Coherence(zeros(lags, 2, BINS), zeros(lags), zeros(lags), zeros(lags))


def make_delay_estimator(
    settings: Settings, max_lag_ms: float = 0, *, guesses: bool = True
) -> DelayEstimator:
    # Lags beyond the longest delay give a second peak to compare with.
    near = settings.frames_in(settings.max_delay_ms) + 2 * PEAK_WIDTH_FRAMES
    lags = max(near, settings.frames_in(max_lag_ms))
    return DelayEstimator(
        zeros(lags, 2, BINS),
        zeros(2 * lags),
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
    state, slots = estimator.scalars[0], len(estimator.history)
    state.newest = (state.newest - 1) % slots
    copy(flat(earlier.spectrum), flat(estimator.history[state.newest]))
    for slot in (state.newest, state.newest + slots):
        estimator.powers[slot] = earlier.scalars[0].power


@routine
def track_delay(estimator: DelayEstimator, transform: Transform, later: Whitener) -> None:
    """Compare this frame of the later signal with the history of the earlier one."""
    state, guesses = estimator.scalars[0], estimator.short_term.significance
    smoothing = _FAST_SMOOTHING if state.fast_frames else _LONG_TERM_SMOOTHING
    state.fast_frames = max(state.fast_frames - 1, 0)
    near, lags = estimator.near_lags, len(estimator.history)
    if len(guesses):
        _accumulate_both(estimator, later, smoothing)
        state.guess_frames = largest(guesses)
        state.guess_significance = guesses[state.guess_frames]
    else:
        accumulate(estimator.long_term, estimator, later, smoothing, 0, near)
    part = state.newest % _DISTANT_PARTS
    first = near + (lags - near) * part // _DISTANT_PARTS
    stop = near + (lags - near) * (part + 1) // _DISTANT_PARTS
    accumulate(estimator.long_term, estimator, later, smoothing, first, stop)
    _pick_peak(estimator, transform)


@routine
def accumulate(
    coherence: Coherence,
    estimator: DelayEstimator,
    later: Whitener,
    smoothing: float,
    first: int,
    stop: int,
) -> None:
    """Add this frame to the lags from `first` to `stop`. `smoothing` is for a frame of sound."""
    if not _update_null_powers(coherence, estimator, later, 1.0, smoothing, first, stop):
        return
    for lag in range(first, stop):
        earlier = estimator.history[_slot_of(estimator, lag)]
        decay, cross_power = splat(coherence.decays[lag]), splat(0.0)
        for k in range(0, BINS, LANES):
            product = load_complex(later.spectrum, k) * conj(load_complex(earlier, k))
            cross_power += _update_cross(coherence, lag, k, decay, product)
        coherence.significance[lag] = total(cross_power)
    _divide_by_null_powers(coherence, first, stop)


@routine
def _accumulate_both(estimator: DelayEstimator, later: Whitener, smoothing: float) -> None:
    """`accumulate` for the near lags of the long and the short term, which share the products."""
    long, short, near = estimator.long_term, estimator.short_term, estimator.near_lags
    changes = _update_null_powers(long, estimator, later, 1.0, smoothing, 0, near)
    changes += _update_null_powers(short, estimator, later, SHORT_TERM_DECAY, 0.0, 0, near)
    if not changes:
        return
    for lag in range(near):
        earlier = estimator.history[_slot_of(estimator, lag)]
        long_decay, short_decay = splat(long.decays[lag]), splat(short.decays[lag])
        long_power = short_power = splat(0.0)
        for k in range(0, BINS, LANES):
            product = load_complex(later.spectrum, k) * conj(load_complex(earlier, k))
            long_power += _update_cross(long, lag, k, long_decay, product)
            short_power += _update_cross(short, lag, k, short_decay, product)
        long.significance[lag], short.significance[lag] = total(long_power), total(short_power)
    for coherence in (long, short):
        _divide_by_null_powers(coherence, 0, near)


@routine
def _slot_of(estimator: DelayEstimator, lag: int) -> np.uintp:
    slot, slots = estimator.scalars[0].newest + lag, len(estimator.history)
    return np.uintp(slot - slots * (slot >= slots))


@routine
def _update_null_powers(
    coherence: Coherence,
    estimator: DelayEstimator,
    later: Whitener,
    silent_decay: float,
    smoothing: float,
    first: int,
    stop: int,
) -> int:
    """Also fills `decays`. Gives how many lags change: none in digital silence, which saves time.

    A lag decays by `silent_decay`, less `smoothing` times the earlier signal's power at that lag.
    Silence empties it before it decays into denormals.
    """
    powers = estimator.powers[estimator.scalars[0].newest + first :]
    null_powers, decays = coherence.null_power[first:stop], coherence.decays[first:stop]
    later_energy, changes = np.float32(BINS * later.scalars[0].power), 0
    for i in range(len(decays)):
        decay = np.float32(silent_decay) - np.float32(smoothing) * powers[i]
        kept, added = decay * decay * null_powers[i], later_energy * powers[i]
        changes += (added >= _NEGLIGIBLE_NULL_POWER) | (kept != null_powers[i])
        is_heard = kept + added > _NEGLIGIBLE_NULL_POWER
        null_powers[i], decays[i] = (kept + added) * is_heard, decay * is_heard
    return changes


@routine
def _update_cross(coherence: Coherence, lag: int, k: int, decay: Vector, product: Vector) -> Vector:
    """Gives the power of the new values."""
    cross = load_complex(coherence.cross, (lag, k)) * decay + product
    store(coherence.cross, (lag, k), cross)
    return power(cross)


@routine
def _divide_by_null_powers(coherence: Coherence, first: int, stop: int) -> None:
    """Turn the cross powers that `significance` holds into significances."""
    significance, null_powers = coherence.significance[first:stop], coherence.null_power[first:stop]
    for i in range(len(significance)):
        significance[i] /= null_powers[i] + _NULL_POWER_FLOOR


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
