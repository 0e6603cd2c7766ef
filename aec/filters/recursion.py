"""The per-sample recursion that the paper's filter and all its competitors share.

    plain:  w ← w + μ φ(e) x
    total:  w ← w + μ φ(t) (x + t w/n)/n,   n² = ε + ‖w‖²,   t = e/n

Both are w ← growth·w + gain·x. Doing that at each sample would spend the time on loading and
storing weights, so w is kept as factor·(v + Σ held·x), with the updates of a group of four
samples held back. One pass over v applies a group and filters the next. What the held updates add
to an output, and to ‖w‖², follows from sliding products of the input. Only rounding differs.
"""

import math
from typing import NamedTuple

import numpy as np

from aec.filters.competitor_scores import (
    GATE_STATE_SIZE,
    correntropy_score,
    logistic_score,
    passes_gate,
)
from aec.filters.score import tacldm_score
from aec.kernels.on_demand import fast_kernel

ARCTANGENT, LINEAR, NORMALISED, LOGISTIC, CORRENTROPY, GATED = range(6)
GROUP = 4  # samples whose updates are applied in one pass over the weights
Four = tuple[float, float, float, float]
_NONE = (0.0, 0.0, 0.0, 0.0)
_NLMS_REGULARISER = 1e-6  # only prevents a division by zero
_CACHE_LINE_BYTES = 64
# The carried sums are recomputed before their rounding errors matter: at this interval, and when
# samples leave the delay line with this many times the energy of those that stay.
_REFRESH_SAMPLES = 32 * GROUP
_REFRESH_RATIO = 1000.0


class Rule(NamedTuple):
    """The score function and the parameters, which are all that the algorithms differ in."""

    score: int
    mu: float
    epsilon: float = 0.0  # 0 selects the plain form
    width: float = 1.0  # γ or σ
    alpha: float = 2.0
    floor: float = 0.0  # the Blake-Zisserman γ


