"""Stores the far end, and reads it back at a delay that may be fractional and may drift."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.simd import LANES, Vector, load, splat, store
from aec.kernels.state import Array, Scalars, constant, scalars, zeros
from aec.settings import Settings
from aec.stages.path_change import PathChange

SINC_TAPS = 2 * LANES
# Interpolation reads ahead, so a shorter delay than this is rounded to whole samples.
MIN_FRACTIONAL_DELAY = SINC_TAPS // 2
# Rounding to the nearest of these leaves an error near -55 dB at a quarter of the sample rate.
_PHASES = 256
_KAISER_BETA = 5.0  # about 54 dB of stop band, to match that error
# History beyond the longest delay and the tail. Half lets drift lengthen the delay (by 100 ppm for
# 100 minutes), and half serves data reuse and the path search.
_SPARE_MS = 1200
# Over any drift that is tracked, and under MIN_FRACTIONAL_DELAY samples in the longest frame.
_MAX_SLOPE = 0.005
_REPEATED = SINC_TAPS + LANES  # samples after the ring's end, so that no vector has to wrap


class DelayLine(NamedTuple):
    history: Array  # (channel, sample): a ring, with its start repeated after its end
    sincs: Array  # (phase, tap)
    aligned: Array  # (channel, sample): the frame so far, delayed
    scratch: Array  # a frame and a vector
    max_delay: int
    scalars: Scalars


def make_delay_line(settings: Settings) -> DelayLine:
    frames = settings.frames_in(settings.max_delay_ms + _SPARE_MS) + settings.partitions
    assert _MAX_SLOPE * settings.frame < MIN_FRACTIONAL_DELAY and settings.frame >= _REPEATED
    distance = np.arange(SINC_TAPS) - MIN_FRACTIONAL_DELAY + np.arange(_PHASES)[:, None] / _PHASES
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (distance / MIN_FRACTIONAL_DELAY) ** 2))
    return DelayLine(
        zeros(settings.far_channels, frames * settings.frame + _REPEATED),
        constant(np.sinc(distance) * window / np.i0(_KAISER_BETA)),
        zeros(settings.far_channels, settings.frame),
        zeros(settings.frame + LANES),
        settings.samples_in(settings.max_delay_ms + _SPARE_MS / 2),
        # `delay` holds at the frame's first sample, and grows by `slope` with each sample.
        scalars(frame_start=0, delay=0.0, slope=0.0),
    )


@routine
def _quantise(delay: float) -> tuple[int, int]:
    """Whole samples and the phase of the sinc."""
    if delay < MIN_FRACTIONAL_DELAY:
        return int(delay + 0.5), 0
    steps = int(delay * _PHASES + 0.5)
    return steps // _PHASES, steps % _PHASES


@routine
def delay_far(line: DelayLine, far: Array, start: int, stop: int) -> None:
    """Store samples `start` to `stop` of the frame `far`, and fill the same part of `aligned`."""
    state = line.scalars[0]
    frame_start, delay, slope = state.frame_start, state.delay, state.slope
    length = line.history.shape[1] - _REPEATED
    for channel in range(len(far)):
        history = line.history[channel]
        _copy_samples(far[channel, start:stop], history[frame_start + start :])
        if frame_start == 0:
            _copy_samples(history[:_REPEATED], history[length:])
        # The delay moves so slowly that runs of samples have the same sinc.
        i = start
        while i < stop:
            whole, phase = _quantise(delay + slope * i)
            count = min(LANES, stop - i)
            while count > 1 and _quantise(delay + slope * (i + count - 1)) != (whole, phase):
                count -= 1
            first = frame_start + i - whole - MIN_FRACTIONAL_DELAY
            store(line.scratch, i, _interpolate(line, history, first + length * (first < 0), phase))
            i += count
        _copy_samples(line.scratch[start:stop], line.aligned[channel, start:])


@routine
def _interpolate(line: DelayLine, history: Array, first: int, phase: int) -> Vector:
    """Consecutive samples, of which the first has its taps from `history[first]` on."""
    if phase == 0:
        return load(history, first + MIN_FRACTIONAL_DELAY)
    even = odd = splat(0.0)
    for tap in range(0, SINC_TAPS, 2):
        even += load(history, first + tap) * line.sincs[np.uintp(phase), tap]
        odd += load(history, first + tap + 1) * line.sincs[np.uintp(phase), tap + 1]
    return even + odd


@routine
def next_frame(line: DelayLine, correction: float, slope: float) -> None:
    """Advance one frame, add `correction` samples to the delay, and set its `slope`."""
    state = line.scalars[0]
    frame = line.aligned.shape[1]
    state.frame_start = (state.frame_start + frame) % (line.history.shape[1] - _REPEATED)
    # These limits keep `delay_far` inside the history. The comparisons also reject NaN.
    delay = state.delay + state.slope * frame + correction
    state.delay = min(delay, line.max_delay) if delay > 0.0 else 0.0
    slope = min(slope, _MAX_SLOPE) if slope > -_MAX_SLOPE else -_MAX_SLOPE
    state.slope = slope if state.delay >= MIN_FRACTIONAL_DELAY else 0.0


@routine
def change_path(line: DelayLine, change: PathChange) -> None:
    line.scalars[0].delay = change.scalars[0].delay


@routine
def follows_drift(line: DelayLine) -> bool:
    return line.scalars[0].delay >= MIN_FRACTIONAL_DELAY


@routine
def read_history(line: DelayLine, channel: int, delay: int, out: Array) -> None:
    """Fill `out` with the samples that end a whole `delay` before the present frame's start.

    What lies in that frame or later reads as zeros.
    """
    history, length = line.history[channel], line.history.shape[1] - _REPEATED
    known = max(out.size + min(delay, 0), 0)
    first = (line.scalars[0].frame_start - delay - out.size) % length
    before_wrap = min(known, length - first)
    _copy_samples(history[first : first + before_wrap], out[:before_wrap])
    _copy_samples(history[: known - before_wrap], out[before_wrap:known])
    for i in range(known, out.size):
        out[i] = 0.0


@routine
def _copy_samples(source: Array, target: Array) -> None:
    for i in range(source.size):
        target[i] = source[i]


def latest_samples(line: DelayLine, count: int) -> Array:
    """For Python: the (channel, sample) that end at the present frame's start."""
    length = line.history.shape[1] - _REPEATED
    return line.history[:, (line.scalars[0].frame_start - count + np.arange(count)) % length]


def insert(line: DelayLine, samples: Array, filled: int) -> None:
    """Append `samples` (channel, sample) to the history, `filled` samples into a frame."""
    length = line.history.shape[1] - _REPEATED
    end = line.scalars[0].frame_start + filled
    oldest_first = np.roll(line.history[:, :length], -end, axis=1)
    line.history[:, :length] = np.roll(np.hstack([oldest_first, samples])[:, -length:], end, axis=1)
    line.history[:, length:] = line.history[:, :_REPEATED]


def delayed(line: DelayLine, taps: Array) -> Array:
    """The response of this line followed by `taps`, for one channel."""
    whole, phase = _quantise(line.scalars[0].delay)
    if phase:
        taps = np.convolve(taps, line.sincs[phase, ::-1])
        whole -= MIN_FRACTIONAL_DELAY - 1
    return np.concatenate([np.zeros(whole, np.float32), taps])
