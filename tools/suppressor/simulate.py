"""Write training examples: simulated calls, as the real filter leaves them.

python -m tools.suppressor.simulate OUT --speech FOLDER 0.75 --speech OTHER_FOLDER 0.25
"""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import click
import numpy as np
import soxr
from numpy.random import Generator
from rich.progress import track
from scipy import fft
from scipy.signal import lfilter

from aec.pipeline.channel import Channel
from aec.settings import Settings
from aec.stages.postfilter.features import BANDS, FEATURE_LIMIT, FEATURES, band_bins
from tools.simulation.calls import Call, draw_call
from tools.simulation.sources import RATE, Signal, Talkers, speech_files

# Examples are cut into pieces of this length, and every call is a whole number of them.
PIECE_FRAMES = 300
# Features and band powers are stored as bytes.
FEATURE_STEPS = 127 / FEATURE_LIMIT
POWER_STEP_DB, LOWEST_POWER_DB = 0.5, -100.0

_CALL_SECONDS, _CALL_SHARES = (12, 15, 39), (0.6, 0.3, 0.1)
_SHARD_PIECES = 400
# Every so many recordings of a folder, one is kept out of training.
_VALIDATION_STRIDE = 7

Folders = tuple[tuple[Path, float], ...]


@cache
def _talkers(folders: Folders, validation: bool) -> Talkers:
    groups = [
        [
            path
            for index, path in enumerate(speech_files(folder))
            if (index % _VALIDATION_STRIDE == 0) == validation
        ]
        for folder, _ in folders
    ]
    return Talkers(groups, [share for _, share in folders])


def _draw_settings(rng: Generator, far_channels: int) -> Settings:
    return Settings(
        sample_rate=8000 if rng.random() < 0.06 else RATE,
        tail_ms=rng.choice([256, 64, 128, 500], p=[0.91, 0.02, 0.04, 0.03]),
        max_delay_ms=1000,
        engine="sample" if rng.random() < 0.05 else "block",
        suppress=False,
        strength=0.5,
        far_channels=far_channels,
        gamma=3.0,
        epsilon=None,
    )


def examples_from(call: Call, settings: Settings) -> tuple[Signal, Signal]:
    """Features (frame, feature), and powers (frame, error or voice or noise or echo, band)."""
    far, mic, voice, noise = (
        signal
        if settings.sample_rate == RATE
        else soxr.resample(signal, RATE, settings.sample_rate)
        for signal in (call.far, call.mic, call.voice, call.noise)
    )
    channel, frame = Channel(settings), settings.frame
    features = np.empty((len(mic) // frame, FEATURES), np.float32)
    error = np.empty((len(features), frame), np.float32)
    frames = zip(mic.reshape(-1, frame, 1), far.reshape(-1, frame, far.shape[1]), strict=True)
    for index, (mic_frame, far_frame) in enumerate(frames):
        channel.process(mic_frame, far_frame)
        features[index], error[index] = channel.chain.features.values, channel.chain.guard.out

    keep = 1 - channel.chain.mic.dc_rate
    voice, noise = (
        lfilter([1, -1], [1, -keep], part).reshape(-1, frame) for part in (voice, noise)
    )
    spectra = [_spectra(part.astype(np.float32)) for part in (error, voice, noise)]
    spectra.append(spectra[0] - spectra[1] - spectra[2])
    edges = band_bins(settings)
    bands = (np.arange(frame)[:, None] >= edges[:-1]) & (np.arange(frame)[:, None] < edges[1:])
    means = (bands * channel.chain.features.band_scales[0]).astype(np.float32)
    return features, np.stack([np.abs(spectrum) ** 2 @ means for spectrum in spectra], axis=1)


def _spectra(frames: Signal) -> Signal:
    """As `aec.stages.stft.analyse` makes them."""
    size = 2 * frames.shape[1]
    place = np.pi * np.arange(size) / size
    window = (np.sin(place + np.pi / 2 / size) * np.exp(-1j * place)).astype(np.complex64)
    pairs = np.hstack([np.vstack([0 * frames[:1], frames[:-1]]), frames])
    return fft.fft(pairs * window)[:, : size // 2]


def write_shard(out: Path, folders: Folders, seed: int, index: int) -> None:
    """Shard 0 is for validation. A shard that exists is kept, so a stopped run carries on."""
    path = out / (f"train-{index:04}.npz" if index else "validation.npz")
    if path.exists():
        return
    rng, talkers = np.random.default_rng([seed, index]), _talkers(folders, index == 0)
    features, powers = [], []
    starts: list[bool] = []
    while len(starts) < _SHARD_PIECES:
        call = draw_call(rng, talkers, rng.choice(_CALL_SECONDS, p=_CALL_SHARES))
        values, bands = examples_from(call, _draw_settings(rng, call.far.shape[1]))
        steps = (10 * np.log10(bands + 1e-20) - LOWEST_POWER_DB) / POWER_STEP_DB
        features.append(np.rint(values * FEATURE_STEPS).astype(np.int8))
        powers.append(np.clip(np.rint(steps), 0, 255).astype(np.uint8))
        starts += [True] + [False] * (len(values) // PIECE_FRAMES - 1)
    unfinished = path.with_suffix(".part")
    with unfinished.open("wb") as file:
        np.savez(
            file,
            features=np.concatenate(features).reshape(-1, PIECE_FRAMES, FEATURES),
            powers=np.concatenate(powers).reshape(-1, PIECE_FRAMES, 4, BANDS),
            starts=starts,
        )
    unfinished.replace(path)


@click.command(help=__doc__)
@click.argument("out", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--speech",
    "folders",
    type=(click.Path(exists=True, file_okay=False, path_type=Path), float),
    multiple=True,
    required=True,
    help="A folder of recordings, and its share of the speech. May be repeated.",
)
@click.option("--shards", default=110, show_default=True, help="Of 20 minutes and 130 MB each.")
@click.option("--seed", default=0, show_default=True)
@click.option("--jobs", default=os.cpu_count(), help="Processes; all cores by default.")
def main(out: Path, folders: Folders, shards: int, seed: int, jobs: int) -> None:
    out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(jobs) as pool:
        written = pool.map(partial(write_shard, out, folders, seed), range(shards + 1))
        for _ in track(written, "Simulating", total=shards + 1):
            pass


if __name__ == "__main__":
    main()
