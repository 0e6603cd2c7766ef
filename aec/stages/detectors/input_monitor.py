"""Detects faulty samples: not finite, clipped, misread, silent, or equal on both sides."""

from typing import NamedTuple

import numpy as np

from aec.faults import Fault
from aec.kernels.jit import routine
from aec.kernels.maths import dot
from aec.kernels.simd import LANES, load, magnitude, splat, total
from aec.kernels.state import Array, Scalars, constant, scalars
from aec.settings import Settings
from aec.stages.conditioning import Conditioner
from aec.stages.detectors.far_activity import SILENT_POWER, FarActivity

# A fault is reported for 5 s after it has stopped, so that a display shows it.
_HOLD_FRAMES = 500
_FRACTION_SMOOTHING = 0.01  # per frame, 1 s: for the next two
_CLIPPED_FRACTION = 2e-3  # of the samples: one clipped peak stays under it; by trial
_MISREAD_FRACTION = 0.4  # of the frames, reached after 0.5 s; by trial
# Bytes of 32-bit samples, read as int16, alternate between a low and a high half. Those of int32
# differ in power by more than this. Those of float32 have an exponent, which lies in this range.
_UNEVEN_RATIO = 4.0
_EXPONENT_MIDDLE, _EXPONENT_SPREAD = 0.5, 0.14
# Longer than a noise gate stays shut in a conversation.
_DEAD_MIC_S = 4
# A far end that has never had sound is reported after 1.5 s of sound in the mic. By trial.
_MIC_ONLY_FRAMES = 150
# Mic and far end are the same signal above this correlation: equal to within -30 dB, which no
# acoustic path gives. It is measured over 330 ms of far-end sound, and from 300 ms on.
_SAME_CORRELATION = 0.9995
_CORRELATION_SMOOTHING = 0.03
_MIN_PLAYING_FRAMES = 30


class InputMonitor(NamedTuple):
    odd_lanes: Array
    dead_samples: int
    scalars: Scalars


def make_input_monitor(settings: Settings) -> InputMonitor:
    return InputMonitor(
        constant(np.arange(LANES) % 2),
        _DEAD_MIC_S * settings.sample_rate,
        scalars(
            broken_frames=0,  # these two count down from the last time that the fault was seen
            clipping_frames=0,
            clipped_fraction=0.0,
            misread_fraction=0.0,
            mic_frames=0,  # with sound in them
            playing_frames=0,
            mic_power=0.0,  # these three are smoothed while the far end plays
            far_power=0.0,
            cross_power=0.0,
        ),
    )


@routine
def monitor_input(
    monitor: InputMonitor, mic: Conditioner, far: Conditioner, activity: FarActivity
) -> None:
    state, captured, played = monitor.scalars[0], mic.samples[0], far.samples[0]
    broken = mic.scalars[0].broken or far.scalars[0].broken
    state.broken_frames = _HOLD_FRAMES if broken else max(state.broken_frames - 1, 0)
    clipped = mic.scalars[0].clipped / captured.size
    state.clipped_fraction = _smoothed(state.clipped_fraction, clipped)
    clipping = clipped > 0 and state.clipped_fraction > _CLIPPED_FRACTION
    state.clipping_frames = _HOLD_FRAMES if clipping else max(state.clipping_frames - 1, 0)
    misread = _is_misread(captured, monitor.odd_lanes) or _is_misread(played, monitor.odd_lanes)
    # No int16 is ever broken, and what is left of a broken frame can look like anything.
    state.misread_fraction = _smoothed(state.misread_fraction, misread and not broken)

    mic_power = dot(captured, captured)
    state.mic_frames += mic_power > SILENT_POWER * captured.size
    if activity.scalars[0].playing:
        state.playing_frames += 1
        state.mic_power += _CORRELATION_SMOOTHING * (mic_power + 1e-30 - state.mic_power)
        state.far_power += _CORRELATION_SMOOTHING * (dot(played, played) + 1e-30 - state.far_power)
        state.cross_power += _CORRELATION_SMOOTHING * (
            dot(captured, played) + 1e-40 - state.cross_power
        )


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
    if max(high, low) > _UNEVEN_RATIO * min(high, low) + SILENT_POWER * samples.size:
        # A tone at a quarter of the rate is uneven too, but changes sign from pair to pair.
        return dot(samples[:-LANES], samples[2:]) > -0.5 * (high + low)
    return total(inside * odd) < _EXPONENT_SPREAD * samples.size / 2 < total(inside * (1.0 - odd))


def sample_faults(monitor: InputMonitor) -> list[Fault]:
    """Faults that affect only some samples, and so do not rule out other faults."""
    state = monitor.scalars[0]
    frames = {
        Fault.CLIPPING: state["clipping_frames"],
        Fault.BROKEN_SAMPLES: state["broken_frames"],
    }
    return [fault for fault, left in frames.items() if left]


def is_misread(monitor: InputMonitor) -> bool:
    return bool(monitor.scalars[0]["misread_fraction"] > _MISREAD_FRACTION)


def signal_fault(monitor: InputMonitor, mic: Conditioner, far: FarActivity) -> Fault | None:
    """A signal that is missing, or that is a copy of the other."""
    state = monitor.scalars[0]
    if mic.scalars[0]["zeros"] >= monitor.dead_samples:
        return Fault.SILENT_MIC
    if not far.scalars[0]["has_sounded"]:
        return Fault.SILENT_REFERENCE if state["mic_frames"] >= _MIC_ONLY_FRAMES else None
    if state["playing_frames"] < _MIN_PLAYING_FRAMES:
        return None
    same = (
        state["cross_power"] ** 2 > _SAME_CORRELATION**2 * state["mic_power"] * state["far_power"]
    )
    return Fault.SAME_SIGNAL if same else None
