"""The score functions of the paper's competitors. Constant factors are left to the step size."""

import math

import numpy as np

from aec.kernels.on_demand import exact_kernel

# TLMM's gate: 99 % of Gaussian errors pass, judged by a smoothed median of the latest squares.
_GATE_DEVIATIONS = 2.576
_GATE_WINDOW = 14  # samples
_GATE_SMOOTHING = 0.99  # the weight of the previous estimate
# The usual factor from a median to a scale, with its correction for a short window.
_GATE_MEDIAN_FACTOR = 1.483 * (1 + 5 / (_GATE_WINDOW - 1))
# The gate's state: samples seen, the variance, the squares in time order, the squares sorted.
GATE_STATE_SIZE = 2 + 2 * _GATE_WINDOW


@exact_kernel
def logistic_score(z: float, gamma: float) -> float:
    """LDM: tanh(z/2γ) sech²(z/2γ) / 4γ²."""
    q = math.exp(-abs(z) / gamma)
    return math.copysign(1.0 - q, z) * q / ((1.0 + q) ** 3 * gamma * gamma)


@exact_kernel
def correntropy_score(z: float, sigma: float, alpha: float, floor: float) -> float:
    """sign(z) |z|^(α-1) k, with k = exp(-|z/√2σ|^α). A floor gives the Blake-Zisserman form."""
    width = math.sqrt(2.0) * sigma
    if alpha == 2.0:  # the usual case, and pow() is slow
        k, slope = math.exp(-((z / width) ** 2)), z
    elif z == 0.0:
        return 0.0
    else:
        power = abs(z) ** alpha
        k, slope = math.exp(-power / width**alpha), power / z
    if k == 0.0:  # the slope may have overflowed
        return 0.0
    return slope * k / (k + floor) if floor > 0.0 else slope * k


@exact_kernel
def passes_gate(error: float, state: np.ndarray) -> bool:
    """TLMM: whether `error` is under the outlier threshold. False until the window is full."""
    seen = int(state[0]) + 1
    state[0] = seen
    square = min(error * error, 1e300)
    slot = 2 + seen % _GATE_WINDOW
    ordered = 2 + _GATE_WINDOW
    _replace_in_order(state, ordered, state[slot], square)
    state[slot] = square
    if seen < _GATE_WINDOW:
        return False
    middle = ordered + _GATE_WINDOW // 2
    variance = _GATE_MEDIAN_FACTOR * 0.5 * (state[middle - 1] + state[middle])
    if seen > _GATE_WINDOW:
        variance = _GATE_SMOOTHING * state[1] + (1.0 - _GATE_SMOOTHING) * variance
    state[1] = variance
    return bool(square < _GATE_DEVIATIONS**2 * variance)


@exact_kernel
def _replace_in_order(values: np.ndarray, start: int, old: float, new: float) -> None:
    """Swap `old` for `new` in the sorted `values[start:]`, keeping them sorted."""
    last = len(values) - 1
    at = start
    while at < last and values[at] < old:
        at += 1
    while at > start and values[at - 1] > new:
        values[at] = values[at - 1]
        at -= 1
    while at < last and values[at + 1] < new:
        values[at] = values[at + 1]
        at += 1
    values[at] = new
