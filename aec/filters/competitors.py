"""The algorithms that the paper compares TACLDM with, behind the same interface.

The "total" ones allow for input noise through `epsilon`, as TACLDM does. The four marked as
reconstructions were inferred from the paper's description; their own papers were not available.
"""

from aec.checks import positive
from aec.filters.adaptive import AdaptiveFilter
from aec.filters.recursion import CORRENTROPY, GATED, LINEAR, LOGISTIC, NORMALISED, Rule

RECONSTRUCTIONS = ("LDM", "MTGC", "GMBZTC", "TLMM")


class LMS(AdaptiveFilter):
    """Least mean squares."""

    def __init__(self, taps: int, *, mu: float = 0.003) -> None:
        super().__init__(taps, Rule(LINEAR, mu))


class NLMS(AdaptiveFilter):
    """Least mean squares, with the step divided by the input's energy."""

    def __init__(self, taps: int, *, mu: float = 0.03) -> None:
        super().__init__(taps, Rule(NORMALISED, mu))


class GMCC(AdaptiveFilter):
    """Generalised maximum correntropy, with a kernel of width `sigma` and shape `alpha`."""

    def __init__(
        self, taps: int, *, mu: float = 0.007, sigma: float = 1.0, alpha: float = 2.0
    ) -> None:
        super().__init__(taps, _correntropy(mu, sigma, alpha))


class LDM(AdaptiveFilter):
    """Logistic distance metric: TACLDM without the arctangent or epsilon. A reconstruction."""

    def __init__(self, taps: int, *, mu: float = 0.09, gamma: float = 1.4) -> None:
        super().__init__(taps, Rule(LOGISTIC, mu, width=positive("gamma", gamma)))


class GDTLS(AdaptiveFilter):
    """Gradient-descent total least squares."""

    def __init__(self, taps: int, *, mu: float = 0.003, epsilon: float = 1.0) -> None:
        super().__init__(taps, _total(Rule(LINEAR, mu), epsilon))


class MTC(AdaptiveFilter):
    """Maximum total correntropy, with a Gaussian kernel of width `sigma`."""

    def __init__(
        self, taps: int, *, mu: float = 0.006, sigma: float = 1.0, epsilon: float = 1.0
    ) -> None:
        super().__init__(taps, _total(_correntropy(mu, sigma, 2.0), epsilon))


class MTGC(AdaptiveFilter):
    """Maximum total generalised correntropy; MTC when `alpha` is 2. A reconstruction."""

    def __init__(
        self,
        taps: int,
        *,
        mu: float = 0.006,
        sigma: float = 1.0,
        alpha: float = 2.0,
        epsilon: float = 1.0,
    ) -> None:
        super().__init__(taps, _total(_correntropy(mu, sigma, alpha), epsilon))


class GMBZTC(AdaptiveFilter):
    """MTGC under the Blake-Zisserman loss -log(kernel + `gamma`). A reconstruction."""

    def __init__(
        self,
        taps: int,
        *,
        mu: float = 0.009,
        sigma: float = 1.0,
        alpha: float = 2.0,
        gamma: float = 1.0,
        epsilon: float = 1.0,
    ) -> None:
        rule = _correntropy(mu, sigma, alpha)._replace(floor=positive("gamma", gamma))
        super().__init__(taps, _total(rule, epsilon))


class TLMM(AdaptiveFilter):
    """Total least mean M-estimate: GDTLS that skips unusually large errors. A reconstruction."""

    def __init__(self, taps: int, *, mu: float = 0.003, epsilon: float = 1.0) -> None:
        super().__init__(taps, _total(Rule(GATED, mu), epsilon))


def _correntropy(mu: float, sigma: float, alpha: float) -> Rule:
    return Rule(CORRENTROPY, mu, width=positive("sigma", sigma), alpha=positive("alpha", alpha))


def _total(rule: Rule, epsilon: float) -> Rule:
    return rule._replace(epsilon=positive("epsilon", epsilon))
