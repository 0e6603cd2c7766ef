"""Detects faulty samples: not finite, clipped, misread, silent, or equal on both sides."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot
from aec.kernels.simd import LANES, load, magnitude, splat, total
from aec.kernels.state import Array, Scalars, constant, scalars
from aec.settings import Settings
from aec.stages.conditioning import Conditioner
from aec.stages.detectors.far_activity import SILENT_POWER, FarActivity

# A fault is reported for 5 s after it has stopped, so that a display shows it.
HOLD_FRAMES = 500
# A pause in capture is reported for 30 s, so that a program that looks after each reply sees it.
_PAUSE_HOLD_FRAMES = 3000
_FRACTION_SMOOTHING = 0.01  # per frame, 1 s: for all fractions here
_CLIPPED_FRACTION = 2e-3  # of the samples: one clipped peak stays under it; by trial
_MISREAD_FRACTION = 0.4  # of the frames, reached after 0.5 s; by trial
# Bytes of 32-bit samples, read as int16, alternate between a low and a high half. The low half of
# int32 is zero, apart from what removing DC leaves (-23 dB), or it is full-scale noise (power 1/3)
# and louder than the high half. Interleaved stereo is neither.
_ZERO_HALF_RATIO, _NOISE_HALF_RATIO, _NOISE_HALF_POWER = 0.005, 4.0, 0.1
# The high half of float32 holds the exponent, and so lies in this range.
_EXPONENT_MIDDLE, _EXPONENT_SPREAD = 0.5, 0.14
# Longer than a noise gate stays shut in a conversation.
_DEAD_MIC_S = 4
# A far end that has never had sound is reported after 1.5 s of sound in the mic. By trial.
_MIC_ONLY_FRAMES = 150
# A frame of the mic is a scaled copy of the far end if what differs is under -30 dB, and is also
# either silence or under -60 dB. A real microphone adds more noise than that, even without delay.
_MAX_COPY_ERROR_RATIO, _EXACT_COPY_ERROR_RATIO = 1e-3, 1e-6
_COPY_FRACTION = 0.5  # of the frames in which the far end plays, reached after 0.7 s


class InputMonitor(NamedTuple):
    odd_lanes: Array
    dead_samples: int
    scalars: Scalars


def make_input_monitor(settings: Settings) -> InputMonitor:
    return InputMonitor(
        constant(np.arange(LANES) % 2),
        _DEAD_MIC_S * settings.sample_rate,
        scalars(
            broken_frames=0,  # these three count down from the last time that the fault was seen
            clipping_frames=0,
            paused_frames=0,
            clipped_fraction=0.0,
            misread_fraction=0.0,
            mic_frames=0,  # with sound in them
            copy_fraction=0.0,
        ),
    )


@routine
def monitor_input(
    monitor: InputMonitor, mic: Conditioner, far: Conditioner, activity: FarActivity
) -> None:
    state, captured, played = monitor.scalars[0], mic.samples[0], far.samples[0]
    broken = mic.scalars[0].broken or far.scalars[0].broken
    state.broken_frames = HOLD_FRAMES if broken else max(state.broken_frames - 1, 0)
    state.paused_frames = max(state.paused_frames - 1, 0)
    clipped = mic.scalars[0].clipped / captured.size
    state.clipped_fraction = _smoothed(state.clipped_fraction, clipped)
    clipping = clipped > 0 and state.clipped_fraction > _CLIPPED_FRACTION
    state.clipping_frames = HOLD_FRAMES if clipping else max(state.clipping_frames - 1, 0)
    misread = _is_misread(captured, monitor.odd_lanes) or _is_misread(played, monitor.odd_lanes)
    # No int16 is ever broken, and what is left of a broken frame can look like anything.
    state.misread_fraction = _smoothed(state.misread_fraction, misread and not broken)

    state.mic_frames += dot(captured, captured) > SILENT_POWER * captured.size
    if activity.scalars[0].playing:
        state.copy_fraction = _smoothed(state.copy_fraction, _is_copy(captured, played))


@routine
def _is_copy(mic: Array, far: Array) -> bool:
    gain, errors = dot(mic, far) / (dot(far, far) + TINY_POWER), splat(0.0)
    for i in range(0, mic.size, LANES):
        error = load(mic, i) - load(far, i) * gain
        errors += error * error
    power = dot(mic, mic)
    negligible = SILENT_POWER * mic.size + _EXACT_COPY_ERROR_RATIO * power
    return total(errors) < min(_MAX_COPY_ERROR_RATIO * power, negligible)


@routine
def _smoothed(fraction: float, value: float) -> float:
    return fraction + _FRACTION_SMOOTHING * (value + 1e-30 - fraction)


@routine
def _is_misread(samples: Array, odd_lanes: Array) -> bool:
    powers, inside = splat(0.0), splat(0.0)
    for i in range(0, samples.size, LANES):
        values = load(samples, i)
        powers += values * values
        inside += magnitude(magnitude(values) - _EXPONENT_MIDDLE)
    odd = load(odd_lanes, 0)
    high, low = total(powers * odd), total(powers * (1.0 - odd))
    low_is_zero = low < _ZERO_HALF_RATIO * high and high > SILENT_POWER * samples.size
    low_is_noise = low > max(_NOISE_HALF_RATIO * high, _NOISE_HALF_POWER * samples.size / 2)
    spread = _EXPONENT_SPREAD * samples.size / 2
    has_exponent = total(inside * odd) < spread < total(inside * (1.0 - odd))
    if not (low_is_zero or low_is_noise or has_exponent):
        return False
    # A tone at a quarter of the sample rate can look the same, but changes sign from pair to pair.
    return dot(samples[:-LANES], samples[2:]) > -0.5 * (high + low)


@routine
def is_misread(monitor: InputMonitor) -> bool:
    return monitor.scalars[0].misread_fraction > _MISREAD_FRACTION


@routine
def is_mic_silent(monitor: InputMonitor, mic: Conditioner) -> bool:
    return mic.scalars[0].zeros >= monitor.dead_samples


@routine
def is_reference_silent(monitor: InputMonitor, far: FarActivity) -> bool:
    return monitor.scalars[0].mic_frames >= _MIC_ONLY_FRAMES and not far.scalars[0].has_sounded


@routine
def is_same_signal(monitor: InputMonitor) -> bool:
    return monitor.scalars[0].copy_fraction > _COPY_FRACTION


def note_paused_capture(monitor: InputMonitor) -> None:
    monitor.scalars[0].paused_frames = _PAUSE_HOLD_FRAMES
