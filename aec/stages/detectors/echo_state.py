"""The canceller's state machine: is there an echo, and does the filter's path fit it?

The filter and the delay estimator only measure. The decisions are made here, and every other stage
reads them from here. docs/algorithm.md has the states and their transitions.
"""

import math
from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.state import Scalars, scalars
from aec.settings import Settings
from aec.stages.alignment.delay_estimator import SIGNIFICANT, SUGGESTIVE, DelayEstimator
from aec.stages.detectors.far_activity import FarActivity
from aec.stages.linear.dual_filter import DualFilter
from aec.stages.linear.path_gain import ECHO_ACTIVITY
from aec.stages.path_change import RESTORE, SHIFT, PathChange

# What happened in this frame, for the stages to act on.
NO_EVENT, BACK_UP, DIVERGED, RESUMED = range(4)

# Error over mic power: -4, -1.5 and +0.4 dB, by trial. A near-end voice adds equally to both
# powers, so it can hide a good fit, but only a wrong path makes the ratio exceed 1.
GOOD_ERROR_RATIO, USEFUL_ERROR_RATIO, _DIVERGED_ERROR_RATIO = 0.4, 0.7, 1.1
_GOOD_FRAMES = 25  # 250 ms of good fit, about a syllable, validate the path
# Reconvergence is detected by a CUSUM of ln(mic / error power), less a drift per frame. One frame
# with 11 dB removed reaches the threshold, and so do several with less. By trial.
_CUSUM_DRIFT, _CUSUM_THRESHOLD = 0.1, 2.5
# The echo is absent after this many frames of far-end sound without one: 1 s beyond the longest
# delay, or 8 s while a path may still fit, to outlast double talk that hides it.
_TIMEOUT_FRAMES, _HIDDEN_TIMEOUT_FRAMES = 100, 800
# The timeout restarts when the far end's power rises by 17 dB (by trial), because the echo of a
# faint sound may have been under the noise.
_RESTART_POWER_RATIO = 50.0
_FAR_POWER_SMOOTHING = 0.01  # per frame of far-end sound, 1 s: as long as the timeout
# After 5 s of far-end sound without one frame that fits, the path is no longer reported to fit: the
# reference may be wrong. A talker's pauses come more often than that.
_MAX_UNCONFIRMED_SOUND_FRAMES = 500
_NEVER_FRAMES = 1 << 40


class EchoState(NamedTuple):
    timeout_frames: int
    frame: int
    scalars: Scalars


def make_echo_state(settings: Settings) -> EchoState:
    timeout = settings.frames_in(settings.max_delay_ms) + _TIMEOUT_FRAMES
    return EchoState(
        timeout,
        settings.frame,
        scalars(
            echo_expected=0,  # the delayed far end is active, so its echo should be in this frame
            absent_frames=0,  # frames since the timeout ran out; 0 while there may be an echo
            delay_known=0,
            diverged=0,  # the main filter's path does not fit
            main_frozen=0,  # and it is a validated one, so the filter does not adapt
            converged=0,
            audible_frames=0,  # for which the echo of the latest far-end sound may still be heard
            event=NO_EVENT,
            unconfirmed_frames=_NEVER_FRAMES,  # since a frame last showed that the path fits
            unconfirmed_sound_frames=_NEVER_FRAMES,  # those of them in which the far end played
            good_frames=0,
            cusum=0.0,
            frames_left=timeout,  # until the echo counts as absent
            tested_power=0.0,  # the far end's mean power during the timeout
        ),
    )


@routine
def update_echo_state(
    echo_state: EchoState, engine: DualFilter, estimator: DelayEstimator, far: FarActivity
) -> None:
    """Call this after the frame has been filtered, and before the filters adapt to it."""
    state, filters, found = echo_state.scalars[0], engine.scalars[0], estimator.scalars[0]
    state.echo_expected = (
        engine.gain.scalars[0].activity > ECHO_ACTIVITY and far.scalars[0].may_echo
    )
    state.event, state.unconfirmed_frames = NO_EVENT, state.unconfirmed_frames + 1
    state.unconfirmed_sound_frames += far.scalars[0].playing
    if state.echo_expected:
        _update_fit(echo_state, engine, found.lag >= 0)
    _update_presence(echo_state, engine, estimator, far)
    state.main_frozen = state.diverged and filters.main_is_validated
    state.delay_known = found.lag >= 0 and state.frames_left > 0
    state.converged = filters.main_is_validated and state.delay_known and not state.diverged
    state.audible_frames = max(state.audible_frames - 1, 0)
    if far.scalars[0].playing or (state.echo_expected and state.delay_known):
        until_tail_ends = found.lag // echo_state.frame + len(engine.prior.shape)
        state.audible_frames = until_tail_ends if state.delay_known else far.ringing_frames


