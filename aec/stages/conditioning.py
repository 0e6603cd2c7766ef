"""Removes NaN, infinity, out-of-range values and DC from the input, and counts clipped samples."""

import math
from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings

# Float audio may pass full scale, but 30 dB over it is a fault and not a sound.
_MAX_VALID_LEVEL = 32.0
# Samples from here to full scale were probably flattened by the converter, which earns a warning.
_CLIPPED_LEVEL = np.float32(0.995)
# Costs 0.1 dB at 60 Hz, and an offset is gone in a tenth of a second.
DC_CORNER_HZ = 8.0
_NEGLIGIBLE_LEVEL = 1e-10  # -200 dBFS: flushed to zero, before it decays into slow denormals
# A mic that gives this many consecutive zeros is muted; noise seldom does. Its DC estimate is kept
# for when it is unmuted.
_MUTED_SAMPLES = 4
# Fewer samples than this cannot tell an offset from a click.
_MIN_OFFSET_SAMPLES = 16


class Conditioner(NamedTuple):
    samples: Array  # (channel, sample): the frame so far
    valid: Array  # (channel, sample): 0 for a broken sample, else 1
    # (channel,): a leaky sum, of which the DC estimate is `dc_smoothing` times. In that form each
    # sample waits for one operation on the sample before, and not for two.
    sums: Array
    dc_smoothing: float
    # The mic's DC must not reach the output, not even as a step at the start or around a mute. The
    # far end gets a plain high-pass, as it must stay a linear function of what is played.
    is_mic: bool
    scalars: Scalars


def make_conditioner(settings: Settings, *, is_mic: bool) -> Conditioner:
    channels = 1 if is_mic else settings.far_channels
    return Conditioner(
        zeros(channels, settings.frame),
        zeros(channels, settings.frame),
        zeros(channels),
        2 * math.pi * DC_CORNER_HZ / settings.sample_rate,
        is_mic,
        # `broken` and `clipped` count within the frame; `zeros` counts consecutive zero samples.
        scalars(broken=0, clipped=0, zeros=0, offset_known=int(not is_mic)),
    )


@routine
def condition(conditioner: Conditioner, source: Array, start: int) -> None:
    """Add `source`, of shape (sample, channel), to the frame from sample `start` on."""
    state = conditioner.scalars[0]
    if start == 0:
        state.broken = state.clipped = 0
    for channel in range(len(conditioner.samples)):
        samples, valid = conditioner.samples[channel, start:], conditioner.valid[channel, start:]
        summed, pole = conditioner.sums[channel], np.float32(1.0 - conditioner.dc_smoothing)
        smoothing = np.float32(conditioner.dc_smoothing * state.offset_known)
        if start == 0 and abs(summed) < _NEGLIGIBLE_LEVEL:
            summed = np.float32(0.0)
        zeros = state.zeros
        for i in range(len(source)):
            value, valid[i] = source[i, channel], 1.0
            if 0 < abs(value) < _CLIPPED_LEVEL:
                zeros = 0
            else:
                zeros = zeros + 1 if value == 0 else 0
                is_broken = not abs(value) <= _MAX_VALID_LEVEL
                state.broken += is_broken
                state.clipped += _CLIPPED_LEVEL <= abs(value) <= 1.0
                if is_broken or (conditioner.is_mic and zeros >= _MUTED_SAMPLES):
                    samples[i], valid[i] = 0.0, not is_broken
                    continue
            samples[i] = value - smoothing * summed
            summed = pole * summed + value
        conditioner.sums[channel], state.zeros = summed, zeros


@routine
def initialise_offset(conditioner: Conditioner) -> bool:
    """Take the mean of the mic's first frame of sound as its offset, and remove it from that frame.

    Call this when a frame is whole. Returns whether it was that frame.
    """
    state, samples = conditioner.scalars[0], conditioner.samples[0]
    if state.offset_known:
        return False
    first, summed = samples.size, 0.0
    for i in range(samples.size):
        summed += samples[i]
        if samples[i] != 0:
            first = min(first, i)
    if samples.size - first < _MIN_OFFSET_SAMPLES:
        return False
    offset = summed / (samples.size - first)
    conditioner.sums[0], state.offset_known = offset / conditioner.dc_smoothing, 1
    for i in range(first, samples.size):
        samples[i] -= offset
    return True
