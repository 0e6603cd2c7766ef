"""Notices faults of the samples themselves: broken, clipped, misread, silent or the same twice."""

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

# A fault that has stopped is still named for this long, so that a display shows it.
_HOLD_FRAMES = 500
# Shares of samples or of frames are smoothed over about a second.
_SHARE_RATE = 0.01
_CLIPPED_SHARE = 2e-3
_MISREAD_SHARE = 0.4
# Bytes of 32-bit samples, read as int16, alternate between a low and a high half. Those of int32
# differ in power by more than this. Those of float32 have an exponent, which lies in this range.
_UNEVEN_RATIO = 4.0
_EXPONENT_MIDDLE, _EXPONENT_SPREAD = 0.5, 0.14
# Longer than a noise gate stays shut in a conversation.
_DEAD_MIC_S = 4
# The mic has had this much sound before a far end without any is named.
_LONELY_FRAMES = 150
_SAME_CORRELATION = 0.9995
_LIKENESS_RATE = 0.03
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
            clipped_share=0.0,
            misread_share=0.0,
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
    state, heard, played = monitor.scalars[0], mic.samples[0], far.samples[0]
    broken = mic.scalars[0].broken or far.scalars[0].broken
    state.broken_frames = _HOLD_FRAMES if broken else max(state.broken_frames - 1, 0)
    clipped = mic.scalars[0].clipped / heard.size
    state.clipped_share = _smoothed(state.clipped_share, clipped)
    clipping = clipped > 0 and state.clipped_share > _CLIPPED_SHARE
    state.clipping_frames = _HOLD_FRAMES if clipping else max(state.clipping_frames - 1, 0)
    misread = _is_misread(heard, monitor.odd_lanes) or _is_misread(played, monitor.odd_lanes)
    # No int16 is ever broken, and what is left of a broken frame can look like anything.
    state.misread_share = _smoothed(state.misread_share, misread and not broken)

    mic_power = dot(heard, heard)
    state.mic_frames += mic_power > SILENT_POWER * heard.size
    if activity.scalars[0].playing:
        state.playing_frames += 1
        state.mic_power += _LIKENESS_RATE * (mic_power + 1e-30 - state.mic_power)
        state.far_power += _LIKENESS_RATE * (dot(played, played) + 1e-30 - state.far_power)
        state.cross_power += _LIKENESS_RATE * (dot(heard, played) + 1e-40 - state.cross_power)


@routine
def _smoothed(share: float, value: float) -> float:
    return share + _SHARE_RATE * (value + 1e-30 - share)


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
    """Faults that spoil some samples, and leave the rest of the diagnosis standing."""
    state = monitor.scalars[0]
    frames = {
        Fault.CLIPPING: state["clipping_frames"],
        Fault.BROKEN_SAMPLES: state["broken_frames"],
    }
    return [fault for fault, left in frames.items() if left]


def is_misread(monitor: InputMonitor) -> bool:
    return bool(monitor.scalars[0]["misread_share"] > _MISREAD_SHARE)


def signal_fault(monitor: InputMonitor, mic: Conditioner, far: FarActivity) -> Fault | None:
    """A signal that is missing, or that is the other one."""
    state = monitor.scalars[0]
    if mic.scalars[0]["zeros"] >= monitor.dead_samples:
        return Fault.SILENT_MIC
    if not far.scalars[0]["has_sounded"]:
        return Fault.SILENT_REFERENCE if state["mic_frames"] >= _LONELY_FRAMES else None
    if state["playing_frames"] < _MIN_PLAYING_FRAMES:
        return None
    same = (
        state["cross_power"] ** 2 > _SAME_CORRELATION**2 * state["mic_power"] * state["far_power"]
    )
    return Fault.SAME_SIGNAL if same else None
