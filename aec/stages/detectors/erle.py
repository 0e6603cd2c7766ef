"""Measures ERLE (echo return loss enhancement): mic over output power, during echo alone.

Frames with a near-end voice are left out. But an echo that the filter's path does not fit can be
mistaken for a voice, and leaving it out would flatter the result. So while the path does not fit,
all frames are measured as well, and the worse of the two figures is reported.
"""

import math
from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.stages.detectors.near_end import NearEnd

# The signals whose power is measured.
_MIC, OUT, ERROR = range(3)

_POWER_SMOOTHING = 0.005  # per frame of echo, 2 s: steady enough to read on a meter
_MIN_FRAMES = 25  # 250 ms, about a syllable, before ERLE is reported
# After 3 s without a measured frame, the figure no longer describes the present, and starts anew.
# A measured frame makes up for four others, so that stray ones do not keep an old figure alive.
_STALE_FRAMES, _FRAMES_MADE_UP = 300, 4
# A frame is counted 150 ms late, so that the onset of a voice, which is detected late, is left out.
_WAITING_FRAMES = 15


class Average(NamedTuple):
    powers: Array  # (signal,)
    scalars: Scalars


class ErleMeter(NamedTuple):
    waiting: Array  # (slot, signal): a ring of powers; the mic's is 0 for a frame that is left out
    echo_alone: Average
    since_misfit: Average  # with or without a voice, since the path last fitted
    scalars: Scalars


def make_erle_meter() -> ErleMeter:
    averages = (Average(zeros(3), scalars(frames=0, idle_frames=0)) for _ in range(2))
    return ErleMeter(zeros(_WAITING_FRAMES, 3), next(averages), next(averages), scalars(slot=0))


@routine
def measure_erle(
    meter: ErleMeter,
    mic: Array,
    error: Array,
    out: Array,
    echo_expected: bool,
    path_fits: bool,
    near_end: NearEnd,
) -> None:
    """Add one frame of each signal."""
    state, voice = meter.scalars[0], near_end.scalars[0]
    if voice.hangover_frames and voice.cusum >= near_end.cusum_threshold:
        for slot in range(_WAITING_FRAMES):
            meter.waiting[slot, _MIC] = 0.0
    state.slot = (state.slot + 1) % _WAITING_FRAMES
    powers = meter.waiting[state.slot]
    _update(meter.echo_alone, powers, powers[_MIC] > 0.0)

    powers[_MIC], powers[OUT], powers[ERROR] = _power(mic), _power(out), _power(error)
    if path_fits:
        meter.since_misfit.scalars[0].frames = 0
    _update(meter.since_misfit, powers, echo_expected and not path_fits)
    if voice.hangover_frames or not echo_expected:
        powers[_MIC] = 0.0


@routine
def _power(samples: Array) -> float:
    return dot(samples, samples) + TINY_POWER


@routine
def _update(average: Average, powers: Array, counts: bool) -> None:
    state = average.scalars[0]
    idle = state.idle_frames - _FRAMES_MADE_UP if counts else state.idle_frames + 1
    state.idle_frames = max(idle, 0) if state.frames else 0
    if state.idle_frames > _STALE_FRAMES:
        state.frames = state.idle_frames = 0
    if counts:
        state.frames += 1
        for signal in range(3):
            before = average.powers[signal] if state.frames > 1 else 0.0
            average.powers[signal] = before + _POWER_SMOOTHING * (powers[signal] - before)


@routine
def erle_db(meter: ErleMeter, signal: int) -> float:
    """The mic's power over that of `OUT` or `ERROR`. It is infinite if it is not known."""
    ratio = min(_ratio(meter.echo_alone, signal), _ratio(meter.since_misfit, signal))
    return 10 * math.log10(ratio)


@routine
def _ratio(average: Average, signal: int) -> float:
    if average.scalars[0].frames < _MIN_FRAMES:
        return math.inf
    ratio = average.powers[_MIC] / average.powers[signal]
    return ratio if ratio > 0.0 else math.inf  # also for NaN
