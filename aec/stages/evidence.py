"""Gathers, frame by frame, the facts from which `aec.diagnosis` says what is wrong."""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.delay_finder import DelayFinder, make_delay_finder
from aec.stages.intake import Intake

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


class Evidence(NamedTuple):
    backward: DelayFinder  # with the signals exchanged: finds a reference that comes late
    profile: Array  # (lag,): the delay finder's mean significance since the delay last moved
    scalars: Scalars


def make_evidence(settings: Settings) -> Evidence:
    backward = make_delay_finder(settings)
    return Evidence(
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
def gather(evidence: Evidence, mic: Intake, far: Intake, finder: DelayFinder, ppm: float) -> float:
    """Returns the far end's power if it plays and the mic is open, and otherwise 0."""
    now, frame = evidence.scalars[0], mic.samples.shape[1]
    mic_faults, far_faults = mic.scalars[0], far.scalars[0]
    keep = 1 - _FAULT_RATE
    now.recent_samples = keep * now.recent_samples + frame
    now.recent_clipped = keep * now.recent_clipped + mic_faults.clipped + TINY_POWER
    now.recent_broken = (
        keep * now.recent_broken + mic_faults.broken + far_faults.broken + TINY_POWER
    )
    mic_faults.clipped = mic_faults.broken = far_faults.clipped = far_faults.broken = 0

    mic_power, far_power = dot(mic.samples[0], mic.samples[0]) / frame, TINY_POWER
    for channel in range(len(far.samples)):
        far_power = max(far_power, dot(far.samples[channel], far.samples[channel]) / frame)
    now.mic_frames += mic_power > _AUDIBLE_POWER
    now.far_frames += far_power > _AUDIBLE_POWER
    now.far_floor = max(min(now.far_floor * _FLOOR_RISE, far_power), 1e-3 * far_power)
    if far_power < min(max(_OVER_FLOOR * now.far_floor, _FAINT_POWER), _LOUD_POWER):
        return 0.0

    now.playing_frames += 1
    first = far.samples[0]
    now.mic_power += _LIKENESS_RATE * (mic_power - now.mic_power)
    now.far_power += _LIKENESS_RATE * (dot(first, first) / frame - now.far_power)
    now.cross_power += _LIKENESS_RATE * (dot(mic.samples[0], first) / frame - now.cross_power)
    now.lasting_ppm += _DRIFT_RATE * (ppm - now.lasting_ppm)
    if now.playing_frames % _FRAMES_BETWEEN_PROFILES == 0:
        now.profiles += 1
        rate = max(1 / now.profiles, _PROFILE_RATE)
        for lag in range(len(evidence.profile)):
            evidence.profile[lag] += rate * (finder.significance[lag] - evidence.profile[lag])
    return far_power if mic_power > _OPEN_POWER else 0.0
