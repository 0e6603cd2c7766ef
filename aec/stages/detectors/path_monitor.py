"""Detects an echo path that is cancelled badly: longer than the filter, or drifting fast.

An echo is too long if the filter's error is coherent with the far end at lags beyond the filter's
end, since only then would more taps remove anything. The mic's own coherence does not tell: tonal
music is coherent with its echo at every lag.
"""

import math
from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, fill
from aec.kernels.simd import (
    LANES,
    conj,
    inner,
    load,
    load_complex,
    make_complex,
    power,
    sqrt,
    store,
    total,
)
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.detectors.echo_state import EchoState
from aec.stages.linear.dual_filter import DualFilter
from aec.stages.path_change import RESET, RESTORE, PathChange

_STRONG_DRIFT_PPM = 230  # more than two crystals of ±100 ppm can differ by
_DRIFT_SMOOTHING = 0.004  # per frame of echo, 2.5 s: hides the drift loop's overshoot

_LATE_LAGS = 80  # frames beyond the filter's end that are examined: 800 ms
# One vector of bins is enough: every other one from 400 Hz to 2 kHz, where rooms ring longest.
_FIRST_BIN, _BIN_STEP = 8, 2
# Each bin is divided by its own magnitude, unless it is 5 dB under its mean over 1 s. By trial.
_QUIET_POWER_RATIO, _MEAN_POWER_SMOOTHING = 0.3, 0.01
# Coherence is measured in blocks of 0.5 s of echo. The memory is 5 s, and the first result needs 4.
_BLOCK_FRAMES, _BLOCK_DECAY, _MIN_BLOCKS = 50, 0.9, 8
# The echo is long if the coherence of some 100 ms of lags adds up to the first figure, and until it
# falls to the second. Dry rooms and real devices gave up to 0.03; halls and second devices, 0.06 to
# 0.25.
_SUMMED_LAGS = 10
_LONG_COHERENCE, _SHORT_COHERENCE = 0.05, 0.035
# A filter that removes 16 dB anyway leaves no more than the suppressor can take.
_DEEP_ERROR_RATIO = 0.025

_FAR, _ERROR = range(2)


class PathMonitor(NamedTuple):
    bins: Array  # (far or error, part, bin): this frame's, whitened
    mean_powers: Array  # (far or error, bin)
    far_history: Array  # (slot, part, bin): a ring, as long as the filter and the late lags
    block_cross: Array  # (lag, part, bin): the cross-spectra of the present block
    past_cross: Array  # the same of earlier blocks
    agreement: Array  # (lag,): products of each block's cross-spectrum with the earlier blocks'
    scalars: Scalars


def make_path_monitor(settings: Settings) -> PathMonitor:
    assert settings.frame > _FIRST_BIN + _BIN_STEP * LANES
    return PathMonitor(
        zeros(2, 2, LANES),
        zeros(2, LANES),
        zeros(settings.partitions + _LATE_LAGS, 2, LANES),
        zeros(_LATE_LAGS, 2, LANES),
        zeros(_LATE_LAGS, 2, LANES),
        zeros(_LATE_LAGS),
        scalars(
            ppm=0.0,
            newest=0,
            frames=0,  # in the present block
            blocks=0,
            far_power=0.0,  # these two are sums over the present block
            error_power=0.0,
            past_size=0.0,  # what `past_cross` and `agreement` would be at a coherence of 1
            full_agreement=0.0,
            log_error_ratio=0.0,
            long_echo=0,
        ),
    )