class State(NamedTuple):
    """A filter's state between two samples."""

    v: np.ndarray  # oldest tap first
    held: np.ndarray  # the gains of the last four samples, oldest first; 0 once applied
    products: np.ndarray  # [k]: the delay line times itself k samples ago
    carried: np.ndarray  # factor, ‖w‖², and samples since the last refresh
    gate: np.ndarray  # TLMM's; see `passes_gate`

    @classmethod
    def zero(cls, taps: int) -> "State":
        # Vector stores that straddle cache lines cost twice as much.
        padded = np.zeros(taps + _CACHE_LINE_BYTES // 8)
        v = padded[-padded.ctypes.data % _CACHE_LINE_BYTES // 8 :][:taps]
        carried = np.array([1.0, 0.0, 0.0])
        return cls(v, np.zeros(GROUP), np.zeros(GROUP), carried, np.zeros(GATE_STATE_SIZE))


class Probe(NamedTuple):
    """Measures a learning curve: ‖w - path‖² after k·stride updates is added to total[k]."""

    paths: np.ndarray  # a row each, oldest tap first
    path_index: np.ndarray  # the row that is in force at each k
    stride: int
    total: np.ndarray


NO_PROBE = Probe(np.zeros((0, 0)), np.zeros(0, np.int64), 0, np.zeros(0))


@fast_kernel
def adapt(
    rule: Rule, state: State, x: np.ndarray, d: np.ndarray, errors: np.ndarray, probe: Probe
) -> None:
    """Adapt over `d`. `x` has taps + GROUP samples before those of `d`, and GROUP zeros after."""
    v, taps, is_total, point = state.v, len(state.v), rule.epsilon > 0.0, 0
    # Tuples stay in registers.
    held, products, outputs = _four(state.held), _four(state.products), _NONE
    factor, norm_squared, age = state.carried[0], state.carried[1], int(state.carried[2])
    for n in range(len(d)):
        recent = x[n + 1 :]  # recent[GROUP : GROUP + taps] is the delay line
        place = age % GROUP
        if age == 0:
            _apply_and_filter(v, held, recent, recent)
            for k in range(taps):
                v[k] *= factor
            held, factor, norm_squared = _NONE, 1.0, dot(v, v)
        if place == 0 or n == 0:  # a call may start inside a group, whose inputs are new
            gains, held = (_NONE, held) if place else (held, _NONE)
            outputs = _apply_and_filter(v, gains, recent, recent[GROUP - place :])
            for _ in range(place):
                outputs = _shifted(outputs, 0.0)
        products, is_inexact = _slid(products, recent, taps)
        if is_inexact or age == 0:
            products = _products(recent, taps)
        age = (age + 1) % _REFRESH_SAMPLES
        if point < len(probe.total) and n == point * probe.stride:
            path = probe.paths[probe.path_index[point]]
            probe.total[point] += _deviation(v, factor, held, recent, path)
            point += 1

        y = outputs[0] + held[1] * products[3] + held[2] * products[2] + held[3] * products[1]
        y *= factor
        errors[n] = error = d[n] - y
        scale = 1.0 / math.sqrt(rule.epsilon + abs(norm_squared)) if is_total else 1.0
        z = error * scale

        if rule.score == ARCTANGENT:
            score = tacldm_score(z, rule.width)
        elif rule.score == LOGISTIC:
            score = logistic_score(z, rule.width)
        elif rule.score == CORRENTROPY:
            score = correntropy_score(z, rule.width, rule.alpha, rule.floor)
        elif rule.score == GATED:
            score = z if passes_gate(error, state.gate) else 0.0
        elif rule.score == NORMALISED:
            score = z / (_NLMS_REGULARISER + products[0])
        else:
            score = z

        gain = rule.mu * scale * score
        if is_total and score != 0.0:  # a rejected outlier may have overflowed, and 0·∞ is not 0
            growth = 1.0 + gain * z * scale
            norm_squared = growth * (growth * norm_squared + 2.0 * gain * y)
            norm_squared += gain * gain * products[0]
            factor *= growth
            gain /= factor
        held, outputs = _shifted(held, gain), _shifted(outputs, 0.0)
    for k in range(GROUP):
        state.held[k], state.products[k] = held[k], products[k]
    state.carried[0], state.carried[1], state.carried[2] = factor, norm_squared, age


@fast_kernel
def adapt_runs(
    rule: Rule, state: State, x: np.ndarray, d: np.ndarray, errors: np.ndarray, probe: Probe
) -> None:
    """`adapt` from zero weights over each row of `x`, `d` and `errors`."""
    for run in range(len(d)):
        state.v[:] = 0.0
        state.gate[:] = 0.0
        take_v_as_weights(state)
        adapt(rule, state, x[run], d[run], errors[run], probe)


@fast_kernel
def take_v_as_weights(state: State) -> None:
    """Drop the factor and the held updates, and have the sums recomputed."""
    state.held[:] = 0.0
    state.carried[0], state.carried[2] = 1.0, 0.0


def weights_of(state: State, history: np.ndarray) -> np.ndarray:
    """w, oldest tap first, given the last taps + GROUP inputs."""
    v, recent = state.v.copy(), history[1:]
    _apply_and_filter(v, _four(state.held), recent, recent)
    return state.carried[0] * v


@fast_kernel
def _apply_and_filter(v: np.ndarray, gains: Four, past: np.ndarray, x: np.ndarray) -> Four:
    """Add four successive delay lines from `past` to v; return v times four from `x`."""
    g0, g1, g2, g3 = gains
    y0 = y1 = y2 = y3 = 0.0
    for k in range(len(v)):
        weight = v[k] + g0 * past[k] + g1 * past[k + 1] + g2 * past[k + 2] + g3 * past[k + 3]
        v[k] = weight
        y0 += weight * x[k]
        y1 += weight * x[k + 1]
        y2 += weight * x[k + 2]
        y3 += weight * x[k + 3]
    return y0, y1, y2, y3


@fast_kernel
def _slid(products: Four, recent: np.ndarray, taps: int) -> tuple[Four, bool]:
    """The sliding products one sample later, and whether cancellation made them inexact."""
    new, old = _four(recent[taps:]), _four(recent)
    slid = (
        products[0] + new[3] * new[3] - old[3] * old[3],
        products[1] + new[3] * new[2] - old[3] * old[2],
        products[2] + new[3] * new[1] - old[3] * old[1],
        products[3] + new[3] * new[0] - old[3] * old[0],
    )
    leaving = old[0] ** 2 + old[1] ** 2 + old[2] ** 2 + old[3] ** 2
    return slid, not leaving <= _REFRESH_RATIO * slid[0]


@fast_kernel
def _products(recent: np.ndarray, taps: int) -> Four:
    line = recent[GROUP : GROUP + taps]
    return dot(line, line), dot(line, recent[3:]), dot(line, recent[2:]), dot(line, recent[1:])


@fast_kernel
def _deviation(v: np.ndarray, factor: float, held: Four, x: np.ndarray, path: np.ndarray) -> float:
    _, g1, g2, g3 = held  # a full group has been applied
    total = 0.0
    for k in range(len(v)):
        total += (factor * (v[k] + g1 * x[k + 1] + g2 * x[k + 2] + g3 * x[k + 3]) - path[k]) ** 2
    return total


@fast_kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@fast_kernel
def _four(values: np.ndarray) -> Four:
    return values[0], values[1], values[2], values[3]


@fast_kernel
def _shifted(values: Four, newest: float) -> Four:
    return values[1], values[2], values[3], newest
