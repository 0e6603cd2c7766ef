"""Audio output: rounded, never wrapped, of any size, and renamed into place when complete."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import soundfile

from aec.files.atomic import cannot_write, replacing
from aec.files.sndfile import native_name
from aec.files.tags import Tags
from aec.files.wav_tags import append_chunks

if TYPE_CHECKING:
    from aec.files.container import Track

CONTAINERS = {
    ".wav": "WAV",
    ".rf64": "RF64",
    ".w64": "W64",
    ".flac": "FLAC",
    ".aif": "AIFF",
    ".aiff": "AIFF",
    ".caf": "CAF",
    ".ogg": "OGG",
    ".opus": "OPUS",
    ".mp3": "MP3",
    ".m4a": "M4A",
    ".mp4": "MP4",
    ".m4v": "MP4",
    ".mov": "MOV",
    ".mkv": "MKV",
    ".mka": "MKV",
    ".webm": "WEBM",
    ".raw": "RAW",
    ".pcm": "RAW",
}
VIDEO_CONTAINERS = ("MP4", "MOV", "MKV", "WEBM")
_CODECS = {"OPUS": "OPUS", "WEBM": "OPUS", "M4A": "AAC", "MP4": "AAC"}
_VIDEO_SUBTYPES = ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")
# Audio at another rate is resampled to the next of these, or to the last.
_CODEC_RATES = {
    "OPUS": (8_000, 12_000, 16_000, 24_000, 48_000),
    "MPEG_LAYER_III": (8_000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000),
    "AAC": (8_000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 96_000),
}
_MAX_CHANNELS = {"MP3": 2, "M4A": 6, "MP4": 6, "FLAC": 8}
# Vorbis takes this many channels, from this rate on, for 5.1 sound with a subwoofer.
_SURROUND_CHANNELS, _VORBIS_SURROUND_RATE = 6, 40_000
_INTEGER_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_SAMPLE_BYTES = {name: bits // 8 for name, bits in _INTEGER_BITS.items()}
_SAMPLE_BYTES |= {"ULAW": 1, "ALAW": 1, "FLOAT": 4, "DOUBLE": 8}
_SUBSTITUTES = {
    "PCM_U8": "PCM_S8",
    "PCM_S8": "PCM_U8",
    "PCM_32": "PCM_24",
    "FLOAT": "PCM_24",
    "DOUBLE": "PCM_24",
}
_MAX_32_BIT_BYTES = 2**32 - 2**16  # leaves space for the header
_WRITE_SAMPLES = 1 << 14  # libsndfile's Vorbis encoder overflows the stack on large writes
_PROBE_BYTES = 1 << 13


def output_format(path: Path, subtype: str, samples: int = 0) -> tuple[str, str]:
    """The container for `path` and `samples`, and its sample format nearest to `subtype`."""
    container = CONTAINERS.get(path.suffix.lower())
    if container is None:
        raise ValueError(f"cannot tell a format from {path}; end it in {', '.join(CONTAINERS)}")
    if container in _CODECS:
        return container, _CODECS[container]
    if container in VIDEO_CONTAINERS:
        return container, subtype if subtype in _VIDEO_SUBTYPES else "PCM_16"
    # A compressed format is not kept: encoding again would add noise and change the length.
    wanted = subtype if subtype in _SAMPLE_BYTES else "PCM_16"
    choices = (wanted, _SUBSTITUTES.get(wanted, "PCM_16"), soundfile.default_subtype(container))
    subtype = next(
        choice for choice in choices if choice and soundfile.check_format(container, choice)
    )
    if container in ("WAV", "AIFF") and samples * _SAMPLE_BYTES[subtype] > _MAX_32_BIT_BYTES:
        if container == "AIFF":
            raise ValueError(f"{path} would pass 4 GiB, the most AIFF holds; use .wav or .flac")
        container = "RF64"
    return container, subtype


def check_channels(path: Path, sample_rate: int, channels: int) -> None:
    """Refuse a format that cannot hold every channel in full."""
    container, _ = output_format(path, "PCM_16")
    is_surround_vorbis = channels == _SURROUND_CHANNELS and sample_rate >= _VORBIS_SURROUND_RATE
    if channels > _MAX_CHANNELS.get(container, channels):
        fault = f"holds at most {_MAX_CHANNELS[container]} channels, not {channels}"
    elif container == "OGG" and is_surround_vorbis:
        fault = f"would code one of {channels} channels as a subwoofer"
    else:
        return
    raise ValueError(f"cannot write {path}: {container} {fault}; use .wav or .opus")


@contextmanager
def writing_audio(
    path: Path,
    sample_rate: int,
    channels: int,
    *,
    subtype: str = "PCM_16",
    frames: int = 0,
    read_tags: Callable[[], Tags] = Tags,
    replaced: "Track | None" = None,
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends float audio to a file, which becomes `path` on success.

    The suffix picks the container. Overload saturates, except in float formats, which keep it.

    Args:
        frames: The most samples that will be written: a WAV file that could pass 4 GiB is RF64.
        read_tags: Called only when the tags are written, as it may have to import PyAV.
        replaced: For a video format: the audio takes this track's place in a copy of its file.
    """
    container, subtype = output_format(path, subtype, frames * channels)
    check_channels(path, sample_rate, channels)
    rates = _CODEC_RATES.get(subtype, (sample_rate,))
    rate = next((rate for rate in rates if rate >= sample_rate), rates[-1])

    def tags() -> Tags:
        return read_tags().resampled(sample_rate, rate)

    is_surround_opus = container == "OPUS" and channels > 2  # libsndfile would favour the front
    with replacing(path) as temporary:
        if container in ("M4A", *VIDEO_CONTAINERS) or is_surround_opus:
            from aec.files.track_writer import TrackFormat, writing_track  # PyAV is slow to import

            form = TrackFormat(container, subtype, rate, channels)
            encoder = writing_track(temporary, form, tags(), replaced)
        else:
            encoder = _encoding(temporary, path, rate, channels, container, subtype, tags)
        with encoder as encode:
            resampler = None
            if rate != sample_rate:
                import soxr

                resampler = soxr.ResampleStream(sample_rate, rate, channels)

            def write(audio: np.ndarray, *, last: bool = False) -> None:
                if resampler:
                    audio = np.nan_to_num(audio).reshape(-1, channels).astype(np.float32)
                    audio = resampler.resample_chunk(audio, last)
                for start in range(0, len(audio), _WRITE_SAMPLES):
                    encode(quantised(audio[start : start + _WRITE_SAMPLES], subtype))

            yield write
            write(np.zeros((0, channels)), last=True)
        _check_free_space(temporary, path)