@routine
def _update_fit(echo_state: EchoState, engine: DualFilter, lag_found: bool) -> None:
    state, filters = echo_state.scalars[0], engine.scalars[0]
    ratio = filters.main_power / filters.mic_power
    if filters.frame_ratio < GOOD_ERROR_RATIO:
        state.unconfirmed_frames = state.unconfirmed_sound_frames = 0
    if state.diverged:
        state.cusum = max(state.cusum - math.log(filters.frame_ratio) - _CUSUM_DRIFT, 0.0)
        if state.cusum > _CUSUM_THRESHOLD:
            state.diverged, state.cusum, state.event = 0, 0.0, RESUMED
    elif ratio > _DIVERGED_ERROR_RATIO:
        state.diverged, state.good_frames, state.event = 1, 0, DIVERGED
    else:
        # A tone can be cancelled at any delay, so a fit counts only when a lag has been found.
        good = lag_found and max(ratio, filters.error_ratio) < GOOD_ERROR_RATIO
        state.good_frames = state.good_frames + 1 if good else 0
        if state.good_frames >= _GOOD_FRAMES:
            state.good_frames, state.event = 0, BACK_UP


@routine
def _update_presence(
    echo_state: EchoState, engine: DualFilter, estimator: DelayEstimator, activity: FarActivity
) -> None:
    state, filters, far = echo_state.scalars[0], engine.scalars[0], activity.scalars[0]
    cancelling = (
        state.echo_expected and not state.diverged and filters.error_ratio < USEFUL_ERROR_RATIO
    )
    found = estimator.scalars[0]
    if found.significance > SIGNIFICANT or cancelling or state.event == RESUMED:
        state.frames_left = _HIDDEN_TIMEOUT_FRAMES
    may_fit = found.lag >= 0 and not (state.diverged and filters.main_is_validated)
    if not may_fit:
        state.frames_left = min(state.frames_left, echo_state.timeout_frames)
    if far.playing and filters.learning:
        if far.power > _RESTART_POWER_RATIO * state.tested_power:
            state.tested_power = far.power
            state.frames_left = max(state.frames_left, echo_state.timeout_frames)
        state.tested_power += _FAR_POWER_SMOOTHING * (far.power - state.tested_power)
        if found.significance < SUGGESTIVE:
            state.frames_left = max(state.frames_left - 1, 0)
    state.absent_frames = 0 if state.frames_left else state.absent_frames + 1


@routine
def is_surely_absent(echo_state: EchoState) -> bool:
    """Whether the mic may pass untouched: the echo is absent, with no sign of its return."""
    state = echo_state.scalars[0]
    returning = state.main_frozen and state.cusum > -math.log(USEFUL_ERROR_RATIO)
    return state.absent_frames > 0 and not returning


@routine
def is_confirmed(echo_state: EchoState) -> bool:
    """Whether a recent frame has fitted the path, since it was loaded or `mark_unconfirmed`."""
    return echo_state.scalars[0].unconfirmed_sound_frames < _MAX_UNCONFIRMED_SOUND_FRAMES


def mark_unconfirmed(echo_state: EchoState) -> None:
    state = echo_state.scalars[0]
    state.unconfirmed_frames = state.unconfirmed_sound_frames = _NEVER_FRAMES


@routine
def change_path(echo_state: EchoState, change: PathChange) -> None:
    state, new = echo_state.scalars[0], change.scalars[0]
    if new.kind != SHIFT:
        state.diverged = state.main_frozen = state.good_frames = 0
        state.cusum, state.delay_known = 0.0, new.lag >= 0
        state.converged = new.lag >= 0 and new.kind == RESTORE and new.validated > 0
