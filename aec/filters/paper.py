"""TACLDM as the paper defines it."""

from aec.checks import positive
from aec.filters.adaptive import AdaptiveFilter
from aec.filters.recursion import ARCTANGENT, Rule


class TACLDM(AdaptiveFilter):
    """Table I of Zhao, Peng and Cao, in a form that cannot overflow.

    `mu` is the step size, `gamma` the size of error beyond which a sample counts as an outlier,
    and `epsilon` the variance of the output noise over that of the input noise. `mu` and `gamma`
    depend on the signal level: `aec.lab.theory.safe_step` suggests a step, and for audio
    `aec.EchoCanceller` needs neither.
    """

    def __init__(
        self, taps: int, *, mu: float = 0.1, gamma: float = 1.4, epsilon: float = 1.0
    ) -> None:
        epsilon, gamma = positive("epsilon", epsilon), positive("gamma", gamma)
        super().__init__(taps, Rule(ARCTANGENT, mu, epsilon, gamma))
