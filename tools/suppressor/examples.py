"""Training examples: a simulated call goes through the real filter, and is cut into segments."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import soxr
from numpy.random import Generator
from scipy import fft
from scipy.signal import lfilter

from aec import limits
from aec.kernels.simd import LANES
from aec.pipeline.channel import Channel
from aec.pipeline.warm_start import learned_by, warm_start
from aec.settings import Settings
from aec.stages.postfilter.bands import BANDS, GROUP_BANDS, band_members
from aec.stages.postfilter.deep_filter import make_deep_filter
from aec.stages.postfilter.features import FEATURES, ROWS
from aec.stages.postfilter.network import Weights
from aec.stages.postfilter.quantisation import STEP
from aec.stages.stft import analysis_window
from tools.simulation.calls import Call, draw_call
from tools.simulation.corpus import Corpus
from tools.simulation.sources import RATE, Signal
from tools.simulation.transmission import TELEPHONE_RATE

# The features do not depend on the suppressor, so the simulation runs without it.
DEFAULT_SETTINGS = Settings(RATE, suppress=False)
FRAME = DEFAULT_SETTINGS.frame
GROUPS = SCALARS = LANES
INPUTS = ROWS * GROUP_BANDS + SCALARS  # of each group
DEEP_FILTER_BINS = len(make_deep_filter(DEFAULT_SETTINGS).places)
# The gradient is truncated after a segment (1 s). The recurrent state goes on to the next.
SEGMENT_FRAMES = RATE // FRAME

# Magnitudes are compared after this power law, which is close to how loudness grows.
COMPRESSION = 0.3
# The weight of the error with phase, against that of the magnitudes alone; by trial.
PHASE_WEIGHT = 0.3
# Rows of the targets, which are bytes: four band powers, then each head's ideal compressed gain.
ERROR, NEAR, NOISE, ECHO, KEEPING_NOISE, REMOVING_NOISE = range(6)
POWER_STEP_DB, LOWEST_POWER_DB = 0.5, -70.0

# Powers, sounds and spectra are relative to the call's typical error level, so that loud and quiet
# calls count alike.
SEGMENT = np.dtype(
    [
        ("first", bool),  # the canceller starts with this segment
        ("low_latency", bool),
        ("near_kind", np.uint8, (SEGMENT_FRAMES,)),  # SILENT where the near end is inaudible
        ("inputs", np.int8, (SEGMENT_FRAMES, GROUPS, INPUTS)),  # in units of STEP
        ("targets", np.uint8, (6, SEGMENT_FRAMES, GROUPS, GROUP_BANDS)),
        ("sounds", np.float16, (3, RATE)),  # the error, the near end and the noise
        ("error", np.complex64, (SEGMENT_FRAMES, FRAME)),
        ("estimate", np.complex64, (SEGMENT_FRAMES, DEEP_FILTER_BINS)),
    ],
    align=True,
)

_WARM_START_PROBABILITY = 0.12
# The near end is audible within these many dB of its own peak, and of all other sound.
_NEAR_RANGE_DB, _NEAR_UNDER_REST_DB = 30.0, 10.0
_MIN_TYPICAL_RMS = 1e-4  # full scale then still fits half precision
_TINY = np.float32(1e-12)


class _Filtered(NamedTuple):
    features: Signal  # (frame, feature)
    error: Signal  # (frame, sample)
    mic: Signal  # as conditioned


def draw_example(rng: Generator, corpus: Corpus, weights: Weights, seconds: int) -> np.ndarray:
    """The segments of one call. The features do not depend on `weights`, so the smallest serve."""
    call = draw_call(rng, corpus, seconds)
    settings = replace(
        DEFAULT_SETTINGS,
        sample_rate=TELEPHONE_RATE if rng.random() < (0.7 if call.telephone else 0.03) else RATE,
        tail_ms=rng.choice([limits.DEFAULT_TAIL_MS, 64, 128, 500], p=[0.92, 0.02, 0.03, 0.03]),
        engine="sample" if rng.random() < 0.02 else "block",
        far_channels=call.far.shape[1],
        low_latency=rng.random() < 0.25,
    )
    restart = call.change_at // RATE if rng.random() < _WARM_START_PROBABILITY else 0
    return segments_of(call, settings, weights, restart)


def segments_of(call: Call, settings: Settings, weights: Weights, restart: int = 0) -> np.ndarray:
    """At segment `restart`, a new canceller takes over with a warm start from the first."""
    rate = settings.sample_rate
    far, mic, near, noise = (
        _resampled(signal, RATE, rate) for signal in (call.far, call.mic, call.near, call.noise)
    )
    channel, cut = Channel(settings, weights), restart * rate
    runs = [_filter(channel, mic[:cut], far[:cut])]
    if restart:
        learned, channel = learned_by(channel.chain), Channel(settings, weights)
        warm_start(channel.chain, learned)
    runs.append(_filter(channel, mic[cut:], far[cut:]))
    features, error, mic = map(np.concatenate, zip(*runs, strict=True))

    dc_blocker = np.array([[1, -1], [1, channel.chain.mic.dc_smoothing - 1]], np.float32)
    signals = (
        error.ravel(),
        *(lfilter(*dc_blocker, x) for x in (near, noise)),
        (mic - error).ravel(),
    )
    typical_rms = np.mean(error.std(axis=1) ** (2 * COMPRESSION)) ** (0.5 / COMPRESSION)
    scale = np.float32(1 / max(typical_rms, _MIN_TYPICAL_RMS))
    sounds = np.stack([_resampled(signal, rate, RATE) * scale for signal in signals])
    spectra = analysed(sounds, settings.low_latency)
    targets, audible = _targets(spectra[0], spectra[1], spectra[2], scale)

    segments = np.zeros(len(features) // SEGMENT_FRAMES, SEGMENT)

    def cut_up(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(segments), SEGMENT_FRAMES, *values.shape[1:])

    segments["first"][[0, restart]] = True
    segments["low_latency"] = settings.low_latency
    segments["near_kind"] = cut_up(audible * call.near_kind)
    segments["inputs"] = cut_up(network_inputs(features))
    targets = targets.reshape(6, len(segments), SEGMENT_FRAMES, GROUP_BANDS, GROUPS)
    segments["targets"] = targets.transpose(1, 0, 2, 4, 3)
    segments["sounds"] = sounds[:3].reshape(3, len(segments), RATE).swapaxes(0, 1)
    segments["error"] = cut_up(spectra[0])
    segments["estimate"] = cut_up(spectra[3, :, :DEEP_FILTER_BINS])
    return segments


def network_inputs(features: Signal) -> np.ndarray:
    """8-bit codes (frame, group, input) from the kernel's features (frame, feature)."""
    codes = np.clip(np.rint(features / STEP), -128, 127).astype(np.int8)
    by_band = codes[:, :-SCALARS].reshape(len(codes), -1, GROUPS).swapaxes(1, 2)
    return np.concatenate([by_band, codes[:, None, -SCALARS:].repeat(GROUPS, 1)], axis=2)


