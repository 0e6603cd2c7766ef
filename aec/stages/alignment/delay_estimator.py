"""Finds the lag from the far end to its echo, by coherence at every whole-frame lag."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER
from aec.kernels.odft import Transform, inverse
from aec.kernels.simd import LANES, conj, load, load_complex, power, splat, sqrt, store, total
from aec.kernels.state import Array, Scalars, scalars, table, zeros
from aec.settings import Settings

# Up to 4 kHz: every rate has this band, and it holds most of a voice.
_BINS = 80
_LOWEST_HZ = 150
# Bins this far below their usual power count less, so pauses teach nothing.
_QUIET_SHARE = 0.02
_USUAL_POWER_RATE = 0.01
# About -85 dBFS: a reference this faint is a floor and not a sound.
_FAINT_POWER_PER_SAMPLE = 3e-9
_MEMORY_RATE = 0.02
# After a dropout, or when the filter stops fitting, old evidence is worth less.
_FAST_MEMORY_RATE = 0.05
# A lag wins when its coherence is this many times what chance gives, and beats distant lags.
_MIN_SIGNIFICANCE = 2.6
_MIN_CONTRAST = 1.5
_PEAK_WIDTH_FRAMES = 6
_FIRST_WINS_NEEDED = 4
_WINS_NEEDED = 12
_CHANCE_FLOOR = 20.0


class DelayEstimator(NamedTuple):
    far: Array  # (slot, part, bin): a ring of whitened spectra
    far_activity: Array  # (slot,): their mean power, 0 to 1
    mic: Array  # (part, bin)
    usual_power: Array  # (mic or far, bin)
    band: Array
    cross: Array  # (lag, part, bin)
    chance: Array  # (lag,): the power that `cross` would have without an echo
    significance: Array  # (lag,)
    spectrum: Array  # scratch
    correlation: Array  # scratch
    scalars: Scalars


def make_delay_estimator(settings: Settings) -> DelayEstimator:
    # The lags beyond the longest delay keep a background to compare with.
    lags = settings.frames_in(settings.max_delay_ms) + 2 * _PEAK_WIDTH_FRAMES
    return DelayEstimator(
        zeros(lags, 2, _BINS),
        zeros(lags),
        zeros(2, _BINS),
        zeros(2, _BINS),
        table(np.arange(_BINS) * settings.bin_hz >= _LOWEST_HZ),
        zeros(lags, 2, _BINS),
        zeros(lags),
        zeros(lags),
        zeros(2, settings.frame),
        zeros(2 * settings.frame),
        # `lag` is in samples, and negative until found. `wins` counts frames that agree.
        scalars(
            newest=0,
            candidate=0,
            wins=0,
            lag=-1,
            significance=0.0,
            fast_frames=0,
            far_frames=0.0,
        ),
    )


@routine
def _whiten(spectrum: Array, usual_power: Array, band: Array, floor: float, out: Array) -> float:
    activity = splat(0.0)
    for k in range(0, _BINS, LANES):
        bins = load_complex(spectrum, k)
        usual = load(usual_power, k)
        usual += (power(bins) + TINY_POWER - usual) * _USUAL_POWER_RATE
        store(usual_power, k, usual)
        bins *= load(band, k) / sqrt(power(bins) + usual * _QUIET_SHARE + floor)
        store(out, k, bins)
        activity += power(bins)
    return total(activity) / _BINS


@routine
def track_delay(estimator: DelayEstimator, transform: Transform, mic: Array, far: Array) -> None:
    """Take in one windowed spectrum of each signal."""
    state = estimator.scalars[0]
    lags = len(estimator.cross)
    state.newest = (state.newest - 1) % lags
    faint = _FAINT_POWER_PER_SAMPLE * estimator.spectrum.shape[1]
    mic_activity = _whiten(mic, estimator.usual_power[0], estimator.band, TINY_POWER, estimator.mic)
    estimator.far_activity[state.newest] = _whiten(
        far, estimator.usual_power[1], estimator.band, faint, estimator.far[state.newest]
    )
    state.far_frames += estimator.far_activity[state.newest]
    rate = _FAST_MEMORY_RATE if state.fast_frames else _MEMORY_RATE
    state.fast_frames = max(state.fast_frames - 1, 0)
    slot = state.newest
    for lag in range(lags):
        activity = estimator.far_activity[slot]
        keep = np.float32(1.0 - rate * activity)
        strength = splat(0.0)
        for k in range(0, _BINS, LANES):
            product = load_complex(estimator.mic, k) * conj(load_complex(estimator.far, (slot, k)))
            cross = load_complex(estimator.cross, (lag, k)) * keep + product
            store(estimator.cross, (lag, k), cross)
            strength += power(cross)
        estimator.chance[lag] = (
            keep * keep * estimator.chance[lag] + _BINS * activity * mic_activity
        )
        estimator.significance[lag] = total(strength) / (estimator.chance[lag] + _CHANCE_FLOOR)
        slot = slot + 1 if slot + 1 < lags else 0
    _elect(estimator, transform)


@routine
def _elect(estimator: DelayEstimator, transform: Transform) -> None:
    state = estimator.scalars[0]
    significance = estimator.significance
    best = 0
    for lag in range(len(significance)):
        if significance[lag] > significance[best]:
            best = lag
    rival = 0.0
    for lag in range(len(significance)):
        if abs(lag - best) > _PEAK_WIDTH_FRAMES:
            rival = max(rival, significance[lag])
    state.significance = significance[best]
    if significance[best] < max(_MIN_SIGNIFICANCE, _MIN_CONTRAST * rival):
        state.wins = 0
        return
    state.wins = state.wins + 1 if abs(best - state.candidate) <= 1 else 1
    state.candidate = best
    if state.wins >= (_FIRST_WINS_NEEDED if state.lag < 0 else _WINS_NEEDED):
        state.wins = 0
        state.lag = _lag_in_samples(estimator, transform, best)


@routine
def _lag_in_samples(estimator: DelayEstimator, transform: Transform, lag_frames: int) -> int:
    for k in range(0, _BINS, LANES):
        store(estimator.spectrum, k, load_complex(estimator.cross, (lag_frames, k)))
    inverse(transform, estimator.spectrum, 0, estimator.correlation)
    frame = estimator.spectrum.shape[1]
    peak = 0
    for i in range(2 * frame):
        if abs(estimator.correlation[i]) > abs(estimator.correlation[peak]):
            peak = i
    return max(lag_frames * frame + (peak if peak < frame else peak - 2 * frame), 0)
