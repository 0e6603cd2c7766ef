"""Makes one channel of input safe: no NaN, infinity or absurd value, and no DC."""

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


class Conditioner(NamedTuple):
    samples: Array  # (channel, sample): the frame so far
    valid: Array  # (channel, sample): 0 for a broken or clipped sample, else 1
    offsets: Array  # (channel,): the DC estimate
    dc_rate: float
    scalars: Scalars


def make_conditioner(settings: Settings, channels: int) -> Conditioner:
    return Conditioner(
        zeros(channels, settings.frame),
        zeros(channels, settings.frame),
        zeros(channels),
        2 * math.pi * _DC_CORNER_HZ / settings.sample_rate,
        scalars(broken=0, clipped=0),
    )


@routine
def condition(conditioner: Conditioner, source: Array, start: int) -> None:
    """Add `source`, of shape (sample, channel), to the frame from sample `start` on."""
    state = conditioner.scalars[0]
    rate = np.float32(conditioner.dc_rate)
    keep = np.float32(1.0 - conditioner.dc_rate)
    broken = clipped = 0
    for channel in range(len(conditioner.samples)):
        samples, valid = conditioner.samples[channel, start:], conditioner.valid[channel, start:]
        offset = conditioner.offsets[channel]
        if start == 0 and abs(offset) < _NEGLIGIBLE_LEVEL:
            offset = np.float32(0.0)
        for i in range(len(source)):
            value = source[i, channel]
            valid[i] = 1.0
            if not abs(value) < np.float32(_CLIPPED_LEVEL):
                if not abs(value) <= _ABSURD_LEVEL:
                    value = offset
                    valid[i] = 0.0
                    broken += 1
                elif abs(value) <= 1.0:
                    valid[i] = 0.0
                    clipped += 1
            samples[i] = value - offset
            offset = keep * offset + rate * value
        conditioner.offsets[channel] = offset
    state.broken += broken
    state.clipped += clipped
