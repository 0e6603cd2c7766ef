"""Measures ERLE (echo return loss enhancement): mic over output power, during echo alone."""

import math
from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.stages.detectors.near_end import NearEnd

_POWER_SMOOTHING = 0.005  # per frame of echo, 2 s: steady enough to read on a meter
_MIN_ECHO_FRAMES = 25  # 250 ms, about a syllable, before ERLE is reported
# After 3 s without an expected echo, the figure no longer describes the present.
_STALE_FRAMES = 300
# A frame is counted 150 ms late, so that the onset of a voice, which is detected late, is left out.
_WAITING_FRAMES = 15


class ErleMeter(NamedTuple):
    waiting: Array  # (slot, mic or error or out): a ring of powers, 0 for a frame that is left out
    scalars: Scalars


def make_erle_meter() -> ErleMeter:
    return ErleMeter(
        zeros(_WAITING_FRAMES, 3),
        scalars(slot=0, echo_frames=0, idle_frames=0, mic=0.0, error=0.0, out=0.0),
    )


@routine
def measure_erle(
    meter: ErleMeter, mic: Array, error: Array, out: Array, echo_expected: bool, near_end: NearEnd
) -> None:
    """Add one frame of each signal."""
    state, voice = meter.scalars[0], near_end.scalars[0]
    state.idle_frames = 0 if echo_expected else state.idle_frames + 1
    if voice.hangover_frames and voice.cusum >= near_end.cusum_threshold:
        for slot in range(_WAITING_FRAMES):
            meter.waiting[slot, 0] = 0.0
    state.slot = (state.slot + 1) % _WAITING_FRAMES
    powers = meter.waiting[state.slot]
    if powers[0] > 0.0:
        state.echo_frames += 1
        state.mic += _POWER_SMOOTHING * (powers[0] - state.mic)
        state.error += _POWER_SMOOTHING * (powers[1] - state.error)
        state.out += _POWER_SMOOTHING * (powers[2] - state.out)
    echo_alone = echo_expected and not voice.hangover_frames
    powers[0], powers[1], powers[2] = _power(mic) * echo_alone, _power(error), _power(out)


@routine
def _power(samples: Array) -> float:
    return dot(samples, samples) + TINY_POWER


def erle_db(meter: ErleMeter) -> tuple[float, float] | tuple[None, None]:
    """Of the whole canceller, and of the filter alone."""
    _, echo_frames, idle_frames, mic, error, out = meter.scalars.item()
    if echo_frames < _MIN_ECHO_FRAMES or idle_frames > _STALE_FRAMES:
        return None, None
    return 10 * math.log10(mic / out), 10 * math.log10(mic / error)
