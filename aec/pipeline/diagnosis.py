"""Gathers the monitors' findings, and leaves out those that a deeper fault explains."""

from aec.faults import Fault
from aec.pipeline.chain import Chain
from aec.settings import Settings
from aec.stages.detectors.input_monitor import is_misread, sample_faults, signal_fault
from aec.stages.detectors.order_monitor import order_fault
from aec.stages.detectors.path_monitor import path_faults

# With less error than this over mic power the canceller works, whatever comes first.
_WORKING_ERROR_RATIO = 0.05
# The order monitor gets this long to find an echo that is missing.
_ORDER_FRAMES = 120


def diagnose(chain: Chain, settings: Settings) -> tuple[Fault, ...]:
    if is_misread(chain.input_monitor):
        return (Fault.MISREAD_BYTES,)
    spoilt = sample_faults(chain.input_monitor)
    if fault := signal_fault(chain.input_monitor, chain.mic, chain.far_activity):
        return (fault, *spoilt)
    error_ratio = chain.block.scalars[0]["error_ratio"]
    if (fault := order_fault(chain.order_monitor)) and error_ratio > _WORKING_ERROR_RATIO:
        return (fault, *spoilt)
    if chain.echo_state.scalars[0]["absent"] > _ORDER_FRAMES:
        return (Fault.NO_ECHO, *spoilt)
    end_frames = int(chain.line.scalars[0]["delay"]) // settings.frame + settings.partitions
    return (*spoilt, *path_faults(chain.path_monitor, end_frames, error_ratio))
