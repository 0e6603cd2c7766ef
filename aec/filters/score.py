"""The TACLDM score function, shared by the paper's filter and both engines."""

import math

from aec.kernels.jit import exact_routine


@exact_routine
def tacldm_score(t: float, gamma: float) -> float:
    """f(t): linear near 0, largest near 1.4 gamma, then falling to 0, so outliers are ignored.

    This is equation (8) written with exp(-|t|/gamma), which cannot overflow.
    """
    eta = abs(t) / gamma
    q = math.exp(-eta)
    tanh = math.copysign(-math.expm1(-eta), t) / (1.0 + q)
    sech_squared = 4.0 * q / (1.0 + q) ** 2  # 1 - tanh² would cancel
    return 4.0 * tanh * sech_squared / (16.0 * gamma * gamma + sech_squared * sech_squared)


def tacldm_slope(gamma: float) -> float:
    """f'(0), the factor by which the score scales a small error."""
    return 2.0 / (gamma * (16.0 * gamma * gamma + 1.0))
