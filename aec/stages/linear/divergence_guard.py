"""Subtracts the echo estimate, and fades it out whenever that would make the mic louder."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot
from aec.kernels.simd import LANES, load, minimum, store
from aec.kernels.state import Array, Scalars, constant, scalars, zeros
from aec.settings import Settings

# In double talk, voice and echo can cancel by chance in the mic. So one frame may come out louder
# by the first factor; over the smoothing time the second holds.
_FRAME_EXCESS = 1.6
_LASTING_EXCESS = 1.02
_FRAME_RATE = 0.15
# The smoothed powers may exceed a frame's by this factor, or a loud past would excuse a quiet now.
_LONGEST_SHADOW = 8.0
_FADE_MS = 1.0
# Without a frame of look-ahead, the same test runs on powers smoothed over this time.
_SAMPLE_SMOOTHING_MS = 5.0


class DivergenceGuard(NamedTuple):
    out: Array
    fade: Array  # rises to 1 early in the frame
    sample_rate_of_change: float
    scalars: Scalars


def make_guard(settings: Settings) -> DivergenceGuard:
    return DivergenceGuard(
        zeros(settings.frame),
        constant(np.minimum(np.arange(1, settings.frame + 1) / settings.samples_in(_FADE_MS), 1)),
        1 / settings.samples_in(_SAMPLE_SMOOTHING_MS),
        scalars(
            share=1.0,
            lasting_share=1.0,
            mic=TINY_POWER,
            cross=0.0,
            echo=0.0,
            brief_mic=0.0,
            brief_cross=0.0,
            brief_echo=0.0,
        ),
    )


@routine
def _safe_share(mic: float, cross: float, echo: float, excess: float) -> float:
    """The largest share s, up to 1, for which |mic - s·echo|² stays within `excess`·|mic|²."""
    room = (excess - 1.0) * mic
    if echo - 2.0 * cross <= room:
        return 1.0
    return (cross + np.sqrt(cross * cross + echo * room)) / echo


@routine
def forgive(guard: DivergenceGuard) -> None:
    """The estimate fits again, and is not to be held to its past."""
    state = guard.scalars[0]
    state.cross = state.echo = 0.0
    state.share = 1.0


@routine
def review_frame(guard: DivergenceGuard, mic: Array, echo: Array, absent: bool) -> float:
    """Update the lasting limit from a whole frame, and return that frame's own limit.

    If the echo is `absent`, the estimate is only the filter's own noise, and none is subtracted.
    """
    state = guard.scalars[0]
    mic_power, cross, echo_power = dot(mic, mic), dot(mic, echo), dot(echo, echo)
    kept = min(_LONGEST_SHADOW * (mic_power + echo_power + TINY_POWER) / state.mic, 1.0)
    state.mic, state.cross, state.echo = kept * state.mic, kept * state.cross, kept * state.echo
    state.mic += _FRAME_RATE * (mic_power + TINY_POWER - state.mic)
    state.cross += _FRAME_RATE * (cross + TINY_POWER - state.cross)
    state.echo += _FRAME_RATE * (echo_power + TINY_POWER - state.echo)
    state.lasting_share = (
        0.0 if absent else _safe_share(state.mic, state.cross, state.echo, _LASTING_EXCESS)
    )
    return _safe_share(mic_power, cross, echo_power, _FRAME_EXCESS)


@routine
def subtract_frame(guard: DivergenceGuard, mic: Array, echo: Array, absent: bool) -> None:
    state = guard.scalars[0]
    limit = review_frame(guard, mic, echo, absent)
    share = min(limit, state.lasting_share)
    for i in range(0, mic.size, LANES):
        shares = minimum(state.share + (share - state.share) * load(guard.fade, i), limit)
        store(guard.out, i, load(mic, i) - load(echo, i) * shares)
    state.share = share


@routine
def subtract_samples(
    guard: DivergenceGuard, mic: Array, echo: Array, start: int, stop: int
) -> None:
    """For the sample engine, which calls `review_frame` once each frame is whole."""
    state = guard.scalars[0]
    rate = guard.sample_rate_of_change
    for i in range(start, stop):
        state.brief_mic += rate * (mic[i] * mic[i] + TINY_POWER - state.brief_mic)
        state.brief_cross += rate * (mic[i] * echo[i] + TINY_POWER - state.brief_cross)
        state.brief_echo += rate * (echo[i] * echo[i] + TINY_POWER - state.brief_echo)
        limit = _safe_share(state.brief_mic, state.brief_cross, state.brief_echo, _FRAME_EXCESS)
        state.share = min(state.share + 4 * rate * (state.lasting_share - state.share), limit)
        guard.out[i] = mic[i] - state.share * echo[i]
