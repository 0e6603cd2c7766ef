"""A real-time acoustic echo canceller: a frequency-domain Kalman filter and a small network.

The filter ignores clicks through the score function of TACLDM, the robust adaptive filter of Zhao,
Peng and Cao. `aec.TACLDM` is that filter itself, exactly as their paper defines it.
"""

from typing import TYPE_CHECKING

from aec.lazy import lazy_names

if TYPE_CHECKING:
    from aec.canceller import EchoCanceller
    from aec.faults import Fault
    from aec.filters.paper import TACLDM
    from aec.io.duplex import Duplex
    from aec.offline import cancel
    from aec.recordings.cancel_job import cancel_file
    from aec.recordings.file_summary import Summary
    from aec.stats import Stats

__version__ = "0.1.0"
__all__ = [
    "TACLDM",
    "Duplex",
    "EchoCanceller",
    "Fault",
    "Stats",
    "Summary",
    "cancel",
    "cancel_file",
]

_HOMES = {
    "Duplex": "aec.io.duplex",
    "EchoCanceller": "aec.canceller",
    "Fault": "aec.faults",
    "Stats": "aec.stats",
    "Summary": "aec.recordings.file_summary",
    "TACLDM": "aec.filters.paper",
    "cancel": "aec.offline",
    "cancel_file": "aec.recordings.cancel_job",
    "lab": "aec.lab",
}
__getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return [*_HOMES, "__version__"]
