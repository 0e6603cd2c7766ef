"""Applies the network's gains, and fills what they remove with noise like the room's own."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot, exp2, log2, next_random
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
from aec.kernels.state import Array, Scalars, scalars, table, zeros
from aec.settings import Settings
from aec.stages.postfilter.features import BAND_EDGES_HZ, BANDS

# Below 150 Hz the network also turns down rumble, which is often louder than the echo that is left.
RUMBLE_BANDS = 3
# It stays down through the pauses of a conversation, so that it does not pump.
_RUMBLE_HOLD_FRAMES = 1000
_RUMBLE_FADE_FRAMES = 300

# Gains are raised to a power, which `strength` moves geometrically from the first to the second.
_GENTLEST_EXPONENT, _HARSHEST_EXPONENT = 0.5, 3.0
# A voice masks what is left under it, so the power falls by this share while one is heard.
_VOICE_EASING = 0.3
# A sigmoid never reaches 1; this lets a sure "no echo" leave the signal untouched.
_HEADROOM = 1.02
# Above the network's range, the gain is the mean of this many of its highest bands.
_CARRIED_BANDS = 6
# Quick, so that the gaps between words reach the room's own level.
_SMOOTHING_RATE = 0.35
_SETTLING_FRAMES = 10
_FLOOR_RISE = 1.006  # 2.6 dB a second
# A frame with less power than this in its bins is digital silence.
_MUTED_POWER = 1e-11
# The lowest smoothed power of a steady noise lies about this far under its mean.
_FLOOR_TO_MEAN = 4.0
_ROOM_RATE = 0.05
# Noise that is a little too quiet is not noticed; noise that is too loud is.
_COMFORT_SHARE = 0.5
# A voice hides the holes, so this share of that noise is left out under it.
_VOICE_MASKING = 0.8
_NOISE_TABLE = 8191


class Suppressor(NamedTuple):
    band_gains: Array  # (band + 1,): the last is for all above the network's range
    lower_bands: np.ndarray  # (bin,): gains are interpolated between band centres
    upper_shares: Array  # (bin,)
    gains: Array  # (bin,)
    smoothed: Array  # (bin,): power of the error
    floor: Array
    noise_psd: Array  # (bin,): power of the room's noise
    comfort: Array  # (bin,): the share of that power which is put back
    white_noise: Array
    exponent: float
    scalars: Scalars


def make_suppressor(settings: Settings) -> Suppressor:
    centres_hz = np.r_[(BAND_EDGES_HZ[:-1] + BAND_EDGES_HZ[1:]) / 2, BAND_EDGES_HZ[-1] + 200]
    bins_hz = (np.arange(settings.frame) + 0.5) * settings.bin_hz
    places = np.interp(bins_hz, centres_hz, np.arange(BANDS + 1))
    lower_bands = np.minimum(places.astype(np.uint32), BANDS - 1)
    noise = np.random.default_rng(0).standard_normal(_NOISE_TABLE + settings.frame)
    return Suppressor(
        zeros(BANDS + 1),
        lower_bands,
        table(places - lower_bands),
        zeros(settings.frame),
        zeros(settings.frame),
        table(np.full(settings.frame, np.inf)),
        zeros(settings.frame),
        table(_COMFORT_SHARE * (bins_hz > BAND_EDGES_HZ[RUMBLE_BANDS])),
        table(noise),  # of power 2 a bin, as synthesis halves the power of random spectra
        _GENTLEST_EXPONENT * (_HARSHEST_EXPONENT / _GENTLEST_EXPONENT) ** settings.strength,
        scalars(seed=1, frames=0),
    )


@routine
def _spread_gains(suppressor: Suppressor, gains: Array, idle_frames: int) -> None:
    bands = suppressor.band_gains
    exponent = suppressor.exponent * (1.0 - _VOICE_EASING * gains[BANDS])
    for band in range(0, BANDS, LANES):
        gain = minimum(load(gains, band) * _HEADROOM, 1.0)
        store(bands, band, minimum(exp2(log2(gain + 1e-9) * exponent), 1.0))
    if idle_frames >= 0:
        returned = min(max(idle_frames - _RUMBLE_HOLD_FRAMES, 0) / _RUMBLE_FADE_FRAMES, 1.0)
        for band in range(BANDS):
            bands[band] = max(bands[band], returned if band < RUMBLE_BANDS else 1.0)
    carried = 0.0
    for band in range(BANDS - _CARRIED_BANDS, BANDS):
        carried += bands[band]
    bands[BANDS] = carried / _CARRIED_BANDS
    for k in range(suppressor.gains.size):
        lower = suppressor.lower_bands[k]
        step = bands[lower + np.uint32(1)] - bands[lower]
        suppressor.gains[k] = bands[lower] + step * suppressor.upper_shares[k]


@routine
def _random_start(suppressor: Suppressor) -> int:
    state = suppressor.scalars[0]
    state.seed = next_random(state.seed)
    return state.seed % _NOISE_TABLE


@routine
def suppress(
    suppressor: Suppressor, outputs: Array, idle_frames: int, error: Array, out: Array
) -> None:
    """Write the spectrum `error` to `out`, with the echo that is left in it replaced.

    `outputs` are the network's. `idle_frames` counts from when the last echo must have died away.
    """
    _spread_gains(suppressor, outputs, idle_frames)
    voiceless = (1.0 - outputs[BANDS]) ** 2
    unmasked = 1.0 - _VOICE_MASKING * outputs[BANDS]
    state = suppressor.scalars[0]
    # Digital silence is no floor: the climb back from it would take a minute.
    muted = dot(flat(error), flat(error)) < _MUTED_POWER * suppressor.gains.size
    state.frames = 1 if muted else state.frames + 1
    rate = max(_SMOOTHING_RATE, 1 / state.frames)
    # Until the smoothing has settled, its lowest value says nothing about the room.
    rise = _FLOOR_RISE if state.frames > _SETTLING_FRAMES else 1e12
    real_start, imag_start = _random_start(suppressor), _random_start(suppressor)
    for k in range(0, suppressor.gains.size, LANES):
        bins, gain = load_complex(error, k), load(suppressor.gains, k)
        smoothed = load(suppressor.smoothed, k)
        smoothed += (power(bins) + TINY_POWER - smoothed) * rate
        floor = minimum(load(suppressor.floor, k) * rise, smoothed)
        # The room is learned only where the network hears neither echo nor voice.
        room = load(suppressor.noise_psd, k)
        room += (smoothed - room) * (gain * gain * (voiceless * _ROOM_RATE))
        room = minimum(room, floor * _FLOOR_TO_MEAN)
        store(suppressor.smoothed, k, smoothed)
        store(suppressor.floor, k, floor)
        store(suppressor.noise_psd, k, room)
        noise = make_complex(
            load(suppressor.white_noise, real_start + k),
            load(suppressor.white_noise, imag_start + k),
        )
        # Only what the gain took is put back, and only as far as the output is under the room.
        wanted = minimum(room, power(bins) * 10.0) * load(suppressor.comfort, k) * unmasked
        missing = maximum(wanted - gain * gain * maximum(smoothed, wanted), 0.0)
        store(out, k, bins * gain + noise * sqrt(missing))
