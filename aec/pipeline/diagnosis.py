"""Collects the monitors' faults, and leaves out those that are symptoms of another."""

from aec.faults import Fault
from aec.pipeline.chain import Chain
from aec.settings import Settings
from aec.stages.detectors.input_monitor import is_misread, sample_faults, signal_fault
from aec.stages.detectors.order_monitor import order_fault
from aec.stages.detectors.path_monitor import path_faults

# With an error ratio under this (-13 dB) the canceller works, so a wrong order is not reported.
_WORKING_ERROR_RATIO = 0.05
# A missing echo is reported after 1.2 s, so that the order monitor can find its cause first.
_ORDER_FRAMES = 120


def diagnose(chain: Chain, settings: Settings) -> tuple[Fault, ...]:
    if is_misread(chain.input_monitor):
        return (Fault.MISREAD_BYTES,)
    of_samples = sample_faults(chain.input_monitor)
    if fault := signal_fault(chain.input_monitor, chain.mic, chain.far_activity):
        return (fault, *of_samples)
    error_ratio = chain.block.scalars[0]["error_ratio"]
    if (fault := order_fault(chain.order_monitor)) and error_ratio > _WORKING_ERROR_RATIO:
        return (fault, *of_samples)
    if chain.echo_state.scalars[0]["absent_frames"] > _ORDER_FRAMES:
        return (Fault.NO_ECHO, *of_samples)
    end_frames = int(chain.line.scalars[0]["delay"]) // settings.frame + settings.partitions
    return (*of_samples, *path_faults(chain.path_monitor, end_frames, error_ratio))
