"""Filters each bin with its neighbours in time and frequency, and with the echo estimate.

A real gain attenuates the voice in a bin along with the echo. Complex taps, which the network sets
in every frame, can separate the two by phase: deep filtering, after Mack and Habets (2020).
"""

import math
from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import exp2, log2
from aec.kernels.simd import (
    LANES,
    load,
    load_complex,
    make_complex,
    maximum,
    minimum,
    power,
    sqrt,
    store,
    times_j,
)
from aec.kernels.state import Array, Scalars, constant, scalars, zeros
from aec.limits import DEFAULT_STRENGTH
from aec.settings import Settings
from aec.stages.postfilter.bands import BANDS, EDGES_HZ, PLACES, low_bins
from aec.stages.postfilter.gains import gain_exponent
from aec.stages.postfilter.network import TAPS
from aec.stages.stft import hop_phase_signs

# The rows of taps. The first three are complex, and take two rows each.
ESTIMATE, LAST, BEFORE_LAST, BELOW, ABOVE = 0, 2, 4, 6, 7
# Higher up, a band is too wide for one phase to hold across it.
_TOP_HZ = 4000
_SILENT_POWER = 1e-12  # per bin, far under 16-bit noise: only prevents a division by zero


class DeepFilter(NamedTuple):
    places: np.ndarray  # (bin,): of the band that it lies in
    taps: Array  # (tap, bin)
    padded: Array  # (part, bin): this frame's error, with a vector of zeros on each side
    past: Array  # (age, part, bin): earlier errors, advanced in phase as steady tones
    phase_signs: Array
    scalars: Scalars


def make_deep_filter(settings: Settings) -> DeepFilter:
    bins = min(math.ceil(_TOP_HZ / settings.bin_hz / LANES) * LANES, settings.frame)
    bands = np.searchsorted(EDGES_HZ, (np.arange(bins) + 0.5) * settings.bin_hz) - 1
    assert bins <= low_bins(settings)  # the mic's spectrum has no more
    stage = DeepFilter(
        constant(PLACES[bands], np.uint32),
        zeros(TAPS, bins),
        zeros(2, bins + 2 * LANES),
        zeros(2, 2, bins),
        hop_phase_signs(),
        scalars(trained_exponent=0.0),  # converts a gain to its value at the training strength
    )
    configure_deep_filter(stage, settings)
    return stage


def configure_deep_filter(stage: DeepFilter, settings: Settings) -> None:
    state = stage.scalars[0]
    state.trained_exponent = gain_exponent(DEFAULT_STRENGTH) / gain_exponent(settings.strength)


@routine
def deep_filter(
    stage: DeepFilter, taps: Array, gains: Array, error: Array, mic: Array, out: Array
) -> None:
    """Add to the spectrum `out`, which holds `error` times `gains`. `taps` are rows of bands.

    Nothing is added where a gain is 0 or 1.
    """
    rows, padded, past = stage.taps, stage.padded, stage.past
    phase_signs = load(stage.phase_signs, 0)
    for k in range(len(stage.places)):
        place = stage.places[k]
        for tap in range(TAPS):
            rows[tap, k] = taps[np.uintp(tap * BANDS + place)]
    for k in range(0, len(stage.places), LANES):
        store(padded, LANES + k, load_complex(error, k))
    for k in range(0, len(stage.places), LANES):
        e, gain = load_complex(error, k), load(gains, k)
        # The estimate is limited to the error's magnitude, so its tap has one scale at any ERLE.
        y = load_complex(mic, k) - e
        y *= sqrt(power(e) / (power(e) + power(y) + _SILENT_POWER))
        last = load_complex(past, (0, k))
        summed = load_complex(padded, LANES + k - 1) * load(rows, (BELOW, k))
        summed += load_complex(padded, LANES + k + 1) * load(rows, (ABOVE, k))
        for row, source in ((ESTIMATE, y), (LAST, last), (BEFORE_LAST, load_complex(past, (1, k)))):
            summed += source * make_complex(load(rows, (row, k)), load(rows, (row + 1, k)))
        # Cap the filter's weight at its value for the training strength. Beyond that its taps are
        # untrained.
        trained = minimum(exp2(log2(gain + 1e-9) * stage.scalars[0].trained_exponent), 1.0)
        weight = minimum(gain, trained) * (1.0 - maximum(gain, trained))
        store(out, k, load_complex(out, k) + summed * weight)
        store(past, (1, k), times_j(last) * phase_signs)
        store(past, (0, k), times_j(e) * phase_signs)
