"""The paper's world: noisy system identification, the competing filters, and the theory."""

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
