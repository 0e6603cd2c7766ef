"""Training examples: simulated calls, as the real filter leaves them."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from numpy.random import Generator
from scipy import fft
from scipy.signal import lfilter

from aec import limits
from aec.pipeline.channel import Channel
from aec.pipeline.warm_start import learned_by, warm_start
from aec.settings import Settings
from aec.stages.postfilter.bands import BANDS, GROUP_BANDS, band_members
from aec.stages.postfilter.features import FEATURE_LIMIT, FEATURES, ROWS
from aec.stages.postfilter.network import Weights
from aec.stages.stft import analysis_window
from tools.simulation.calls import Call, draw_call
from tools.simulation.corpus import Corpus
from tools.simulation.sources import RATE, Signal

# Training takes this many frames of a call at a time, and every call is a whole number of pieces.
PIECE_FRAMES = 100
# Magnitudes are compared after this compression, which is close to how loudness grows.
COMPRESSION = 0.3
# All is stored as bytes.
FEATURE_STEPS = 127 / FEATURE_LIMIT
POWER_STEP_DB, LOWEST_POWER_DB = 0.5, -70.0
# Rows of the targets: band powers, over the call's usual error; then the ideal compressed gains.
ERROR, NEAR, NOISE, ECHO, KEEPING_NOISE, REMOVING_NOISE = range(6)
SILENT, VOICE, OTHER_SOUND = range(3)  # what the near end does in a frame

_CALL_SECONDS, _CALL_SHARES = (12, 18, 36), (0.55, 0.35, 0.1)
_WARM_START_SHARE = 0.12
# This share of the ideal gain counts the phase, which a louder echo spoils.
PHASE_SHARE = 0.3
# A near end is heard when it is within these many dB of its own peak, and of the rest.
_NEAR_RANGE_DB, _NEAR_UNDER_REST_DB = 30.0, 10.0
_GROUPS = BANDS // GROUP_BANDS

PIECE = np.dtype(
    [
        ("first", bool),  # of a call
        ("rows", np.int8, (PIECE_FRAMES, _GROUPS, ROWS * GROUP_BANDS)),
        ("figures", np.int8, (PIECE_FRAMES, FEATURES - ROWS * BANDS)),
        ("targets", np.uint8, (6, PIECE_FRAMES, _GROUPS, GROUP_BANDS)),
        ("near", np.uint8, (PIECE_FRAMES,)),
        # The error, near end, noise and echo estimate, over the usual error.
        ("sounds", np.float16, (4, RATE)),
    ]
)
USUAL_SETTINGS = Settings(
    sample_rate=RATE,
    tail_ms=limits.DEFAULT_TAIL_MS,
    max_delay_ms=limits.DEFAULT_MAX_DELAY_MS,
    engine="block",
    suppress=False,
    strength=limits.DEFAULT_STRENGTH,
    far_channels=1,
    gamma=limits.DEFAULT_GAMMA,
    epsilon=None,
)


class Heard(NamedTuple):
    features: Signal  # (frame, feature)
    error: Signal  # (frame, sample)
    estimate: Signal  # of the echo, as far as it was subtracted


def write_shard(path: Path, rng: Generator, corpus: Corpus, weights: Weights, pieces: int) -> None:
    """The features do not depend on `weights`, so the smallest serve."""
    calls: list[np.ndarray] = []
    while sum(map(len, calls)) < pieces:
        call = draw_call(rng, corpus, rng.choice(_CALL_SECONDS, p=_CALL_SHARES))
        restart = call.turn // RATE if rng.random() < _WARM_START_SHARE else 0
        calls.append(pieces_of(call, _draw_settings(rng, call.far.shape[1]), weights, restart))
    with (unfinished := path.with_suffix(".part")).open("wb") as file:
        np.save(file, np.concatenate(calls))
    unfinished.replace(path)


def _draw_settings(rng: Generator, far_channels: int) -> Settings:
    return replace(
        USUAL_SETTINGS,
        sample_rate=8000 if rng.random() < 0.07 else RATE,
        tail_ms=rng.choice([limits.DEFAULT_TAIL_MS, 64, 128, 500], p=[0.92, 0.02, 0.03, 0.03]),
        engine="sample" if rng.random() < 0.03 else "block",
        far_channels=far_channels,
        low_latency=rng.random() < 0.2,
    )


def pieces_of(call: Call, settings: Settings, weights: Weights, restart: int = 0) -> np.ndarray:
    """At piece `restart`, a new canceller takes over with what the first has learned."""
    far, mic, near, noise = (
        signal
        if settings.sample_rate == RATE
        else soxr.resample(signal, RATE, settings.sample_rate)
        for signal in (call.far, call.mic, call.near, call.noise)
    )
    channel = Channel(settings, weights)
    keep = 1 - channel.chain.mic.dc_smoothing
    dc_blocker = np.array([[1, -1], [1, -keep]], np.float32)
    near, noise = (lfilter(*dc_blocker, signal) for signal in (near, noise))
    cut = restart * PIECE_FRAMES * settings.frame
    heard = [_hear(channel, mic[:cut], far[:cut])]
    if restart:
        learned, channel = learned_by(channel.chain), Channel(settings, weights)
        warm_start(channel.chain, learned)
    heard.append(_hear(channel, mic[cut:], far[cut:]))
    features, error, estimate = map(np.concatenate, zip(*heard, strict=True))

    pieces = np.zeros(len(features) // PIECE_FRAMES, PIECE)
    pieces["first"][[0, restart]] = True
    steps = np.rint(features * FEATURE_STEPS).astype(np.int8).reshape(len(pieces), PIECE_FRAMES, -1)
    rows = steps[..., : ROWS * BANDS].reshape(len(pieces), PIECE_FRAMES, -1, _GROUPS)
    pieces["rows"], pieces["figures"] = rows.swapaxes(2, 3), steps[..., ROWS * BANDS :]
    targets, sounding = _targets(settings, error, near, noise)
    targets = targets.reshape(6, len(pieces), PIECE_FRAMES, GROUP_BANDS, _GROUPS)
    pieces["targets"] = targets.transpose(1, 0, 2, 4, 3)
    pieces["near"] = sounding.reshape(len(pieces), -1) * (
        VOICE if call.near_is_voice else OTHER_SOUND
    )
    sounds = np.c_[error.ravel(), near, noise, estimate.ravel()]
    sounds = soxr.resample(sounds, settings.sample_rate, RATE)
    usual_rms = np.mean(error.std(axis=1) ** (2 * COMPRESSION)) ** (0.5 / COMPRESSION)
    sounds /= max(usual_rms, 3e-5)  # full scale then still fits half precision
    pieces["sounds"] = sounds.reshape(len(pieces), RATE, -1).swapaxes(1, 2)
    return pieces


def _hear(channel: Channel, mic: Signal, far: Signal) -> Heard:
    frame, chain = channel.settings.frame, channel.chain
    values, out, conditioned = chain.features.values, chain.guard.out, chain.mic.samples[0]
    count = len(mic) // frame
    heard = Heard(np.empty((count, FEATURES), np.float32), *np.empty((2, count, frame), np.float32))
    frames = zip(mic.reshape(count, frame, 1), far.reshape(count, frame, far.shape[1]), strict=True)
    for index, pair in enumerate(frames):
        channel.process(*pair)
        heard.features[index], heard.error[index] = values, out
        heard.estimate[index] = conditioned - out
    return heard


def _targets(settings: Settings, *signals: Signal) -> tuple[np.ndarray, np.ndarray]:
    """From the error, the near end and the noise: (row, frame, band), and where the near end is."""
    error, near, noise = (_spectra(signal, settings) for signal in signals)
    means = np.zeros((settings.frame, BANDS), np.float32)
    means[band_members(settings)] = 1
    means /= np.maximum(means.sum(axis=0), 1)
    tiny = np.float32(1e-12)
    powers = [np.square(np.abs(x)) @ means for x in (error, near, noise, error - near - noise)]

    # The gain that brings the compressed spectrum closest to the wanted one, band by band.
    size = np.abs(error) + tiny
    compressed, ideals = size**COMPRESSION, []
    for wanted in (near + noise, near):
        wanted_size = np.abs(wanted) + tiny
        cosine = (wanted * error.conj()).real / (size * wanted_size)
        fit = compressed * wanted_size**COMPRESSION * (1 - PHASE_SHARE * (1 - cosine))
        ideals.append(255 * (fit @ means) / (np.square(compressed) @ means + tiny))

    usual = max(np.mean(powers[ERROR] ** COMPRESSION) ** (1 / COMPRESSION), 1e-7)
    levels = [(10 * np.log10(p / usual + 1e-20) - LOWEST_POWER_DB) / POWER_STEP_DB for p in powers]
    total, rest = powers[NEAR].sum(axis=1), (powers[NOISE] + powers[ECHO]).sum(axis=1)
    least = np.maximum(
        total.max() * 10 ** (-_NEAR_RANGE_DB / 10), rest * 10 ** (-_NEAR_UNDER_REST_DB / 10)
    )
    return np.clip(np.rint(levels + ideals), 0, 255).astype(np.uint8), total > least + 1e-7


def _spectra(signal: Signal, settings: Settings) -> Signal:
    """As `aec.stages.stft.analyse` makes them."""
    frames, size = signal.reshape(-1, settings.frame), 2 * settings.frame
    window = analysis_window(settings) * np.exp(-1j * np.pi * np.arange(size) / size)
    pairs = np.hstack([np.vstack([0 * frames[:1], frames[:-1]]), frames])
    return fft.fft(pairs * window.astype(np.complex64))[:, : size // 2]
