"""Decides whether the far end is silent, holds only its noise floor, or is playing."""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import dot
from aec.kernels.state import Array, Scalars, scalars
from aec.settings import Settings

# -85 dBFS, a few steps of 16-bit audio: anything fainter is silence.
SILENT_POWER = 3e-9
# The far end is playing when it is 10 dB over its noise floor and over -60 dBFS, or over -40 dBFS
# in any case. By trial.
_OVER_FLOOR = 10.0
_FAINT_POWER, _LOUD_POWER = 1e-6, 1e-4
_FLOOR_RISE = 1.01  # per frame: 4 dB/s, slow enough not to follow a word
# The floor stays within 30 dB of the power, or it would take a minute to rise from digital silence.
_MIN_FLOOR_RATIO = 1e-3


class FarActivity(NamedTuple):
    ringing_frames: int  # how long after the far end stops its echo may still come
    scalars: Scalars


def make_far_activity(settings: Settings) -> FarActivity:
    return FarActivity(
        settings.frames_in(settings.max_delay_ms) + 2 * settings.partitions,
        scalars(
            power=0.0,  # of the loudest channel
            floor=1.0,
            silent_frames=0,
            has_sounded=0,
            playing=0,
            may_echo=0,  # any echo at all is possible in this frame
        ),
    )


@routine
def detect_far_activity(activity: FarActivity, far: Array) -> None:
    """`far` is one frame, of shape (channel, sample)."""
    state, power = activity.scalars[0], 0.0
    for channel in range(len(far)):
        power = max(power, dot(far[channel], far[channel]) / far.shape[1])
    state.power = power
    state.silent_frames = state.silent_frames + 1 if power < SILENT_POWER else 0
    state.has_sounded = state.has_sounded or not state.silent_frames
    state.may_echo = state.has_sounded and state.silent_frames < activity.ringing_frames
    state.floor = max(min(state.floor * _FLOOR_RISE, power), _MIN_FLOOR_RATIO * power)
    state.playing = power > min(max(_OVER_FLOOR * state.floor, _FAINT_POWER), _LOUD_POWER)
