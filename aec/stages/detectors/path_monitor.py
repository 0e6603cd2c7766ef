"""Detects an echo path that is cancelled badly: longer than the filter, or drifting fast."""

from typing import NamedTuple

import numpy as np

from aec.faults import Fault
from aec.kernels.jit import routine
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.stages.alignment.delay_estimator import DelayEstimator
from aec.stages.detectors.echo_state import DIVERGED, EchoState
from aec.stages.path_change import Kind, PathChange

_STRONG_DRIFT_PPM = 230  # more than two crystals of ±100 ppm can differ by
_DRIFT_SMOOTHING = 0.004  # per frame of echo, 2.5 s: hides the drift loop's overshoot
# The profile is updated every 200 ms of echo, and averages about 10 s.
_FRAMES_BETWEEN_PROFILES = 20
_PROFILE_SMOOTHING = 0.02
# A lag holds echo when its mean significance, over 4 s or more, is this far above that of the lags
# without echo. By trial.
_MIN_PROFILES = 20
_MIN_EXCESS_SIGNIFICANCE = 0.7
# Echo beyond the tail matters from this fraction of the strongest lag's significance (by trial),
# unless 20 dB is removed anyway.
_MIN_LATE_FRACTION = 0.012
_DEEP_ERROR_RATIO = 0.01
# Reverberation is the weighted mean of the first 100 ms beyond the tail. By trial.
_RINGING_FRAMES, _RINGING_WEIGHT = 10, 1.8


class PathMonitor(NamedTuple):
    profile: Array  # (lag,): the delay estimator's mean significance, since the path last changed
    scalars: Scalars


def make_path_monitor(estimator: DelayEstimator) -> PathMonitor:
    return PathMonitor(zeros(estimator.near_lags), scalars(frames=0, profiles=0, ppm=0.0))


@routine
def monitor_path(
    monitor: PathMonitor, estimator: DelayEstimator, echo_state: EchoState, ppm: float
) -> None:
    state, echo = monitor.scalars[0], echo_state.scalars[0]
    if echo.absent_frames or (echo.event == DIVERGED and echo.main_frozen):
        state.profiles = 0
    if not echo.echo_expected:
        return
    state.frames += 1
    state.ppm += _DRIFT_SMOOTHING * (ppm + 1e-30 - state.ppm)
    if state.frames % _FRAMES_BETWEEN_PROFILES == 0:
        state.profiles += 1
        smoothing = max(1 / state.profiles, _PROFILE_SMOOTHING)
        significance = estimator.long_term.significance
        for lag in range(len(monitor.profile)):
            monitor.profile[lag] += smoothing * (significance[lag] - monitor.profile[lag])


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
        # Reverberation is spread over many lags, so their sum is significant where no single one
        # is.
        ringing = _RINGING_WEIGHT * late[:_RINGING_FRAMES].sum() / _RINGING_FRAMES
        beyond, strongest = max(late.max(initial=0), ringing), by_lag.max()
        if max(_MIN_EXCESS_SIGNIFICANCE, _MIN_LATE_FRACTION * strongest) < beyond < strongest:
            found.append(Fault.LONG_ECHO)
    return found
