"""Finds the lag from one signal to its copy in another, by coherence at every whole-frame lag.

A long memory gives a lag that can be relied on. A brief one gives a guess within a few frames.
"""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import copy
from aec.kernels.odft import Transform, inverse
from aec.kernels.simd import LANES, conj, flat, load_complex, power, splat, store, total
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.alignment.whitening import BINS, Whitener
from aec.stages.path_change import Kind, PathChange

# Significance is coherence over what chance gives. Chance seldom reaches the first figure, and the
# second shows an echo.
SUGGESTIVE, SIGNIFICANT = 2.3, 3.2
# Lags within this of a peak belong to it.
PEAK_WIDTH_FRAMES = 6

_MEMORY_RATE = 0.02
BRIEF_KEEP = 0.85
# After a dropout, or when the filter stops fitting, old evidence is worth less for a while.
_FAST_MEMORY_RATE = 0.05
_FAST_FRAMES = 100
# A lag is taken when it has had this significance, and this lead on distant lags, frame on frame.
_MIN_SIGNIFICANCE = 2.6
_MIN_CONTRAST = 1.5
_FIRST_WINS_NEEDED = 4
_WINS_NEEDED = 12
_CHANCE_FLOOR = 20.0
# Lags beyond `max_delay_ms` serve only to name a fault, and take turns to save time.
_DISTANT_STRIDE = 4


class Coherence(NamedTuple):
    cross: Array  # (lag, part, bin)
    chance: Array  # (lag,): the power that `cross` would have without an echo
    significance: Array  # (lag,)


class DelayEstimator(NamedTuple):
    history: Array  # (slot, part, bin): a ring of the earlier signal's whitened spectra
    powers: Array  # (slot,): their mean power
    lasting: Coherence
    brief: Coherence  # empty if no guess is wanted
    near_lags: int  # those that are updated in every frame
    spectrum: Array  # scratch
    correlation: Array  # scratch
    scalars: Scalars


def make_delay_estimator(
    settings: Settings, reach_ms: float = 0, *, guesses: bool = True
) -> DelayEstimator:
    # The lags beyond the longest delay keep a background to compare with.
    near = settings.frames_in(settings.max_delay_ms) + 2 * PEAK_WIDTH_FRAMES
    lags = max(near, settings.frames_in(reach_ms))
    lasting, brief = (
        Coherence(zeros(n, 2, BINS), zeros(n), zeros(n)) for n in (lags, near * guesses)
    )
    return DelayEstimator(
        zeros(lags, 2, BINS),
        zeros(lags),
        lasting,
        brief,
        near,
        zeros(2, settings.frame),
        zeros(2 * settings.frame),
        scalars(
            newest=0,
            candidate=0,
            wins=0,  # frames on end that agree on the candidate
            lag=-1,  # in samples; negative until found
            elected=0,  # a lag that was only loaded has yet to be heard, and yields as if unknown
            significance=0.0,
            guess_frames=0,  # the lag that the brief memory favours
            guess_significance=0.0,
            fast_frames=0,
        ),
    )


@routine
def remember_earlier(estimator: DelayEstimator, earlier: Whitener) -> None:
    state = estimator.scalars[0]
    state.newest = (state.newest - 1) % len(estimator.history)
    copy(flat(earlier.spectrum), flat(estimator.history[state.newest]))
    estimator.powers[state.newest] = earlier.scalars[0].power


@routine
def track_delay(estimator: DelayEstimator, transform: Transform, later: Whitener) -> None:
    """Compare this frame of the later signal with all that is remembered of the earlier one."""
    state, lags, near = estimator.scalars[0], len(estimator.history), estimator.near_lags
    rate = _FAST_MEMORY_RATE if state.fast_frames else _MEMORY_RATE
    state.fast_frames = max(state.fast_frames - 1, 0)
    for lag in range(lags):
        if lag < near or (lag - state.newest) % _DISTANT_STRIDE == 0:
            slot = state.newest + lag - lags * (state.newest + lag >= lags)
            earlier, heard = estimator.history[slot], estimator.powers[slot]
            _accumulate(estimator.lasting, lag, 1.0 - rate * heard, earlier, heard, later)
            if lag < len(estimator.brief.cross):
                _accumulate(estimator.brief, lag, BRIEF_KEEP, earlier, heard, later)
    if len(estimator.brief.cross):
        state.guess_frames = _peak(estimator.brief.significance)
        state.guess_significance = estimator.brief.significance[state.guess_frames]
    _elect(estimator, transform)


