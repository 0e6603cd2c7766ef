"""All ten filters on one scenario, with the parameters that the paper gives each figure."""

import warnings
from dataclasses import dataclass
from typing import Any

from aec.filters import competitors
from aec.filters.adaptive import AdaptiveFilter
from aec.filters.paper import TACLDM
from aec.lab.comparison import LearningCurve, UnmatchedStepWarning, compare
from aec.lab.experiments.runner import Job, describe
from aec.lab.scenario import Scenario


@dataclass(frozen=True)
class Setup:
    """`gamma` is TACLDM's and LDM's; `alpha` and `sigma` shape the correntropy kernels."""

    scenario: Scenario
    gamma: float
    alpha: float = 2.0
    gmbztc_gamma: float = 1.0
    sigma: float = 1.0
    match: tuple[float, int] = (-5.0, 200)

    def run(self, job: Job, parts: int = 1) -> dict[str, LearningCurve]:
        """The curves at matched steps. A filter with no such step has none."""
        with warnings.catch_warnings(action="ignore", category=UnmatchedStepWarning):
            curves = compare(self.scenario, self._filters(), match=self.match, **job.options(parts))
        if not curves:
            raise ValueError(
                f"no filter reaches {self.match[0]:g} dB in {self.match[1]} samples; "
                "use longer speech or a shorter path"
            )
        return curves

    def results(self, curves: dict[str, LearningCurve]) -> list[dict[str, Any]]:
        """A row per filter, with None where no step matches."""
        return [
            {
                "filter": name,
                "mu": curves[name].mu if name in curves else None,
                "final_nmsd_db": curves[name].final_db if name in curves else None,
                "reconstruction": name in competitors.RECONSTRUCTIONS,
            }
            for name in (type(one).__name__ for one in self._filters())
        ]

    def settings(self) -> dict[str, Any]:
        """All but the steps, which are among the results."""
        match = {"nmsd_db": self.match[0], "updates": self.match[1]}

        return vars(self) | {"match": match, "scenario": describe(self.scenario)}

    def _filters(self) -> list[AdaptiveFilter]:
        taps, epsilon = self.scenario.taps, self.scenario.epsilon
        kernel = {"sigma": self.sigma, "alpha": self.alpha}
        return [
            competitors.LMS(taps),
            competitors.NLMS(taps),
            competitors.GMCC(taps, **kernel),
            competitors.LDM(taps, gamma=self.gamma),
            competitors.GDTLS(taps, epsilon=epsilon),
            competitors.MTC(taps, sigma=self.sigma, epsilon=epsilon),
            competitors.MTGC(taps, epsilon=epsilon, **kernel),
            competitors.GMBZTC(taps, gamma=self.gmbztc_gamma, epsilon=epsilon, **kernel),
            competitors.TLMM(taps, epsilon=epsilon),
            TACLDM(taps, gamma=self.gamma, epsilon=epsilon),
        ]


def columns(curves: dict[str, LearningCurve], prefix: str = "") -> dict[str, Any]:
    """The curves as the columns of a table."""
    levels = {f"{prefix}{name}_nmsd_db": curve.nmsd_db for name, curve in curves.items()}
    return {"samples": next(iter(curves.values())).updates} | levels
