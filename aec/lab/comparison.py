"""Compare adaptive filters on a scenario."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aec.checks import whole
from aec.lab.matching import matched_steps, with_step
from aec.lab.monte_carlo import Filter, mean_nmsd
from aec.lab.scenario import Scenario

_MOST_POINTS = 3000
_FINAL_SHARE = 1 / 6  # the last 500 of the paper's 3000 samples


class UnmatchedStepWarning(UserWarning):
    """No step size gives a filter the requested initial convergence."""


@dataclass(frozen=True, eq=False)
class LearningCurve:
    """One filter's NMSD, averaged over the runs before the logarithm, after `updates` samples."""

    mu: float
    updates: np.ndarray
    nmsd_db: np.ndarray

    @property
    def final_db(self) -> float:
        """The mean NMSD over the last sixth of the run."""
        return mean_db(self.nmsd_db[-math.ceil(len(self.nmsd_db) * _FINAL_SHARE) :])

    def updates_to(self, nmsd_db: float, *, after: int = 0) -> int | None:
        """How many updates it takes, from update `after`, to reach a level; None for never."""
        reached = self.updates[(self.updates >= after) & (self.nmsd_db <= nmsd_db)]
        return int(reached[0]) - after if len(reached) else None


def compare(
    scenario: Scenario,
    filters: Sequence[Filter] | Mapping[str, Filter],
    *,
    runs: int = 1000,
    seed: int = 0,
    match: tuple[float, int] | None = (-5.0, 200),
    progress: Callable[[float], None] | None = None,
) -> dict[str, LearningCurve]:
    """Run copies of new `filters` on the same seeded runs, and return their curves by name.

    With `match=(level_db, updates)`, each filter's step is replaced by the smallest that reaches
    that NMSD after that many updates, with impulses off. A filter that cannot is left out, with a
    warning. With `match=None` the filters keep their own steps. Any object with `update`,
    `weights` and `mu` can take part. `progress` is given each fraction of the work as it is done.
    """
    whole("runs", runs)
    whole("seed", seed, least=0)
    named = _by_name(filters, scenario.taps)
    if match is not None:
        named = _matched(scenario, named, match, runs, seed)
    stride = math.ceil(scenario.samples / _MOST_POINTS)
    ratios = mean_nmsd(scenario, list(named.values()), runs, seed, stride, progress)
    updates = np.arange(0, scenario.samples, stride)
    with np.errstate(divide="ignore"):
        return {
            name: LearningCurve(named[name].mu, updates, 10 * np.log10(ratio))
            for name, ratio in zip(named, ratios, strict=True)
        }


def mean_db(levels_db: np.ndarray) -> float:
    """The level of the mean power."""
    with np.errstate(divide="ignore", over="ignore"):
        return float(10 * np.log10(np.mean(10 ** (levels_db / 10))))


def _by_name(filters: Sequence[Filter] | Mapping[str, Filter], taps: int) -> dict[str, Filter]:
    if not isinstance(filters, Mapping | Sequence):
        raise TypeError(f"filters must be a list or a dict, not {type(filters).__name__}")
    named = {type(f).__name__: f for f in filters} if isinstance(filters, Sequence) else filters
    if len(named) != len(filters):
        raise ValueError("filters holds two of one class; pass a dict that names each")
    for name, one in named.items():
        if isinstance(one, type) or not all(hasattr(one, a) for a in ("update", "weights", "mu")):
            raise TypeError(f"filters must be objects with update, weights and mu, not {one!r}")
        if len(one.weights) != taps:
            raise ValueError(f"{name} must have the path's {taps} taps, not {len(one.weights)}")
        if np.any(one.weights):
            raise ValueError(f"{name} must be a new filter, with zero weights")
    return dict(named)


def _matched(
    scenario: Scenario, named: dict[str, Filter], match: tuple[float, int], runs: int, seed: int
) -> dict[str, Filter]:
    if not (isinstance(match, Sequence) and len(match) == 2 and match[0] < 0):
        raise ValueError(f"match must be None or (an NMSD below 0 dB, updates), not {match!r}")
    level_db, updates = match[0], whole("the updates in match", match[1])
    steps = matched_steps(scenario, list(named.values()), level_db, updates, runs, seed)
    matched = {}
    for name, mu in zip(named, steps, strict=True):
        if mu is None:
            message = (
                f"{name} is left out: no step reaches {level_db:g} dB in {updates} updates; "
                "allow more updates in match"
            )
            warnings.warn(message, UnmatchedStepWarning, stacklevel=3)
        else:
            matched[name] = with_step(named[name], mu)
    return matched
