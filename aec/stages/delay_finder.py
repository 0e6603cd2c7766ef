"""Finds the lag from the far end to its echo, by coherence at every whole-frame lag."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER
from aec.kernels.state import Array, Scalars, scalars, table, zeros
from aec.kernels.transform import Transform, inverse
from aec.kernels.vector import LANES, conj, load, load_complex, power, splat, sqrt, store, total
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
_HURRIED_MEMORY_RATE = 0.05
# A lag wins when its coherence is this many times what chance gives, and beats distant lags.
_MIN_SIGNIFICANCE = 2.6
_MIN_CONTRAST = 1.5
_PEAK_WIDTH_FRAMES = 6
_FIRST_WINS_NEEDED = 4
_WINS_NEEDED = 12
_CHANCE_FLOOR = 20.0


class DelayFinder(NamedTuple):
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


def make_delay_finder(settings: Settings) -> DelayFinder:
    # The lags beyond the longest delay keep a background to compare with.
    lags = settings.frames_in(settings.max_delay_ms) + 2 * _PEAK_WIDTH_FRAMES
    return DelayFinder(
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
            hurried_frames=0,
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
def track_delay(finder: DelayFinder, transform: Transform, mic: Array, far: Array) -> None:
    """Take in one windowed spectrum of each signal."""
    now = finder.scalars[0]
    lags = len(finder.cross)
    now.newest = (now.newest - 1) % lags
    faint = _FAINT_POWER_PER_SAMPLE * finder.spectrum.shape[1]
    mic_activity = _whiten(mic, finder.usual_power[0], finder.band, TINY_POWER, finder.mic)
    finder.far_activity[now.newest] = _whiten(
        far, finder.usual_power[1], finder.band, faint, finder.far[now.newest]
    )
    now.far_frames += finder.far_activity[now.newest]
    rate = _HURRIED_MEMORY_RATE if now.hurried_frames else _MEMORY_RATE
    now.hurried_frames = max(now.hurried_frames - 1, 0)
    slot = now.newest
    for lag in range(lags):
        activity = finder.far_activity[slot]
        keep = np.float32(1.0 - rate * activity)
        strength = splat(0.0)
        for k in range(0, _BINS, LANES):
            product = load_complex(finder.mic, k) * conj(load_complex(finder.far, (slot, k)))
            cross = load_complex(finder.cross, (lag, k)) * keep + product
            store(finder.cross, (lag, k), cross)
            strength += power(cross)
        finder.chance[lag] = keep * keep * finder.chance[lag] + _BINS * activity * mic_activity
        finder.significance[lag] = total(strength) / (finder.chance[lag] + _CHANCE_FLOOR)
        slot = slot + 1 if slot + 1 < lags else 0
    _elect(finder, transform)


@routine
def _elect(finder: DelayFinder, transform: Transform) -> None:
    now = finder.scalars[0]
    significance = finder.significance
    best = 0
    for lag in range(len(significance)):
        if significance[lag] > significance[best]:
            best = lag
    rival = 0.0
    for lag in range(len(significance)):
        if abs(lag - best) > _PEAK_WIDTH_FRAMES:
            rival = max(rival, significance[lag])
    now.significance = significance[best]
    if significance[best] < max(_MIN_SIGNIFICANCE, _MIN_CONTRAST * rival):
        now.wins = 0
        return
    now.wins = now.wins + 1 if abs(best - now.candidate) <= 1 else 1
    now.candidate = best
    if now.wins >= (_FIRST_WINS_NEEDED if now.lag < 0 else _WINS_NEEDED):
        now.wins = 0
        now.lag = _lag_in_samples(finder, transform, best)


@routine
def _lag_in_samples(finder: DelayFinder, transform: Transform, lag_frames: int) -> int:
    for k in range(0, _BINS, LANES):
        store(finder.spectrum, k, load_complex(finder.cross, (lag_frames, k)))
    inverse(transform, finder.spectrum, 0, finder.correlation)
    frame = finder.spectrum.shape[1]
    peak = 0
    for i in range(2 * frame):
        if abs(finder.correlation[i]) > abs(finder.correlation[peak]):
            peak = i
    return max(lag_frames * frame + (peak if peak < frame else peak - 2 * frame), 0)
