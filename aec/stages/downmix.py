"""Mixes the loudspeakers' channels to one, for the analyses that need no more."""

from aec.kernels.jit import routine
from aec.kernels.maths import copy
from aec.kernels.simd import LANES, load, store
from aec.kernels.state import Array

_TAPER = 0.4  # any value over 0 does


@routine
def channel_weight(channel: int) -> float:
    """The weights are unequal, so that channels in opposite phase do not cancel."""
    return 1 / (1 + _TAPER * channel)


@routine
def mix_down(channels: Array, mix: Array) -> None:
    copy(channels[0], mix)
    for channel in range(1, len(channels)):
        for i in range(0, mix.size, LANES):
            store(mix, i, load(mix, i) + load(channels, (channel, i)) * channel_weight(channel))
