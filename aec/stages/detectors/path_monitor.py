"""Notices an echo path that the canceller copes with badly: too long, or drifting fast."""

from typing import NamedTuple

import numpy as np

from aec.faults import Fault
from aec.kernels.jit import routine
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.stages.alignment.delay_estimator import DelayEstimator
from aec.stages.detectors.echo_state import DIVERGED, EchoState
from aec.stages.path_change import Kind, PathChange

_STRONG_DRIFT_PPM = 230
_DRIFT_RATE = 0.004
_FRAMES_BETWEEN_PROFILES = 20
_PROFILE_RATE = 0.02  # about ten seconds of far-end sound
# A lag holds echo when its mean significance, over four seconds or more, is this far above chance.
_MIN_PROFILES = 20
_CLEAR_OF_CHANCE = 0.7
# Echo beyond the tail matters from this share of the strongest, unless 20 dB is removed anyway.
_LATE_SHARE = 0.012
_DEEP_ERROR_RATIO = 0.01
_RINGING_FRAMES, _RINGING_WEIGHT = 10, 1.8


class PathMonitor(NamedTuple):
    profile: Array  # (lag,): the delay estimator's mean significance, since the path last changed
    scalars: Scalars


def make_path_monitor(estimator: DelayEstimator) -> PathMonitor:
    return PathMonitor(zeros(estimator.near_lags), scalars(frames=0, profiles=0, ppm=0.0))


@routine
def watch_path(
    monitor: PathMonitor, estimator: DelayEstimator, echo_state: EchoState, ppm: float
) -> None:
    state, echo = monitor.scalars[0], echo_state.scalars[0]
    if echo.absent or (echo.event == DIVERGED and echo.holding):
        state.profiles = 0
    if not echo.due:
        return
    state.frames += 1
    state.ppm += _DRIFT_RATE * (ppm + 1e-30 - state.ppm)
    if state.frames % _FRAMES_BETWEEN_PROFILES == 0:
        state.profiles += 1
        rate, significance = max(1 / state.profiles, _PROFILE_RATE), estimator.lasting.significance
        for lag in range(len(monitor.profile)):
            monitor.profile[lag] += rate * (significance[lag] - monitor.profile[lag])


def change_path(monitor: PathMonitor, change: PathChange) -> None:
    """An echo at its old lag would look like a long one."""
    if change.kind is not Kind.SHIFT:
        monitor.scalars[0].profiles = 0


def path_faults(monitor: PathMonitor, end_frames: int, error_ratio: float) -> list[Fault]:
    """`end_frames` is the lag at which the filter ends."""
    state, found = monitor.scalars[0], []
    if abs(state["ppm"]) > _STRONG_DRIFT_PPM:
        found.append(Fault.STRONG_DRIFT)
    if state["profiles"] >= _MIN_PROFILES and error_ratio > _DEEP_ERROR_RATIO:
        by_lag = monitor.profile - np.sort(monitor.profile)[len(monitor.profile) // 4]
        late = by_lag[end_frames:]
        # Ringing is spread over many lags, so their sum is clear of chance where no one of them is.
        ringing = _RINGING_WEIGHT * late[:_RINGING_FRAMES].sum() / _RINGING_FRAMES
        beyond, strongest = max(late.max(initial=0), ringing), by_lag.max()
        if max(_CLEAR_OF_CHANCE, _LATE_SHARE * strongest) < beyond < strongest:
            found.append(Fault.LONG_ECHO)
    return found
