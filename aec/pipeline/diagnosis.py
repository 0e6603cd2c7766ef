"""Collects the monitors' faults, and leaves out those that are symptoms of another.

The kernel holds a set of faults as an integer, with one bit for each.
"""

from functools import cache
from typing import TYPE_CHECKING

from aec.faults import Fault
from aec.kernels.jit import routine
from aec.stages.detectors.input_monitor import (
    is_mic_silent,
    is_misread,
    is_reference_silent,
    is_same_signal,
)
from aec.stages.detectors.order_monitor import is_out_of_order, is_swapped
from aec.stages.detectors.path_monitor import has_strong_drift

if TYPE_CHECKING:
    from aec.pipeline.chain import Chain

# With an error ratio under this (-13 dB) the canceller works, so a wrong order is not reported.
_WORKING_ERROR_RATIO = 0.05
# A missing echo is reported after 1.2 s, so that the order monitor can find its cause first.
_ORDER_FRAMES = 120

_BITS = {fault: 1 << place for place, fault in enumerate(Fault)}
# Compiled code cannot read a dictionary.
_SILENT_REFERENCE = _BITS[Fault.SILENT_REFERENCE]
_SILENT_MIC = _BITS[Fault.SILENT_MIC]
_MISREAD_BYTES = _BITS[Fault.MISREAD_BYTES]
_SAME_SIGNAL = _BITS[Fault.SAME_SIGNAL]
_SWAPPED = _BITS[Fault.SWAPPED]
_LATE_REFERENCE = _BITS[Fault.LATE_REFERENCE]
_NO_ECHO = _BITS[Fault.NO_ECHO]
_CLIPPING = _BITS[Fault.CLIPPING]
_BROKEN_SAMPLES = _BITS[Fault.BROKEN_SAMPLES]
_STRONG_DRIFT = _BITS[Fault.STRONG_DRIFT]
_LONG_ECHO = _BITS[Fault.LONG_ECHO]
_CAPTURE_PAUSED = _BITS[Fault.CAPTURE_PAUSED]
_INTERNAL_ERROR = _BITS[Fault.INTERNAL_ERROR]


@routine
def diagnose(chain: "Chain") -> int:
    """The faults of this moment."""
    faults = _INTERNAL_ERROR * (chain.numeric_monitor.scalars[0].reported_frames_left > 0)
    if is_misread(chain.input_monitor):
        return faults | _MISREAD_BYTES
    # These affect only some samples, and so do not rule out other faults.
    samples = chain.input_monitor.scalars[0]
    faults |= _CLIPPING * (samples.clipping_frames > 0)
    faults |= _BROKEN_SAMPLES * (samples.broken_frames > 0)
    faults |= _CAPTURE_PAUSED * (samples.paused_frames > 0)
    return faults | _signal_faults(chain)


@routine
def _signal_faults(chain: "Chain") -> int:
    """Each test means something only if those before it have found nothing."""
    if is_mic_silent(chain.input_monitor, chain.mic):
        return _SILENT_MIC
    if is_reference_silent(chain.input_monitor, chain.far_activity):
        return _SILENT_REFERENCE
    if is_same_signal(chain.input_monitor):
        return _SAME_SIGNAL
    working = chain.block.scalars[0].error_ratio <= _WORKING_ERROR_RATIO
    if is_out_of_order(chain.order_monitor) and not working:
        return _SWAPPED if is_swapped(chain.order_monitor) else _LATE_REFERENCE
    if chain.echo_state.scalars[0].absent_frames > _ORDER_FRAMES:
        return _NO_ECHO
    long_echo = chain.path_monitor.scalars[0].long_echo > 0
    return _STRONG_DRIFT * has_strong_drift(chain.path_monitor) | _LONG_ECHO * long_echo


@cache
def warnings_of(faults: int) -> tuple[str, ...]:
    return tuple(fault.text for fault, bit in _BITS.items() if faults & bit)
