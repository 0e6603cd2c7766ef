"""Turns the network's outputs into a gain for every bin."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import exp2, log2
from aec.kernels.simd import LANES, load, minimum, store
from aec.kernels.state import Array, Scalars, constant, scalars, zeros
from aec.settings import Settings
from aec.stages.postfilter.bands import BANDS, EDGES_HZ, PLACES
from aec.stages.postfilter.high_band import HighBand
from aec.stages.postfilter.network import ECHO_GAINS, NOISE_GAINS

# Gains are raised to a power, which `strength` moves geometrically from the first to the second. By
# trial.
_MIN_EXPONENT, _MAX_EXPONENT = 0.5, 3.0
# A sigmoid never reaches 1. With this factor, a gain over 0.98 leaves the signal untouched.
HEADROOM = 1.02
# Above 8 kHz, the gain is at most the mean of this many of the highest bands (from 5.8 kHz up).
_TOP_BANDS = 6


class Gains(NamedTuple):
    by_bin: Array  # the result
    by_band: Array  # in the network's order, then one for all above its range
    neighbours: np.ndarray  # (lower or upper, bin): gains are interpolated between band centres
    upper_weights: Array  # (bin,)
    top_bands: np.ndarray
    scratch: Array
    scalars: Scalars


def gain_exponent(strength: float) -> float:
    return _MIN_EXPONENT * (_MAX_EXPONENT / _MIN_EXPONENT) ** strength


def make_gains(settings: Settings) -> Gains:
    centres_hz = np.r_[(EDGES_HZ[:-1] + EDGES_HZ[1:]) / 2, EDGES_HZ[-1] + 200]
    bins_hz = (np.arange(settings.frame) + 0.5) * settings.bin_hz
    bands = np.interp(bins_hz[bins_hz < centres_hz[-1]], centres_hz, np.arange(BANDS + 1))
    lower, places = bands.astype(int), np.r_[PLACES, BANDS]
    gains = Gains(
        zeros(settings.frame),
        zeros(BANDS + 1),
        constant([places[lower], places[lower + 1]], np.uint32),
        constant(bands - lower),
        constant(PLACES[-_TOP_BANDS:], np.uint32),
        zeros(LANES),
        scalars(exponent=0.0),
    )
    configure_gains(gains, settings)
    return gains


def configure_gains(gains: Gains, settings: Settings) -> None:
    gains.scalars[0].exponent = gain_exponent(settings.strength)


@routine
def spread_gains(
    gains: Gains, outputs: Array, high: HighBand, may_echo: bool, denoise: bool
) -> None:
    """`outputs` are the network's. Where no echo is possible, only `denoise` attenuates."""
    bands, row = gains.by_band, NOISE_GAINS if denoise else ECHO_GAINS
    exponent = gains.scalars[0].exponent if may_echo or denoise else 0.0
    for band in range(0, BANDS, LANES):
        gain = log2(minimum(load(outputs, row + band) * HEADROOM, 1.0) + 1e-9)
        store(bands, band, minimum(exp2(gain * exponent), 1.0))
    top_sum = 0.0
    for place in gains.top_bands:
        top_sum += bands[int(place)]
    bands[BANDS] = top_sum / _TOP_BANDS
    interpolated = gains.upper_weights.size
    for k in range(interpolated - interpolated % LANES, gains.by_bin.size, LANES):
        store(gains.by_bin, k, bands[BANDS])
    for k in range(interpolated):
        lower, upper = bands[gains.neighbours[0, k]], bands[gains.neighbours[1, k]]
        gains.by_bin[k] = lower + (upper - lower) * gains.upper_weights[k]
    if may_echo:
        _limit_high_band(gains, high, exponent)


@routine
def _limit_high_band(gains: Gains, high: HighBand, exponent: float) -> None:
    for band in range((gains.by_bin.size - high.first_bin) // LANES):
        if band % LANES == 0:
            store(gains.scratch, 0, exp2(log2(load(high.gains, band)) * exponent))
        k = high.first_bin + band * LANES
        store(gains.by_bin, k, minimum(load(gains.by_bin, k), gains.scratch[band % LANES]))
