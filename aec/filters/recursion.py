"""The per-sample recursion that the paper's filter and all its competitors share.

    plain:  w ← w + μ φ(e) x
    total:  w ← w + μ φ(t) (x + t w/n)/n,   n² = ε + ‖w‖²,   t = e/n

Both are w ← growth·w + gain·x. Each update is held back and applied in the same pass over the
weights that filters the next sample, so the weights cross the cache once per sample.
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
from aec.kernels.jit import kernel

ARCTANGENT, LINEAR, NORMALISED, LOGISTIC, CORRENTROPY, GATED = range(6)
_NLMS_REGULARISER = 1e-6
_CACHE_LINE_BYTES = 64


class Rule(NamedTuple):
    """All that tells one algorithm from another."""

    score: int
    mu: float
    epsilon: float = 0.0  # 0 selects the plain form
    width: float = 1.0  # γ or σ
    alpha: float = 2.0
    floor: float = 0.0


class State(NamedTuple):
    """A filter between two samples."""

    weights: np.ndarray  # oldest tap first, without the held-back update
    held: np.ndarray  # that update's growth and gain
    gate: np.ndarray

    @classmethod
    def zero(cls, taps: int) -> "State":
        # Vector stores that straddle cache lines cost twice as much.
        room = np.zeros(taps + _CACHE_LINE_BYTES // 8)
        start = -room.ctypes.data % _CACHE_LINE_BYTES // 8
        return cls(room[start : start + taps], np.array([1.0, 0.0]), np.zeros(GATE_STATE_SIZE))


class Probe(NamedTuple):
    """Asks for ‖w - path‖² after k·stride updates to be added to total[k]."""

    paths: np.ndarray  # a row each, oldest tap first
    path_index: np.ndarray  # the row that is in force at each k
    stride: int
    total: np.ndarray


NO_PROBE = Probe(np.zeros((0, 0)), np.zeros(0, np.int64), 0, np.zeros(0))


@kernel
def adapt(
    rule: Rule, state: State, x: np.ndarray, d: np.ndarray, errors: np.ndarray, probe: Probe
) -> None:
    """Adapt over `d`. `x` starts with as many earlier samples as there are taps."""
    w, growth, gain = state.weights, state.held[0], state.held[1]
    is_total = rule.epsilon > 0.0
    point = 0
    for n in range(len(d)):
        before, now = x[n:], x[n + 1 :]
        y = norm_squared = 0.0
        for k in range(len(w)):
            weight = growth * w[k] + gain * before[k]
            w[k] = weight
            y += weight * now[k]
            norm_squared += weight * weight
        errors[n] = error = d[n] - y
        scale = 1.0 / math.sqrt(rule.epsilon + norm_squared) if is_total else 1.0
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
            score = z / (_NLMS_REGULARISER + _energy(now[: len(w)]))
        else:
            score = z
        gain = rule.mu * scale * score
        # A rejected outlier can be so large that z overflowed, and 0·∞ is not 0.
        growth = 1.0 + gain * z * scale if is_total and score != 0.0 else 1.0

        if point < len(probe.total) and n == point * probe.stride:
            probe.total[point] += _distance_squared(w, probe.paths[probe.path_index[point]])
            point += 1
    state.held[0], state.held[1] = growth, gain


@kernel
def adapt_runs(
    rule: Rule, state: State, x: np.ndarray, d: np.ndarray, errors: np.ndarray, probe: Probe
) -> None:
    """`adapt` from zero weights over each row of `x` and `d`."""
    for run in range(len(d)):
        state.weights[:] = 0.0
        state.held[:] = 0.0
        state.gate[:] = 0.0
        adapt(rule, state, x[run], d[run], errors, probe)


@kernel
def _energy(x: np.ndarray) -> float:
    total = 0.0
    for k in range(len(x)):
        total += x[k] * x[k]
    return total


@kernel
def _distance_squared(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += (a[k] - b[k]) ** 2
    return total
