"""Gathers, frame by frame, the facts from which `aec.pipeline.diagnosis` says what is wrong."""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.alignment.delay_estimator import DelayEstimator, make_delay_estimator
from aec.stages.conditioning import Conditioner

_AUDIBLE_POWER = 1e-8  # -80 dBFS
_OPEN_POWER = 1e-10  # a mic below -100 dBFS is muted
# The far end is playing when it stands 10 dB over its own floor, or is loud in any case.
_OVER_FLOOR = 10.0
_FAINT_POWER, _LOUD_POWER = 1e-6, 1e-4
_FLOOR_RISE = 1.01
# Faults fade over about a minute, so a live warning clears and a short file's summary has it.
_FAULT_RATE = 1 / 6000
_LIKENESS_RATE = 0.01
_DRIFT_RATE = 0.004
_FRAMES_BETWEEN_PROFILES = 20
_PROFILE_RATE = 0.02  # about ten seconds of far-end sound


class InputMonitor(NamedTuple):
    backward: DelayEstimator  # with the signals exchanged: finds a reference that comes late
    profile: Array  # (lag,): the delay estimator's mean significance since the delay last moved
    scalars: Scalars


def make_input_monitor(settings: Settings) -> InputMonitor:
    backward = make_delay_estimator(settings)
    return InputMonitor(
        backward,
        zeros(backward.significance.size),
        scalars(
            mic_frames=0,  # these three count frames with sound in them
            far_frames=0,
            playing_frames=0,
            profiles=0,
            far_floor=1.0,
            recent_samples=0.0,
            recent_clipped=0.0,
            recent_broken=0.0,
            mic_power=0.0,
            far_power=0.0,
            cross_power=0.0,
            lasting_ppm=0.0,
        ),
    )


@routine
def monitor_input(
    monitor: InputMonitor, mic: Conditioner, far: Conditioner, estimator: DelayEstimator, ppm: float
) -> float:
    """Returns the far end's power if it plays and the mic is open, and otherwise 0."""
    state, frame = monitor.scalars[0], mic.samples.shape[1]
    mic_faults, far_faults = mic.scalars[0], far.scalars[0]
    keep = 1 - _FAULT_RATE
    state.recent_samples = keep * state.recent_samples + frame
    state.recent_clipped = keep * state.recent_clipped + mic_faults.clipped + TINY_POWER
    state.recent_broken = (
        keep * state.recent_broken + mic_faults.broken + far_faults.broken + TINY_POWER
    )
    mic_faults.clipped = mic_faults.broken = far_faults.clipped = far_faults.broken = 0

    mic_power, far_power = dot(mic.samples[0], mic.samples[0]) / frame, TINY_POWER
    for channel in range(len(far.samples)):
        far_power = max(far_power, dot(far.samples[channel], far.samples[channel]) / frame)
    state.mic_frames += mic_power > _AUDIBLE_POWER
    state.far_frames += far_power > _AUDIBLE_POWER
    state.far_floor = max(min(state.far_floor * _FLOOR_RISE, far_power), 1e-3 * far_power)
    if far_power < min(max(_OVER_FLOOR * state.far_floor, _FAINT_POWER), _LOUD_POWER):
        return 0.0

    state.playing_frames += 1
    first = far.samples[0]
    state.mic_power += _LIKENESS_RATE * (mic_power - state.mic_power)
    state.far_power += _LIKENESS_RATE * (dot(first, first) / frame - state.far_power)
    state.cross_power += _LIKENESS_RATE * (dot(mic.samples[0], first) / frame - state.cross_power)
    state.lasting_ppm += _DRIFT_RATE * (ppm - state.lasting_ppm)
    if state.playing_frames % _FRAMES_BETWEEN_PROFILES == 0:
        state.profiles += 1
        rate = max(1 / state.profiles, _PROFILE_RATE)
        for lag in range(len(monitor.profile)):
            monitor.profile[lag] += rate * (estimator.significance[lag] - monitor.profile[lag])
    return far_power if mic_power > _OPEN_POWER else 0.0
