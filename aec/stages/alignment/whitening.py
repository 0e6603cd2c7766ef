"""Flattens a spectrum, so that every bin with sound in it has the same say about the lag."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER
from aec.kernels.simd import LANES, load, load_complex, power, splat, sqrt, store, total
from aec.kernels.state import Array, Scalars, constant, scalars, zeros
from aec.settings import Settings

# Up to 4 kHz: every rate has this band, and it holds most of a voice.
BINS = 80
_LOWEST_HZ = 150
# Bins this far below their usual power count less, so pauses teach nothing.
_QUIET_SHARE = 0.02
_USUAL_POWER_RATE = 0.01


class Whitener(NamedTuple):
    spectrum: Array  # the result: (part, bin)
    usual_power: Array
    band: Array
    floor: float  # a bin's power that is no sound
    scalars: Scalars


def make_whitener(settings: Settings, silent_power: float) -> Whitener:
    return Whitener(
        zeros(2, BINS),
        zeros(BINS),
        constant(np.arange(BINS) * settings.bin_hz >= _LOWEST_HZ),
        silent_power * settings.frame + TINY_POWER,
        scalars(power=0.0),  # the result's mean, 0 to 1
    )


@routine
def whiten(whitener: Whitener, spectrum: Array) -> None:
    powers = splat(0.0)
    for k in range(0, BINS, LANES):
        bins = load_complex(spectrum, k)
        usual = load(whitener.usual_power, k)
        usual += (power(bins) + TINY_POWER - usual) * _USUAL_POWER_RATE
        store(whitener.usual_power, k, usual)
        bins *= load(whitener.band, k) / sqrt(power(bins) + usual * _QUIET_SHARE + whitener.floor)
        store(whitener.spectrum, k, bins)
        powers += power(bins)
    whitener.scalars[0].power = total(powers) / BINS
