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


class Intake(NamedTuple):
    samples: Array  # (channel, sample): the frame so far
    trust: Array  # (channel, sample): 0 for a broken or clipped sample, else 1
    offsets: Array  # (channel,): the DC estimate
    dc_rate: float
    scalars: Scalars


def make_intake(settings: Settings, channels: int) -> Intake:
    return Intake(
        zeros(channels, settings.frame),
        zeros(channels, settings.frame),
        zeros(channels),
        2 * math.pi * _DC_CORNER_HZ / settings.sample_rate,
        scalars(broken=0, clipped=0),
    )


@routine
def take_in(intake: Intake, source: Array, start: int) -> None:
    """Add `source`, of shape (sample, channel), to the frame from sample `start` on."""
    now = intake.scalars[0]
    rate = np.float32(intake.dc_rate)
    keep = np.float32(1.0 - intake.dc_rate)
    broken = clipped = 0
    for channel in range(len(intake.samples)):
        samples, trust = intake.samples[channel, start:], intake.trust[channel, start:]
        offset = intake.offsets[channel]
        if start == 0 and abs(offset) < _NEGLIGIBLE_LEVEL:
            offset = np.float32(0.0)
        for i in range(len(source)):
            value = source[i, channel]
            trust[i] = 1.0
            if not abs(value) < np.float32(_CLIPPED_LEVEL):
                if not abs(value) <= _ABSURD_LEVEL:
                    value = offset
                    trust[i] = 0.0
                    broken += 1
                elif abs(value) <= 1.0:
                    trust[i] = 0.0
                    clipped += 1
            samples[i] = value - offset
            offset = keep * offset + rate * value
        intake.offsets[channel] = offset
    now.broken += broken
    now.clipped += clipped
