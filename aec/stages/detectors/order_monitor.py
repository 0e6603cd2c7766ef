"""Detects a far end that comes after the mic: a late reference, or the two signals swapped."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.odft import Transform
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.alignment.delay_estimator import (
    SIGNIFICANT,
    DelayEstimator,
    clear_evidence,
    make_delay_estimator,
    reset_lag,
    store_earlier,
    track_delay,
)
from aec.stages.alignment.whitening import Whitener
from aec.stages.detectors.swap import looks_swapped

# The longest lateness that is detected. It is long because a stalled capture, during which the far
# queue does not drain, makes the reference late by the length of the stall.
_MAX_LATENESS_MS = 6000
_MIN_LATENESS_MS = 1.0  # less cannot be told from an echo without delay
# The backward lag counts from this significance, if that is also this fraction of the forward
# lag's. By trial.
_CLEAR_SIGNIFICANCE = 6.0
_MIN_BACKWARD_TO_FORWARD = 0.9
# With a forward lag of this significance, the backward search is skipped to save time. By trial.
_CERTAIN_SIGNIFICANCE = 20.0
# When the user's own voice is played back, the far end does follow the mic, but it also leaves an
# echo, so the order is right. That echo must be 300 ms from the backward lag, or it could be the
# reverberation of a late reference. It must show in half of the last 5 s. By trial.
_MIN_SEPARATION_MS = 300
_ECHO_FRACTION, _ECHO_FRACTION_SMOOTHING = 0.5, 0.002
# Swapped or late is classified every 2 s, on an excerpt long enough to hold words and pauses.
_EXCERPT_RATE = 8000
_EXCERPT_MS, _MIN_EXCERPT_MS = 4000, 2000
_FRAMES_BETWEEN_CLASSIFICATIONS = 200
_STEADY_FRAMES = 30  # 300 ms, in which the forward estimator finds an echo if there is one


class OrderMonitor(NamedTuple):
    backward: DelayEstimator  # with the signals exchanged
    audio: Array  # (mic or far, sample): a ring, near _EXCERPT_RATE
    decimation: int
    min_lateness: int
    min_separation: int
    frames_to_record: int  # before an excerpt is long enough
    scalars: Scalars


def make_order_monitor(settings: Settings) -> OrderMonitor:
    decimation = max(
        n for n in range(1, settings.sample_rate // _EXCERPT_RATE + 1) if not settings.frame % n
    )
    frames = settings.frames_in(_MAX_LATENESS_MS + _EXCERPT_MS)
    return OrderMonitor(
        make_delay_estimator(settings, _MAX_LATENESS_MS, guesses=False),
        zeros(2, frames * settings.frame // decimation),
        decimation,
        settings.samples_in(_MIN_LATENESS_MS),
        settings.samples_in(_MIN_SEPARATION_MS),
        settings.frames_in(_MIN_EXCERPT_MS),
        scalars(
            position=0,
            frames=0,  # for which the backward search has run
            reversed=0,
            reversed_frames=0,
            echo_fraction=0.0,  # of those frames, with a separate echo after the far end
            wait_frames=0,
            classification_pending=0,
            votes=0,  # positive for a swap, negative for a late reference
        ),
    )


@routine
def monitor_order(
    monitor: OrderMonitor,
    transform: Transform,
    mic: Array,
    far: Array,
    white_mic: Whitener,
    white_far: Whitener,
    forward: DelayEstimator,
    converged: bool,
) -> None:
    """Add one frame. A filter that has `converged` at no delay may still miss an earlier part."""
    state, found, ahead = monitor.scalars[0], monitor.backward.scalars[0], forward.scalars[0]
    state.classification_pending = 0
    lead_known = converged or ahead.significance > _CERTAIN_SIGNIFICANCE
    # Only the backward estimator clears `reversed`: the old path can fit for a moment by chance.
    if lead_known and ahead.lag > mic.size and not state.reversed:
        if state.frames:
            reset_lag(monitor.backward)
        state.frames = state.reversed = state.votes = 0
        return
    state.frames += 1
    _record(monitor, mic, far)
    store_earlier(monitor.backward, white_mic)
    track_delay(monitor.backward, transform, white_far)
    threshold = max(_CLEAR_SIGNIFICANCE, _MIN_BACKWARD_TO_FORWARD * ahead.significance)
    # Hysteresis: half of the threshold keeps `reversed` set.
    clear = found.significance > (threshold / 2 if state.reversed else threshold)
    state.reversed = found.lag >= monitor.min_lateness and clear
    state.wait_frames = max(state.wait_frames - 1, 0)
    recorded = state.frames - found.lag // mic.size >= monitor.frames_to_record
    if not state.reversed:
        state.votes = state.wait_frames = state.reversed_frames = 0
        return
    state.reversed_frames += 1
    separate = ahead.lag >= 0 and ahead.lag + found.lag > monitor.min_separation
    has_echo = separate and ahead.significance > SIGNIFICANT
    smoothing = max(1 / state.reversed_frames, _ECHO_FRACTION_SMOOTHING)
    state.echo_fraction += smoothing * (has_echo + 1e-30 - state.echo_fraction)
    if recorded and not state.wait_frames:
        state.classification_pending, state.wait_frames = 1, _FRAMES_BETWEEN_CLASSIFICATIONS


@routine
def _record(monitor: OrderMonitor, mic: Array, far: Array) -> None:
    state, step = monitor.scalars[0], monitor.decimation
    for row, samples in ((0, mic), (1, far)):
        target = monitor.audio[row, state.position :]
        for i in range(samples.size // step):
            summed = np.float32(0.0)
            for j in range(step):
                summed += samples[np.uintp(i * step + j)]
            target[i] = summed
    state.position = (state.position + mic.size // step) % monitor.audio.shape[1]


def classify_order(monitor: OrderMonitor, settings: Settings) -> None:
    """Vote for swapped or late. Only faulty input gets here, so it is left to NumPy."""
    state, lag = monitor.scalars[0], monitor.backward.scalars[0].lag
    count = min(state.frames * settings.frame - lag, settings.samples_in(_EXCERPT_MS))
    indices = state.position + np.arange(-count // monitor.decimation, 0)
    mic = monitor.audio[0].take(indices - lag // monitor.decimation, mode="wrap")
    vote = 1 if looks_swapped(mic, monitor.audio[1].take(indices, mode="wrap")) else -1
    # The latest excerpt breaks a tie.
    state.votes = (state.votes + vote) or vote


@routine
def is_out_of_order(monitor: OrderMonitor) -> bool:
    state = monitor.scalars[0]
    return state.votes != 0 and state.echo_fraction < _ECHO_FRACTION


@routine
def is_swapped(monitor: OrderMonitor) -> bool:
    """If the signals are out of order and not swapped, the reference is late."""
    return monitor.scalars[0].votes > 0


def far_lateness(monitor: OrderMonitor) -> int:
    """By how many samples the far end comes after its echo; 0 if it does not.

    A far end that repeats the near-end voice also comes after the mic, but it has its own echo.
    """
    state = monitor.scalars[0]
    steady = state["reversed_frames"] >= _STEADY_FRAMES
    late = steady and state["echo_fraction"] < _ECHO_FRACTION
    return int(monitor.backward.scalars[0]["lag"]) if late else 0


def reset_order(monitor: OrderMonitor) -> None:
    """The far end has been moved, so the evidence so far no longer holds."""
    state = monitor.scalars[0]
    state.frames = state.reversed = state.reversed_frames = state.votes = 0
    clear_evidence(monitor.backward)
