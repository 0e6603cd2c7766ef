"""The paper's world: noisy system identification, the competing filters, and the theory."""

from typing import TYPE_CHECKING

from aec.lazy import lazy_names

if TYPE_CHECKING:
    from aec.filters.competitors import GDTLS, GMBZTC, GMCC, LDM, LMS, MTC, MTGC, NLMS, TLMM
    from aec.identification.estimate import EchoPath, identify
    from aec.lab import theory
    from aec.lab.comparison import LearningCurve, compare
    from aec.lab.noise import Noise
    from aec.lab.scenario import Scenario, Trial, decaying_path

__all__ = [
    "GDTLS",
    "GMBZTC",
    "GMCC",
    "LDM",
    "LMS",
    "MTC",
    "MTGC",
    "NLMS",
    "TLMM",
    "EchoPath",
    "LearningCurve",
    "Noise",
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
    **dict.fromkeys(("LearningCurve", "compare"), "aec.lab.comparison"),
    **dict.fromkeys(("Scenario", "Trial", "decaying_path"), "aec.lab.scenario"),
    "Noise": "aec.lab.noise",
    "theory": "aec.lab.theory",
}
__getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