@routine
def monitor_path(
    monitor: PathMonitor, engine: DualFilter, echo_state: EchoState, ppm: float
) -> None:
    state, echo, history = monitor.scalars[0], echo_state.scalars[0], monitor.far_history
    far_power = _whiten(monitor, _FAR, engine.far.spectra[0, engine.far.scalars[0].newest])
    state.newest = (state.newest - 1) % len(history)
    store(history, (state.newest, 0), load_complex(monitor.bins, (_FAR, 0)))
    if echo.absent_frames:
        state.blocks = state.long_echo = 0
    if not echo.echo_expected:
        return
    state.ppm += _DRIFT_SMOOTHING * (ppm + 1e-30 - state.ppm)
    if echo.diverged or not echo.delay_known:
        return

    state.far_power += far_power
    state.error_power += _whiten(monitor, _ERROR, engine.main.error_spectrum)
    error = load_complex(monitor.bins, (_ERROR, 0))
    slot = (state.newest - _LATE_LAGS) % len(history)
    for lag in range(_LATE_LAGS):
        product = error * conj(load_complex(history, (slot, 0)))
        store(monitor.block_cross, (lag, 0), load_complex(monitor.block_cross, (lag, 0)) + product)
        slot = slot + 1 if slot + 1 < len(history) else 0
    state.frames += 1
    if state.frames == _BLOCK_FRAMES:
        _finish_block(monitor)
        _decide(monitor, engine.scalars[0].error_ratio)


@routine
def _whiten(monitor: PathMonitor, signal: int, spectrum: Array) -> float:
    """Fill `bins[signal]` from `spectrum`, and return their power."""
    for part in range(2):
        for k in range(LANES):
            monitor.bins[signal, part, k] = spectrum[part, _FIRST_BIN + _BIN_STEP * k]
    bins, mean = load_complex(monitor.bins, (signal, 0)), load(monitor.mean_powers, (signal, 0))
    mean += (power(bins) + TINY_POWER - mean) * _MEAN_POWER_SMOOTHING
    bins *= 1.0 / sqrt(power(bins) + mean * _QUIET_POWER_RATIO)
    store(monitor.mean_powers, (signal, 0), mean)
    store(monitor.bins, (signal, 0), bins)
    return total(power(bins))


@routine
def _finish_block(monitor: PathMonitor) -> None:
    """Chance adds to the power of a cross-spectrum, but not to the product of two blocks' ones."""
    state = monitor.scalars[0]
    decay = _BLOCK_DECAY if state.blocks else 0.0
    for lag in range(_LATE_LAGS):
        block = load_complex(monitor.block_cross, (lag, 0))
        past = load_complex(monitor.past_cross, (lag, 0)) * decay
        monitor.agreement[lag] = decay * monitor.agreement[lag] + total(inner(block, past))
        store(monitor.past_cross, (lag, 0), past + block)
        store(monitor.block_cross, (lag, 0), make_complex(0.0, 0.0))
    size, past_size = (
        math.sqrt(state.far_power * state.error_power / LANES),
        decay * state.past_size,
    )
    state.full_agreement = decay * state.full_agreement + size * past_size
    state.past_size = past_size + size
    state.far_power = state.error_power = 0.0
    state.frames, state.blocks = 0, state.blocks + 1


@routine
def _decide(monitor: PathMonitor, error_ratio: float) -> None:
    state = monitor.scalars[0]
    smoothing = max(1 / state.blocks, 1 - _BLOCK_DECAY)
    state.log_error_ratio += smoothing * (math.log(error_ratio + 1e-30) - state.log_error_ratio)
    summed = largest = 0.0
    for lag in range(_LATE_LAGS):
        summed += monitor.agreement[lag]
        if lag >= _SUMMED_LAGS:
            summed -= monitor.agreement[lag - _SUMMED_LAGS]
        largest = max(largest, summed)
    threshold = _SHORT_COHERENCE if state.long_echo else _LONG_COHERENCE
    coherent = state.blocks >= _MIN_BLOCKS and largest > threshold * state.full_agreement
    state.long_echo = coherent and state.log_error_ratio > math.log(_DEEP_ERROR_RATIO)


@routine
def has_strong_drift(monitor: PathMonitor) -> bool:
    return abs(monitor.scalars[0].ppm) > _STRONG_DRIFT_PPM


@routine
def change_path(monitor: PathMonitor, change: PathChange) -> None:
    """The cross-spectra hold only at one delay, but a finding outlasts all but a reset.

    A long echo itself makes the controller restore the path at one arrival and then at another.
    """
    state, kind = monitor.scalars[0], change.scalars[0].kind
    fill(monitor.past_cross, 0.0)
    state.past_size = 0.0
    if kind == RESET or (kind == RESTORE and not state.long_echo):
        state.blocks = state.long_echo = 0
