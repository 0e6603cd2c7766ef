"""Notices a far end that comes after the mic: a late reference, or the two signals swapped."""

from typing import NamedTuple

import numpy as np

from aec.faults import Fault
from aec.kernels.jit import routine
from aec.kernels.odft import Transform
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.alignment.delay_estimator import (
    DelayEstimator,
    forget_lag,
    make_delay_estimator,
    remember_earlier,
    track_delay,
)
from aec.stages.alignment.whitening import Whitener
from aec.stages.detectors.swap import looks_swapped

# Capture that stops while the far queue does not drain makes the reference late by as much.
_REACH_MS = 6000
_MIN_LATENESS_MS = 1.0
# The backward lag counts from this significance, if it also rivals the forward one.
_CLEAR_SIGNIFICANCE = 6.0
_RIVAL_SHARE = 0.9
# An echo this clear behind the reference leaves no need to look for one ahead of it.
_SETTLED_SIGNIFICANCE = 20.0
# Which signal has been through the room is judged on excerpts, one after each so many frames.
_EXCERPT_RATE = 8000
_EXCERPT_MS, _MIN_EXCERPT_MS = 4000, 2000
_FRAMES_BETWEEN_VERDICTS = 200


class OrderMonitor(NamedTuple):
    backward: DelayEstimator  # with the signals exchanged
    audio: Array  # (mic or far, sample): a ring, near _EXCERPT_RATE
    decimation: int
    min_lateness: int
    frames_to_record: int  # before an excerpt is long enough
    scalars: Scalars


def make_order_monitor(settings: Settings) -> OrderMonitor:
    decimation = max(
        n for n in range(1, settings.sample_rate // _EXCERPT_RATE + 1) if not settings.frame % n
    )
    frames = settings.frames_in(_REACH_MS + _EXCERPT_MS)
    return OrderMonitor(
        make_delay_estimator(settings, _REACH_MS, guesses=False),
        zeros(2, frames * settings.frame // decimation),
        decimation,
        settings.samples_in(_MIN_LATENESS_MS),
        settings.frames_in(_MIN_EXCERPT_MS),
        scalars(
            position=0,
            frames=0,  # for which the order has been in doubt
            reversed=0,
            wait_frames=0,
            verdict_due=0,
            votes=0,  # positive for a swap, negative for a late reference
        ),
    )


@routine
def watch_order(
    monitor: OrderMonitor,
    transform: Transform,
    mic: Array,
    far: Array,
    white_mic: Whitener,
    white_far: Whitener,
    forward: DelayEstimator,
    converged: bool,
) -> None:
    """Take in one frame. A filter that has `converged` at no delay may still miss an early part."""
    state, found, ahead = monitor.scalars[0], monitor.backward.scalars[0], forward.scalars[0]
    state.verdict_due = 0
    lead_known = converged or ahead.significance > _SETTLED_SIGNIFICANCE
    # A finding ends when its own evidence does: the old path can fit for a moment by chance.
    if lead_known and ahead.lag > mic.size and not state.reversed:
        if state.frames:
            forget_lag(monitor.backward)
        state.frames = state.reversed = state.votes = 0
        return
    state.frames += 1
    _record(monitor, mic, far)
    remember_earlier(monitor.backward, white_mic)
    track_delay(monitor.backward, transform, white_far)
    rival = max(_CLEAR_SIGNIFICANCE, _RIVAL_SHARE * ahead.significance)
    # Half as much keeps the finding, so that it does not flicker.
    clear = found.significance > (rival / 2 if state.reversed else rival)
    state.reversed = found.lag >= monitor.min_lateness and clear
    state.wait_frames = max(state.wait_frames - 1, 0)
    recorded = state.frames - found.lag // mic.size >= monitor.frames_to_record
    if not state.reversed:
        state.votes = state.wait_frames = 0
    elif recorded and not state.wait_frames:
        state.verdict_due, state.wait_frames = 1, _FRAMES_BETWEEN_VERDICTS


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


def judge_order(monitor: OrderMonitor, settings: Settings) -> None:
    """Give the verdict that is due. Only faulty input gets here, so it is left to NumPy."""
    state, lag = monitor.scalars[0], monitor.backward.scalars[0].lag
    count = min(state.frames * settings.frame - lag, settings.samples_in(_EXCERPT_MS))
    places = state.position + np.arange(-count // monitor.decimation, 0)
    mic = monitor.audio[0].take(places - lag // monitor.decimation, mode="wrap")
    vote = 1 if looks_swapped(mic, monitor.audio[1].take(places, mode="wrap")) else -1
    # The latest excerpt decides only between equals.
    state.votes = (state.votes + vote) or vote


def order_fault(monitor: OrderMonitor) -> Fault | None:
    votes = monitor.scalars[0]["votes"]
    return None if not votes else Fault.SWAPPED if votes > 0 else Fault.LATE_REFERENCE
