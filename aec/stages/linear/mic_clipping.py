"""Models a microphone that clips, at any level.

A clipped sample says only that the sound was at least that large. Subtracting the whole echo
estimate from it would add a click, and would teach the filter a wrong path. So where the mic lies
at its ceiling and the estimate lies beyond it, the sample is restored from the estimate. The filter
learns from the restored mic, and the excess over the real mic is not subtracted.
"""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import copy
from aec.kernels.simd import LANES, load, maximum, minimum, splat, store
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings

# The ceilings are the mic's own peaks, since a later gain or resampling moves them off full scale.
# They decay by this factor per frame (0.4 dB/s), so that few samples of a clean mic lie near them.
_CEILING_DECAY = 0.9995
_MIN_CEILING = 1e-9  # keeps the decay away from denormals
# Resampling and the DC filter leave a ripple on a flattened peak. It stays above this fraction of
# the ceiling. By trial: 0.75 does as well, and 0.92 loses 2 dB.
_PLATEAU_RATIO = 0.85
# The error (the near-end voice) is lost in a clipped sample. It is predicted from the error of the
# sample before, with this correlation at 16 kHz. By trial.
_ERROR_CORRELATION = 0.8


class MicClipping(NamedTuple):
    restored: Array  # the result: this frame's mic as it would have been without clipping
    peaks: Array  # scratch: (highest or lowest, lane)
    error_correlation: float
    scalars: Scalars


def make_mic_clipping(settings: Settings) -> MicClipping:
    return MicClipping(
        zeros(settings.frame),
        zeros(2, LANES),
        _ERROR_CORRELATION ** (16000 / settings.sample_rate),
        scalars(upper=0.0, lower=0.0),  # the two ceilings
    )


@routine
def track_ceilings(clipping: MicClipping, mic: Array) -> bool:
    """Take in a frame. Returns whether it reaches a ceiling, and so needs `restore_frame`."""
    state = clipping.scalars[0]
    copy(mic, clipping.restored)
    highs = lows = splat(0.0)
    for i in range(0, mic.size, LANES):
        highs, lows = maximum(highs, load(mic, i)), minimum(lows, load(mic, i))
    store(clipping.peaks, (0, 0), highs)
    store(clipping.peaks, (1, 0), lows)
    high, low = _MIN_CEILING, -_MIN_CEILING
    for lane in range(LANES):
        high, low = max(high, clipping.peaks[0, lane]), min(low, clipping.peaks[1, lane])
    state.upper = max(state.upper * _CEILING_DECAY, high)
    state.lower = min(state.lower * _CEILING_DECAY, low)
    return high > _PLATEAU_RATIO * state.upper or low < _PLATEAU_RATIO * state.lower


@routine
def restore_sample(clipping: MicClipping, mic: float, echo: float, previous_error: float) -> float:
    """The sample `mic`, or its expected value if it was clipped. `echo` is its estimate."""
    state, expected = clipping.scalars[0], echo + clipping.error_correlation * previous_error
    if not state.lower <= _PLATEAU_RATIO * mic <= state.upper:
        return mic  # a new peak, which the sample engine meets before `track_ceilings` does
    above = mic > _PLATEAU_RATIO * state.upper and expected > max(state.upper, mic)
    below = mic < _PLATEAU_RATIO * state.lower and expected < min(state.lower, mic)
    return expected if above or below else mic


@routine
def restore_frame(clipping: MicClipping, mic: Array, echo: Array) -> None:
    """Restore the clipped samples of `mic` from the estimate `echo`."""
    restored, error, unclipped = clipping.restored, 0.0, -1
    for i in range(mic.size):
        restored[i] = restore_sample(clipping, mic[i], echo[i], error)
        error = restored[i] - echo[i]
        if restored[i] == mic[i]:
            if 0 <= unclipped < i - 1:
                _interpolate_error(restored, mic, echo, unclipped, i)
            unclipped = i


@routine
def _interpolate_error(restored: Array, mic: Array, echo: Array, before: int, after: int) -> None:
    """Improve a run of clipped samples, once the error is known on both of its sides."""
    first, last = mic[before] - echo[before], mic[after] - echo[after]
    for i in range(before + 1, after):
        expected = echo[i] + first + (last - first) * (i - before) / (after - before)
        restored[i] = max(expected, mic[i]) if mic[i] > 0 else min(expected, mic[i])
