"""Subtracts the echo estimate, scaled down if it would make the output louder than the mic."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot
from aec.kernels.simd import LANES, load, minimum, store
from aec.kernels.state import Array, Scalars, constant, scalars, zeros
from aec.settings import Settings

# Limits on output over mic power. In double talk, voice and echo can cancel in the mic by chance,
# so one frame may be 2 dB louder; the smoothed power may be 0.1 dB louder. By trial.
_MAX_FRAME_POWER_RATIO = 1.6
_MAX_SMOOTHED_POWER_RATIO = 1.02
_POWER_SMOOTHING = 0.15  # per frame, 60 ms: longer than a pitch period, shorter than a syllable
# The smoothed mic power is capped at 9 dB over the frame's, by trial. Otherwise a loud passage
# would dominate the test in the quiet one after it.
_MAX_SMOOTHED_TO_FRAME_POWER = 8.0
_FADE_MS = 1.0  # of a change in the estimate's gain: just long enough not to click
# The sample engine cannot look a frame ahead, so its per-frame test uses powers smoothed over half
# a frame. They lag the signal, so its limit is 0.6 dB lower. By trial.
_SAMPLE_SMOOTHING_MS = 5.0
_MAX_SAMPLE_POWER_RATIO = 1.4
_RECOVERY_SPEED = 4  # the gain moves this much faster than those powers: in 1.25 ms, like the fade


class DivergenceGuard(NamedTuple):
    out: Array
    fade: Array  # rises to 1 early in the frame
    sample_smoothing: float
    scalars: Scalars


def make_guard(settings: Settings) -> DivergenceGuard:
    return DivergenceGuard(
        zeros(settings.frame),
        constant(np.minimum(np.arange(1, settings.frame + 1) / settings.samples_in(_FADE_MS), 1)),
        1 / settings.samples_in(_SAMPLE_SMOOTHING_MS),
        scalars(
            gain=1.0,  # applied to the estimate
            target_gain=1.0,  # the limit that the smoothed powers give
            mic=TINY_POWER,  # these three are powers smoothed per frame,
            cross=0.0,
            echo=0.0,
            short_mic=0.0,  # and these three per sample
            short_cross=0.0,
            short_echo=0.0,
        ),
    )


@routine
def _largest_safe_gain(mic: float, cross: float, echo: float, max_ratio: float) -> float:
    """The largest g, up to 1, for which |mic - g·echo|² is at most `max_ratio`·|mic|²."""
    margin = (max_ratio - 1.0) * mic
    if echo - 2.0 * cross <= margin:
        return 1.0
    return (cross + np.sqrt(cross * cross + echo * margin)) / echo


@routine
def reset_statistics(guard: DivergenceGuard) -> None:
    """Clear the smoothed powers after reconvergence."""
    state = guard.scalars[0]
    state.cross = state.echo = 0.0
    state.gain = 1.0


@routine
def update_gain_limit(guard: DivergenceGuard, mic: Array, echo: Array, absent: bool) -> float:
    """Update `target_gain` from a whole frame, and return the limit for that frame alone.

    If the echo is `absent`, the estimate is only misadjustment noise, and none is subtracted.
    """
    state = guard.scalars[0]
    mic_power, cross, echo_power = dot(mic, mic), dot(mic, echo), dot(echo, echo)
    scale = min(
        _MAX_SMOOTHED_TO_FRAME_POWER * (mic_power + echo_power + TINY_POWER) / state.mic, 1.0
    )
    state.mic, state.cross, state.echo = scale * state.mic, scale * state.cross, scale * state.echo
    state.mic += _POWER_SMOOTHING * (mic_power + TINY_POWER - state.mic)
    state.cross += _POWER_SMOOTHING * (cross + TINY_POWER - state.cross)
    state.echo += _POWER_SMOOTHING * (echo_power + TINY_POWER - state.echo)
    state.target_gain = (
        0.0
        if absent
        else _largest_safe_gain(state.mic, state.cross, state.echo, _MAX_SMOOTHED_POWER_RATIO)
    )
    return _largest_safe_gain(mic_power, cross, echo_power, _MAX_FRAME_POWER_RATIO)


@routine
def subtract_frame(guard: DivergenceGuard, mic: Array, echo: Array, absent: bool) -> None:
    state = guard.scalars[0]
    limit = update_gain_limit(guard, mic, echo, absent)
    gain = min(limit, state.target_gain)
    for i in range(0, mic.size, LANES):
        gains = minimum(state.gain + (gain - state.gain) * load(guard.fade, i), limit)
        store(guard.out, i, load(mic, i) - load(echo, i) * gains)
    state.gain = gain


@routine
def subtract_samples(
    guard: DivergenceGuard, mic: Array, echo: Array, start: int, stop: int
) -> None:
    """For the sample engine, which calls `update_gain_limit` once each frame is whole."""
    state = guard.scalars[0]
    smoothing = guard.sample_smoothing
    for i in range(start, stop):
        state.short_mic += smoothing * (mic[i] * mic[i] + TINY_POWER - state.short_mic)
        state.short_cross += smoothing * (mic[i] * echo[i] + TINY_POWER - state.short_cross)
        state.short_echo += smoothing * (echo[i] * echo[i] + TINY_POWER - state.short_echo)
        limit = _largest_safe_gain(
            state.short_mic, state.short_cross, state.short_echo, _MAX_SAMPLE_POWER_RATIO
        )
        state.gain = min(
            state.gain + _RECOVERY_SPEED * smoothing * (state.target_gain - state.gain), limit
        )
        guard.out[i] = mic[i] - state.gain * echo[i]
