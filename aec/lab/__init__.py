"""System identification: scenarios, adaptive filters, their comparison, and TACLDM's theory."""

from typing import TYPE_CHECKING

from aec.lazy import lazy_names

if TYPE_CHECKING:
    from aec.filters.affine_projection import APA
    from aec.filters.competitors import GDTLS, GMBZTC, GMCC, LDM, LMS, MTC, MTGC, NLMS, TLMM
    from aec.filters.custom import SampleFilter
    from aec.filters.rls import RLS
    from aec.identification.estimate import EchoPath, identify
    from aec.lab import theory
    from aec.lab.comparison import Comparison, LearningCurve, compare
    from aec.lab.noise import Noise
    from aec.lab.recording import Recording
    from aec.lab.scenario import Scenario, Trial, decaying_path

__all__ = [
    "APA",
    "GDTLS",
    "GMBZTC",
    "GMCC",
    "LDM",
    "LMS",
    "MTC",
    "MTGC",
    "NLMS",
    "RLS",
    "TLMM",
    "Comparison",
    "EchoPath",
    "LearningCurve",
    "Noise",
    "Recording",
    "SampleFilter",
    "Scenario",
    "Trial",
    "compare",
    "decaying_path",
    "identify",
    "theory",
]

_COMPETITORS = ("GDTLS", "GMBZTC", "GMCC", "LDM", "LMS", "MTC", "MTGC", "NLMS", "TLMM")
_HOMES = {
    **dict.fromkeys(_COMPETITORS, "aec.filters.competitors"),
    **dict.fromkeys(("EchoPath", "identify"), "aec.identification.estimate"),
    **dict.fromkeys(("Comparison", "LearningCurve", "compare"), "aec.lab.comparison"),
    **dict.fromkeys(("Scenario", "Trial", "decaying_path"), "aec.lab.scenario"),
    "APA": "aec.filters.affine_projection",
    "RLS": "aec.filters.rls",
    "Recording": "aec.lab.recording",
    "SampleFilter": "aec.filters.custom",
    "Noise": "aec.lab.noise",
    "theory": "aec.lab.theory",
}
__getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