@routine
def _accumulate(
    coherence: Coherence, lag: int, keep: float, earlier: Array, heard: float, later: Whitener
) -> None:
    chance = keep * keep * coherence.chance[lag] + BINS * heard * later.scalars[0].power
    # Silence empties the sums before they decay into denormals.
    kept, strength = splat(keep if chance > 1e-9 else 0.0), splat(0.0)
    for k in range(0, BINS, LANES):
        product = load_complex(later.spectrum, k) * conj(load_complex(earlier, k))
        cross = load_complex(coherence.cross, (lag, k)) * kept + product
        store(coherence.cross, (lag, k), cross)
        strength += power(cross)
    coherence.chance[lag] = chance if chance > 1e-9 else 0.0
    coherence.significance[lag] = total(strength) / (chance + _CHANCE_FLOOR)


@routine
def _peak(values: Array) -> int:
    best, most = 0, values[0]
    for i in range(len(values)):
        if values[i] > most:
            best, most = i, values[i]
    return best


@routine
def _elect(estimator: DelayEstimator, transform: Transform) -> None:
    state, significance = estimator.scalars[0], estimator.lasting.significance
    best, rival = _peak(significance), 0.0
    for lag in range(len(significance)):
        if abs(lag - best) > PEAK_WIDTH_FRAMES:
            rival = max(rival, significance[lag])
    state.significance = significance[best]
    if significance[best] < max(_MIN_SIGNIFICANCE, _MIN_CONTRAST * rival):
        state.wins = 0
        return
    state.wins = state.wins + 1 if abs(best - state.candidate) <= 1 else 1
    state.candidate = best
    if state.wins >= (_WINS_NEEDED if state.elected else _FIRST_WINS_NEEDED):
        state.wins, state.elected = 0, 1
        state.lag = _lag_in_samples(estimator, transform, best)


@routine
def _lag_in_samples(estimator: DelayEstimator, transform: Transform, lag_frames: int) -> int:
    for k in range(0, BINS, LANES):
        store(estimator.spectrum, k, load_complex(estimator.lasting.cross, (lag_frames, k)))
    inverse(transform, estimator.spectrum, 0, estimator.correlation)
    frame = estimator.spectrum.shape[1]
    for i in range(2 * frame):
        estimator.correlation[i] = abs(estimator.correlation[i])
    peak = _peak(estimator.correlation)
    return max(lag_frames * frame + (peak if peak < frame else peak - 2 * frame), 0)


@routine
def hurry(estimator: DelayEstimator) -> None:
    estimator.scalars[0].fast_frames = _FAST_FRAMES


@routine
def forget_lag(estimator: DelayEstimator) -> None:
    state, lasting = estimator.scalars[0], estimator.lasting
    state.lag, state.wins, state.elected, state.significance = -1, 0, 0, 0.0
    for i in range(0, lasting.cross.size, LANES):
        store(flat(lasting.cross), i, 0.0)
    for lag in range(len(lasting.chance)):
        lasting.chance[lag] = lasting.significance[lag] = 0.0


def change_path(estimator: DelayEstimator, change: PathChange) -> None:
    """A restored path knows its lag. Evidence for another one is out of date."""
    state = estimator.scalars[0]
    if change.kind is Kind.RESTORE:
        if abs(change.lag - state.lag) > estimator.spectrum.shape[1] // 2:
            for array in estimator.lasting:
                array[...] = 0
        state.lag = change.lag