def analysed(sounds: Signal, low_latency: bool) -> Signal:
    """Spectra (..., frame, bin) of `sounds` (..., sample), as `aec.stages.stft` makes them."""
    window = analysis_window(replace(DEFAULT_SETTINGS, low_latency=low_latency))
    half_bin_shift = np.exp(-1j * np.pi * np.arange(2 * FRAME) / (2 * FRAME))
    padded = np.concatenate([np.zeros_like(sounds[..., :FRAME]), sounds], axis=-1)
    pairs = np.lib.stride_tricks.sliding_window_view(padded, 2 * FRAME, -1)[..., ::FRAME, :]
    shifted = pairs * (window * half_bin_shift).astype(np.complex64)
    return fft.fft(shifted, overwrite_x=True)[..., :FRAME]


def _resampled(signal: Signal, rate: int, new_rate: int) -> Signal:
    return signal if rate == new_rate else soxr.resample(signal, rate, new_rate)


def _filter(channel: Channel, mic: Signal, far: Signal) -> _Filtered:
    frame, chain = channel.settings.frame, channel.chain
    features, error, conditioned = chain.features.values, chain.guard.out, chain.mic.samples[0]
    count = len(mic) // frame
    out = _Filtered(np.empty((count, FEATURES), "f4"), *np.empty((2, count, frame), "f4"))
    frames = zip(mic.reshape(count, frame, 1), far.reshape(count, frame, far.shape[1]), strict=True)
    for index, pair in enumerate(frames):
        channel.process(*pair)
        out.features[index], out.error[index], out.mic[index] = features, error, conditioned
    return out


def _targets(
    error: Signal, near: Signal, noise: Signal, scale: np.float32
) -> tuple[np.ndarray, np.ndarray]:
    """The targets (row, frame, band), and whether the near end is audible in each frame.

    The arguments are spectra, which were multiplied by `scale`.
    """
    means = np.zeros((FRAME, BANDS), np.float32)
    means[band_members(DEFAULT_SETTINGS)] = 1
    means /= np.maximum(means.sum(axis=0), 1)
    powers = [np.square(np.abs(x)) @ means for x in (error, near, noise, error - near - noise)]

    # The gain that brings the compressed spectrum closest to the wanted one, band by band.
    size = np.abs(error) + _TINY
    compressed, ideals = size**COMPRESSION, []
    for wanted in (near + noise, near):
        wanted_size = np.abs(wanted) + _TINY
        cosine = (wanted * error.conj()).real / (size * wanted_size)
        fit = compressed * wanted_size**COMPRESSION * (1 - PHASE_WEIGHT * (1 - cosine))
        ideals.append(255 * (fit @ means) / (np.square(compressed) @ means + _TINY))

    silence = 1e-7 * scale**2  # a band power of about -92 dBFS
    typical = max(np.mean(powers[ERROR] ** COMPRESSION) ** (1 / COMPRESSION), silence)
    levels = [
        (10 * np.log10(p / typical + 1e-20) - LOWEST_POWER_DB) / POWER_STEP_DB for p in powers
    ]
    total, rest = powers[NEAR].sum(axis=1), (powers[NOISE] + powers[ECHO]).sum(axis=1)
    least = np.maximum(
        total.max() * 10 ** (-_NEAR_RANGE_DB / 10), rest * 10 ** (-_NEAR_UNDER_REST_DB / 10)
    )
    return np.clip(np.rint(levels + ideals), 0, 255).astype(np.uint8), total > least + silence
