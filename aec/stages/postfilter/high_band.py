"""Gains for the band above 8 kHz, which the network does not analyse.

Under a voice, each 800 Hz band gets a Wiener gain against its residual echo. That is predicted from
the echo estimate, by the ratio of the two that was measured while nobody spoke. Without a voice the
band is closed while the far end is active, since a reference at 16 kHz shows nothing of its echo.
"""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER
from aec.kernels.simd import LANES, load, load_complex, maximum, minimum, power, store, total
from aec.kernels.state import Array, zeros
from aec.settings import Settings
from aec.stages.postfilter.bands import low_bins

_ECHO_HOLD = 0.8  # per frame, 1 dB: the residual outlasts the estimate by the room's decay
_ERROR_SMOOTHING = 0.6  # per frame, 10 ms: fast enough for the onset of a sibilant
_LEAKAGE_SMOOTHING = 0.02  # per frame without a voice, 500 ms: several beats or syllables
_OVERSUBTRACTION = 3.0  # 5 dB, as the residual varies around its prediction; by trial
# The band is fully open from this voice probability on. It is low, so that no word loses its start.
_OPEN_VOICE_PROBABILITY = 0.25
_MIN_GAIN = 1e-3

_ERROR, _ECHO, _SMOOTHED_ERROR, _HELD_ECHO, _MEAN_ERROR, _MEAN_ECHO = range(6)


class HighBand(NamedTuple):
    gains: Array  # (band,): the result, padded to whole vectors; a band is one vector of bins
    powers: Array  # (row, band)
    first_bin: int


def make_high_band(settings: Settings) -> HighBand:
    first_bin = low_bins(settings)
    bands = (settings.frame - first_bin) // LANES
    padded = bands + -bands % LANES
    return HighBand(zeros(padded), zeros(6, padded), first_bin)


@routine
def update_high_band(
    stage: HighBand,
    error: Array,
    echo: Array,
    voice: float,
    voice_absence: float,
    far_activity: float,
) -> None:
    """`error` and `echo` are spectra, `voice` a probability, and the others from 0 to 1."""
    powers = stage.powers
    for band in range((error.shape[1] - stage.first_bin) // LANES):
        k = stage.first_bin + band * LANES
        powers[_ERROR, band] = total(power(load_complex(error, k)))
        powers[_ECHO, band] = total(power(load_complex(echo, k)))
    leakage_smoothing = _LEAKAGE_SMOOTHING * far_activity * voice_absence
    limit = 1.0 - far_activity * max(1.0 - (voice / _OPEN_VOICE_PROBABILITY) ** 2, 0.0)
    for band in range(0, stage.gains.size, LANES):
        error_power = load(powers, (_ERROR, band)) + TINY_POWER
        held = load(powers, (_HELD_ECHO, band)) * _ECHO_HOLD
        held = maximum(held, load(powers, (_ECHO, band)) + TINY_POWER)
        store(powers, (_HELD_ECHO, band), held)
        for row, value, smoothing in (
            (_SMOOTHED_ERROR, error_power, _ERROR_SMOOTHING),
            (_MEAN_ERROR, error_power, leakage_smoothing),
            (_MEAN_ECHO, held, leakage_smoothing),
        ):
            mean = load(powers, (row, band))
            store(powers, (row, band), mean + (value - mean) * smoothing)
        leakage = load(powers, (_MEAN_ERROR, band)) / (
            load(powers, (_MEAN_ECHO, band)) + TINY_POWER
        )
        wiener = 1.0 - _OVERSUBTRACTION * leakage * held / load(powers, (_SMOOTHED_ERROR, band))
        store(stage.gains, band, maximum(minimum(wiener, limit), _MIN_GAIN))
