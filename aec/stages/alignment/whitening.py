"""Whitens a spectrum, so that every bin with sound has equal weight in the delay estimate."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER
from aec.kernels.simd import LANES, load, load_complex, power, splat, sqrt, store, total
from aec.kernels.state import Array, Scalars, constant, scalars, zeros
from aec.settings import Settings

# Up to 4 kHz: every rate has this band, and it holds most of a voice.
BINS = 80
_LOWEST_HZ = 150  # small loudspeakers play little below this, and hum and rumble lie there
# Bins more than 17 dB under their mean power are not amplified, so pauses count little. By trial.
_QUIET_POWER_RATIO = 0.02
_MEAN_POWER_SMOOTHING = 0.01  # per frame, 1 s: spans the pauses between words


class Whitener(NamedTuple):
    spectrum: Array  # the result: (part, bin)
    mean_power: Array
    band: Array
    floor: float  # a bin with less power is silent
    scalars: Scalars


def make_whitener(settings: Settings, silent_power: float) -> Whitener:
    assert settings.frame >= BINS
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
        mean = load(whitener.mean_power, k)
        mean += (power(bins) + TINY_POWER - mean) * _MEAN_POWER_SMOOTHING
        store(whitener.mean_power, k, mean)
        bins *= load(whitener.band, k) / sqrt(
            power(bins) + mean * _QUIET_POWER_RATIO + whitener.floor
        )
        store(whitener.spectrum, k, bins)
        powers += power(bins)
    whitener.scalars[0].power = total(powers) / BINS
