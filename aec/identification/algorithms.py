"""The filters that can identify a path. Importing their names loads nothing heavy."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from aec.filters.adaptive import AdaptiveFilter

# The second is tried if the path still rings at the end of the first.
DEFAULT_TAILS_MS = (1000, 2000)
BATCH = "batch"
PLAIN = ("LMS", "NLMS", "GMCC", "LDM")  # these have no total-least-squares term
ALGORITHMS = (BATCH, "TACLDM", *PLAIN, "GDTLS", "MTC", "MTGC", "GMBZTC", "TLMM")

# Takes the number of taps, and gives a filter with `update(x, d)` and `weights`.
FilterFactory = Callable[[int], Any]

# In standard deviations of the error. Both put the score's peak near 4 of them.
_GAMMA = 3.0
_SIGMA = 4.0


class Tuned(NamedTuple):
    """A filter for errors of scale 1, and the slope of its score at 0."""

    filter: "AdaptiveFilter"
    slope: float


def tuned(name: str, taps: int, epsilon: float) -> Tuned:
    """A new filter. The plain ones have no use for `epsilon`."""
    from aec.filters import competitors
    from aec.filters.paper import TACLDM
    from aec.filters.score import tacldm_slope

    if name == "TACLDM":
        return Tuned(TACLDM(taps, gamma=_GAMMA, epsilon=epsilon), tacldm_slope(_GAMMA))
    if name == "LDM":
        return Tuned(competitors.LDM(taps, gamma=_GAMMA), 1 / (8 * _GAMMA**3))
    options = {} if name in PLAIN else {"epsilon": epsilon}
    if name in ("GMCC", "MTC", "MTGC", "GMBZTC"):
        options["sigma"] = _SIGMA
    return Tuned(getattr(competitors, name)(taps, **options), 0.5 if name == "GMBZTC" else 1.0)
