"""The filters that can identify a path. Importing their names loads nothing heavy."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from aec.filters.adaptive import AdaptiveFilter

# Tried in turn, while the path still rings at its end.
DEFAULT_TAILS_MS = (500, 1000)
PLAIN = ("LMS", "NLMS", "GMCC", "LDM")
ALGORITHMS = ("TACLDM", *PLAIN, "GDTLS", "MTC", "MTGC", "GMBZTC", "TLMM")

# In robust error scales. Both put the score's peak near 4 scales.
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
