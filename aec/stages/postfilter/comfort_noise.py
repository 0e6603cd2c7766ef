"""Applies the gains, and replaces the background noise that they remove with comfort noise."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import next_random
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
)
from aec.kernels.state import Array, Scalars, constant, scalars, zeros
from aec.settings import Settings
from aec.stages.postfilter.noise_floor import NoiseFloor

# The minimum of a steady noise's smoothed power lies about 6 dB under its mean.
_FLOOR_TO_MEAN = 4.0
_NOISE_SMOOTHING = 0.05  # per frame without echo or voice, 200 ms; by trial
# Comfort noise is 3 dB under the background: too little is not noticed, and too much is.
_COMFORT_POWER_RATIO = 0.5
# It is at most 10 dB over the bin's present power, so it stops when the mic is muted. By trial.
_MAX_NOISE_TO_BIN_POWER = 10.0
_NOISE_TABLE = 8191  # random values, read from a random start in each frame


class ComfortNoise(NamedTuple):
    noise_psd: Array  # (bin,): power of the background noise
    white_noise: Array
    scalars: Scalars


def make_comfort_noise(settings: Settings) -> ComfortNoise:
    noise = np.random.default_rng(0).standard_normal(_NOISE_TABLE + settings.frame)
    comfort = ComfortNoise(
        zeros(settings.frame),
        constant(noise),  # of power 2 a bin, as synthesis halves the power of random spectra
        scalars(seed=1, power_ratio=0.0),  # the ratio is comfort over background noise
    )
    configure_comfort_noise(comfort, settings)
    return comfort


def configure_comfort_noise(comfort: ComfortNoise, settings: Settings) -> None:
    comfort.scalars[0].power_ratio = 0.0 if settings.denoise else _COMFORT_POWER_RATIO


@routine
def _random_start(comfort: ComfortNoise) -> int:
    state = comfort.scalars[0]
    state.seed = next_random(state.seed)
    return state.seed % _NOISE_TABLE


@routine
def suppress(
    comfort: ComfortNoise,
    noise_floor: NoiseFloor,
    gains: Array,
    voice_absence: float,
    error: Array,
    out: Array,
) -> None:
    """Write the spectrum `error` to `out`. `voice_absence` is from 0 to 1."""
    noise_smoothing = _NOISE_SMOOTHING * voice_absence
    # A voice masks the gaps, and noise between its syllables would make it less intelligible.
    power_ratio = comfort.scalars[0].power_ratio * voice_absence
    real_start, imag_start = _random_start(comfort), _random_start(comfort)
    for k in range(0, gains.size, LANES):
        bins, gain = load_complex(error, k), load(gains, k)
        smoothed, floor = load(noise_floor.smoothed, k), load(noise_floor.floor, k)
        # The noise is updated only where the network finds neither echo nor voice.
        background = load(comfort.noise_psd, k)
        background += (smoothed - background) * (gain * gain * noise_smoothing)
        background = minimum(background, floor * _FLOOR_TO_MEAN)
        store(comfort.noise_psd, k, background)
        noise = make_complex(
            load(comfort.white_noise, real_start + k), load(comfort.white_noise, imag_start + k)
        )
        # Add only the power by which the output falls short of the comfort level.
        wanted = minimum(background, power(bins) * _MAX_NOISE_TO_BIN_POWER) * power_ratio
        missing = maximum(wanted - gain * gain * maximum(smoothed, wanted), 0.0)
        store(out, k, bins * gain + noise * sqrt(missing))
