"""Applies the gains, and fills what they remove with noise like the room's own."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot, next_random
from aec.kernels.simd import (
    LANES,
    flat,
    load,
    load_complex,
    make_complex,
    maximum,
    minimum,
    power,
    sqrt,
    store,
)
from aec.kernels.state import Array, Scalars, constant, scalars, table, zeros
from aec.settings import Settings

# Quick, so that the gaps between words reach the room's own level.
_SMOOTHING_RATE = 0.35
_SETTLING_FRAMES = 10
_FLOOR_RISE = 1.006  # 2.6 dB a second
# A frame with less power than this in its bins is digital silence.
_MUTED_POWER = 1e-11
# The lowest smoothed power of a steady noise lies about this far under its mean.
_FLOOR_TO_MEAN = 4.0
_NOISE_RATE = 0.05
# Noise that is a little too quiet is not noticed; noise that is too loud is.
_COMFORT_SHARE = 0.5
# A voice hides the holes, so this share of that noise is left out under it.
_VOICE_MASKING = 0.8
_NOISE_TABLE = 8191


class ComfortNoise(NamedTuple):
    smoothed: Array  # (bin,): power of the error
    floor: Array
    noise_psd: Array  # (bin,): power of the room's noise
    white_noise: Array
    share: float  # of that power, which is put back
    scalars: Scalars


def make_comfort_noise(settings: Settings) -> ComfortNoise:
    noise = np.random.default_rng(0).standard_normal(_NOISE_TABLE + settings.frame)
    return ComfortNoise(
        zeros(settings.frame),
        table(np.full(settings.frame, np.inf)),
        zeros(settings.frame),
        constant(noise),  # of power 2 a bin, as synthesis halves the power of random spectra
        0.0 if settings.denoise else _COMFORT_SHARE,
        scalars(seed=1, frames=0),
    )


@routine
def _random_start(comfort: ComfortNoise) -> int:
    state = comfort.scalars[0]
    state.seed = next_random(state.seed)
    return state.seed % _NOISE_TABLE


@routine
def suppress(comfort: ComfortNoise, gains: Array, voice: float, error: Array, out: Array) -> None:
    """Write the spectrum `error` to `out`. `voice` is the probability of a near-end voice."""
    state = comfort.scalars[0]
    learning_rate = (1.0 - voice) ** 2 * _NOISE_RATE
    share = comfort.share * (1.0 - _VOICE_MASKING * voice)
    # Digital silence is no floor: the climb back from it would take a minute.
    muted = dot(flat(error), flat(error)) < _MUTED_POWER * gains.size
    state.frames = 1 if muted else state.frames + 1
    rate = max(_SMOOTHING_RATE, 1 / state.frames)
    # Until the smoothing has settled, its lowest value says nothing about the room.
    rise = _FLOOR_RISE if state.frames > _SETTLING_FRAMES else 1e12
    real_start, imag_start = _random_start(comfort), _random_start(comfort)
    for k in range(0, gains.size, LANES):
        bins, gain = load_complex(error, k), load(gains, k)
        smoothed = load(comfort.smoothed, k)
        smoothed += (power(bins) + TINY_POWER - smoothed) * rate
        floor = minimum(load(comfort.floor, k) * rise, smoothed)
        # The room is learned only where the network hears neither echo nor voice.
        room = load(comfort.noise_psd, k)
        room += (smoothed - room) * (gain * gain * learning_rate)
        room = minimum(room, floor * _FLOOR_TO_MEAN)
        store(comfort.smoothed, k, smoothed)
        store(comfort.floor, k, floor)
        store(comfort.noise_psd, k, room)
        noise = make_complex(
            load(comfort.white_noise, real_start + k), load(comfort.white_noise, imag_start + k)
        )
        # Only what the gain took is put back, and only as far as the output is under the room.
        wanted = minimum(room, power(bins) * 10.0) * share
        missing = maximum(wanted - gain * gain * maximum(smoothed, wanted), 0.0)
        store(out, k, bins * gain + noise * sqrt(missing))