@contextmanager
def _encoding(
    temporary: Path,
    path: Path,
    rate: int,
    channels: int,
    container: str,
    subtype: str,
    read_tags: Callable[[], Tags],
) -> Iterator[Callable[[np.ndarray], None]]:
    """By libsndfile, into `temporary`. Errors name `path`."""
    kind = "OGG" if container == "OPUS" else container
    try:
        file = soundfile.SoundFile(
            native_name(temporary), "w", rate, channels, subtype, format=kind
        )
    except (soundfile.LibsndfileError, ValueError):
        _check_free_space(temporary, path)
        raise ValueError(
            f"cannot write {path}: {container} does not take {channels} channel(s) "
            f"at {rate} Hz; use .wav"
        ) from None

    def encode(samples: np.ndarray) -> None:
        try:
            file.write(samples)
        except (soundfile.LibsndfileError, AssertionError) as error:  # a short write asserts
            _check_free_space(temporary, path)
            raise OSError(f"cannot write {path}: {error}; choose another place") from error

    with file:
        yield encode
    _check_free_space(temporary, path)
    tags = read_tags()
    if tags.wav_chunks:
        append_chunks(temporary, tags.wav_chunks)
    elif tags.need_translation:
        from aec.files.ffmpeg_tags import tag_finished_file  # PyAV is slow to import

        tag_finished_file(temporary, container, rate, tags)


def write_audio(path: Path, audio: np.ndarray, sample_rate: int, subtype: str = "PCM_16") -> None:
    """Write a whole float array, (samples,) or (samples, channels), as `writing_audio` does."""
    channels = 1 if audio.ndim == 1 else audio.shape[1]
    with writing_audio(path, sample_rate, channels, subtype=subtype, frames=len(audio)) as write:
        write(audio)


def quantised(audio: np.ndarray, subtype: str) -> np.ndarray:
    """Floats, or int32 at full scale. libsndfile would round down, and wrap mu-law and A-law."""
    audio = np.nan_to_num(audio, posinf=1, neginf=-1)
    if subtype in ("FLOAT", "DOUBLE"):
        return audio
    if subtype not in _INTEGER_BITS:
        return np.clip(audio, -1, 1)
    full_scale = 2.0 ** (_INTEGER_BITS[subtype] - 1)
    steps = np.clip(np.rint(audio.astype(np.float64) * full_scale), -full_scale, full_scale - 1)
    return (steps * (2**31 / full_scale)).astype(np.int32)


def _check_free_space(temporary: Path, path: Path) -> None:
    """libsndfile hides why a write failed, and at closing that it did. Trying again shows it."""
    size = temporary.stat().st_size
    try:
        with temporary.open("ab") as file:
            file.write(bytes(_PROBE_BYTES))
    except OSError as error:
        raise cannot_write(path, error) from error
    os.truncate(temporary, size)
