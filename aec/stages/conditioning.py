"""Makes input safe: no NaN, infinity or absurd value, and no DC."""

import math
from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings

# Float audio may pass full scale, but 30 dB over it is a fault and not a sound.
_ABSURD_LEVEL = 32.0
# Samples from here to full scale were probably flattened by the converter.
_CLIPPED_LEVEL = 0.995
# Costs 0.1 dB at 60 Hz, and an offset is gone in a tenth of a second.
_DC_CORNER_HZ = 8.0
_NEGLIGIBLE_LEVEL = 1e-10
# A mic that gives this many zeros on end is muted. Its offset is kept for when it comes back.
_MUTED_SAMPLES = 4
# Fewer samples than this cannot tell an offset from a click.
_MIN_OFFSET_SAMPLES = 16


class Conditioner(NamedTuple):
    samples: Array  # (channel, sample): the frame so far
    valid: Array  # (channel, sample): 0 for a broken or clipped sample, else 1
    offsets: Array  # (channel,): the DC estimate
    dc_rate: float
    # A mic's offset must never be heard, not even as it comes and goes. The far end is not heard,
    # and must instead stay a linear function of what is played.
    is_mic: bool
    scalars: Scalars


def make_conditioner(settings: Settings, *, is_mic: bool) -> Conditioner:
    channels = 1 if is_mic else settings.far_channels
    return Conditioner(
        zeros(channels, settings.frame),
        zeros(channels, settings.frame),
        zeros(channels),
        2 * math.pi * _DC_CORNER_HZ / settings.sample_rate,
        is_mic,
        # `broken` and `clipped` count within the frame, and `zeros` the latest samples on end.
        scalars(broken=0, clipped=0, zeros=0, settled=int(not is_mic)),
    )


@routine
def condition(conditioner: Conditioner, source: Array, start: int) -> None:
    """Add `source`, of shape (sample, channel), to the frame from sample `start` on."""
    state = conditioner.scalars[0]
    if start == 0:
        state.broken = state.clipped = 0
    for channel in range(len(conditioner.samples)):
        samples, valid = conditioner.samples[channel, start:], conditioner.valid[channel, start:]
        offset, rate = conditioner.offsets[channel], np.float32(conditioner.dc_rate * state.settled)
        if start == 0 and abs(offset) < _NEGLIGIBLE_LEVEL:
            offset = np.float32(0.0)
        zeros = state.zeros
        for i in range(len(source)):
            value = source[i, channel]
            valid[i] = 1.0
            if not abs(value) < np.float32(_CLIPPED_LEVEL):
                if not abs(value) <= _ABSURD_LEVEL:
                    value = offset
                    valid[i] = 0.0
                    state.broken += 1
                elif abs(value) <= 1.0:
                    valid[i] = 0.0
                    state.clipped += 1
            zeros = zeros + 1 if value == 0 else 0
            if conditioner.is_mic and zeros >= _MUTED_SAMPLES:
                samples[i] = 0.0
            else:
                samples[i] = value - offset
                offset = (np.float32(1.0) - rate) * offset + rate * value
        conditioner.offsets[channel], state.zeros = offset, zeros


@routine
def settle_offset(conditioner: Conditioner) -> bool:
    """Take the mean of the mic's first frame of sound as its offset, and remove it from that frame.

    Call this when a frame is whole. Returns whether it was that frame.
    """
    state, samples = conditioner.scalars[0], conditioner.samples[0]
    if state.settled:
        return False
    first, summed = samples.size, 0.0
    for i in range(samples.size):
        summed += samples[i]
        if samples[i] != 0:
            first = min(first, i)
    if samples.size - first < _MIN_OFFSET_SAMPLES:
        return False
    conditioner.offsets[0], state.settled = summed / (samples.size - first), 1
    for i in range(first, samples.size):
        samples[i] -= conditioner.offsets[0]
    return True
