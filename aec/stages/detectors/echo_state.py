"""The canceller's model of its own state: is there an echo, and does the filter's path fit it?

The filter and the delay estimator only measure. What their figures mean is decided here, and
every other stage reads it from here. docs/algorithm.md has the states and their transitions.
"""

import math
from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.state import Scalars, scalars
from aec.settings import Settings
from aec.stages.alignment.delay_estimator import SIGNIFICANT, SUGGESTIVE, DelayEstimator
from aec.stages.detectors.far_activity import FarActivity
from aec.stages.linear.dual_filter import DualFilter
from aec.stages.linear.path_gain import DUE_ACTIVITY
from aec.stages.path_change import Kind, PathChange

# What happened in this frame, for the stages to act on.
NO_EVENT, BACK_UP, DIVERGED, RESUMED = range(4)

# Error over mic power. A near-end voice adds as much to the one as to the other, so it can hide a
# good fit, but only a wrong path lifts the error above the mic.
GOOD_ERROR_RATIO, USEFUL_ERROR_RATIO, _DIVERGED_ERROR_RATIO = 0.4, 0.7, 1.1
_GOOD_FRAMES = 25
# A path that did not fit is on trial: a CUSUM of log(mic / error), less a cost for each frame.
# One frame that falls by 11 dB acquits it, and so do several that fall by less.
_TRIAL_COST, _ACQUITTAL = 0.1, 2.5
# Frames of far-end sound to wait for an echo, beyond the longest delay; and, while a path may still
# fit, long enough to outlast any double talk that hides it.
_TIMEOUT_FRAMES, _HIDDEN_TIMEOUT_FRAMES = 100, 800
# That a murmur left no echo says nothing about a sound with this many times its power.
_LOUDER = 50.0
_FAR_POWER_RATE = 0.01
_NEVER_FRAMES = 1 << 20


class EchoState(NamedTuple):
    timeout_frames: int
    scalars: Scalars


def make_echo_state(settings: Settings) -> EchoState:
    timeout = settings.frames_in(settings.max_delay_ms) + _TIMEOUT_FRAMES
    return EchoState(
        timeout,
        scalars(
            due=0,  # the delayed far end is active, so its echo should be in this frame
            absent=0,  # frames since the far end, having played for a while, left no echo
            delay_known=0,
            diverged=0,  # the main filter's path does not fit
            holding=0,  # and it is a proven one, which is kept as it is
            converged=0,
            event=NO_EVENT,
            unconfirmed_frames=_NEVER_FRAMES,  # since a frame last showed that the path fits
            good_frames=0,
            evidence=0.0,
            frames_left=timeout,  # until the echo counts as absent
            tested_power=0.0,  # of the far-end sound that has been waited on
        ),
    )


@routine
def judge_echo(
    echo_state: EchoState, engine: DualFilter, estimator: DelayEstimator, far: FarActivity
) -> None:
    """Take in a frame that has been filtered, and not yet learned from."""
    state, filters, found = echo_state.scalars[0], engine.scalars[0], estimator.scalars[0]
    state.due = engine.gain.scalars[0].activity > DUE_ACTIVITY and far.scalars[0].may_echo
    state.event, state.unconfirmed_frames = NO_EVENT, state.unconfirmed_frames + 1
    if state.due:
        _judge_fit(echo_state, engine, found.lag >= 0)
    _judge_presence(echo_state, engine, estimator, far)
    state.holding = state.diverged and filters.proven
    state.delay_known = found.lag >= 0 and state.frames_left > 0
    state.converged = filters.proven and state.delay_known and not state.diverged


@routine
def _judge_fit(echo_state: EchoState, engine: DualFilter, lag_found: bool) -> None:
    state, filters = echo_state.scalars[0], engine.scalars[0]
    ratio = filters.main_power / filters.mic_power
    if filters.frame_ratio < GOOD_ERROR_RATIO:
        state.unconfirmed_frames = 0
    if state.diverged:
        state.evidence = max(state.evidence - math.log(filters.frame_ratio) - _TRIAL_COST, 0.0)
        if state.evidence > _ACQUITTAL:
            state.diverged, state.evidence, state.event = 0, 0.0, RESUMED
    elif ratio > _DIVERGED_ERROR_RATIO:
        state.diverged, state.good_frames, state.event = 1, 0, DIVERGED
    else:
        # A tone can be cancelled at any delay, so without a lag a fit proves nothing.
        good = lag_found and max(ratio, filters.error_ratio) < GOOD_ERROR_RATIO
        state.good_frames = state.good_frames + 1 if good else 0
        if state.good_frames >= _GOOD_FRAMES:
            state.good_frames, state.event = 0, BACK_UP


@routine
def _judge_presence(
    echo_state: EchoState, engine: DualFilter, estimator: DelayEstimator, activity: FarActivity
) -> None:
    state, filters, far = echo_state.scalars[0], engine.scalars[0], activity.scalars[0]
    cancelling = state.due and not state.diverged and filters.error_ratio < USEFUL_ERROR_RATIO
    found = estimator.scalars[0]
    if found.significance > SIGNIFICANT or cancelling or state.event == RESUMED:
        state.frames_left = _HIDDEN_TIMEOUT_FRAMES
    may_fit = found.lag >= 0 and not (state.diverged and filters.proven)
    if not may_fit:
        state.frames_left = min(state.frames_left, echo_state.timeout_frames)
    if far.playing and filters.learning:
        if far.power > _LOUDER * state.tested_power:
            state.tested_power = far.power
            state.frames_left = max(state.frames_left, echo_state.timeout_frames)
        state.tested_power += _FAR_POWER_RATE * (far.power - state.tested_power)
        if found.significance < SUGGESTIVE:
            state.frames_left = max(state.frames_left - 1, 0)
    state.absent = 0 if state.frames_left else state.absent + 1


@routine
def is_surely_absent(echo_state: EchoState) -> bool:
    """Whether the mic may pass untouched. The first sign of the old path's return ends that."""
    state = echo_state.scalars[0]
    returning = state.holding and state.evidence > -math.log(USEFUL_ERROR_RATIO)
    return state.absent > 0 and not returning


def doubt_path(echo_state: EchoState) -> None:
    echo_state.scalars[0].unconfirmed_frames = _NEVER_FRAMES


def change_path(echo_state: EchoState, change: PathChange) -> None:
    state = echo_state.scalars[0]
    if change.kind is not Kind.SHIFT:
        state.diverged = state.holding = state.good_frames = 0
        state.evidence, state.delay_known = 0.0, change.lag >= 0
        state.converged = state.delay_known and change.kind is Kind.RESTORE and change.proven
