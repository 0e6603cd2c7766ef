"""Decides that there is no echo at all, as with a headset, so that the mic can pass untouched."""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.state import Scalars, scalars
from aec.settings import Settings

# Frames of far-end sound to wait for an echo: at first, beyond the longest delay; and once one has
# been heard, long enough to outlast any double talk that hides it.
_FIRST_TIMEOUT_FRAMES = 100
_LATER_TIMEOUT_FRAMES = 800
# Either shows an echo: the delay estimator's significance, or the filter's error over mic power.
_HEARD_SIGNIFICANCE = 3.2
_HEARD_ERROR_RATIO = 0.7
# Chance seldom reaches this, so the wait is paused.
_DOUBTFUL_SIGNIFICANCE = 2.3
# That a murmur left no echo says nothing about a sound with this many times its power.
_LOUDER = 50.0
_POWER_RATE = 0.01


class Presence(NamedTuple):
    first_timeout_frames: int
    scalars: Scalars


def make_presence(settings: Settings) -> Presence:
    frames = settings.frames_in(settings.max_delay_ms) + _FIRST_TIMEOUT_FRAMES
    return Presence(frames, scalars(timeout_frames=frames, far_power=0.0))


@routine
def judge_presence(presence: Presence, far_power: float, significance: float, fit: float) -> None:
    """Take in one frame. `far_power` is 0 unless the far end plays and the mic is open."""
    state = presence.scalars[0]
    if significance > _HEARD_SIGNIFICANCE or (far_power > 0.0 and fit < _HEARD_ERROR_RATIO):
        state.timeout_frames = _LATER_TIMEOUT_FRAMES
    if far_power > _LOUDER * state.far_power:
        state.far_power = far_power
        state.timeout_frames = max(state.timeout_frames, presence.first_timeout_frames)
    elif far_power > 0.0:
        state.far_power += _POWER_RATE * (far_power - state.far_power)
        if significance < _DOUBTFUL_SIGNIFICANCE:
            state.timeout_frames = max(state.timeout_frames - 1, 0)


@routine
def is_absent(presence: Presence) -> bool:
    return presence.scalars[0].timeout_frames == 0
