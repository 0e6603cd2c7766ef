"""Audio output: rounded, never wrapped, of any size, and renamed into place when complete."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile

from aec.files.atomic import cannot_write, replacing
from aec.files.reader import native_name

_CONTAINERS = {
    ".wav": "WAV",
    ".rf64": "RF64",
    ".w64": "W64",
    ".flac": "FLAC",
    ".aif": "AIFF",
    ".aiff": "AIFF",
    ".caf": "CAF",
    ".ogg": "OGG",
    ".mp3": "MP3",
}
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
_MAX_32_BIT_BYTES = 2**32 - 2**16  # leaves room for the header
_WRITE_FRAMES = 1 << 14  # libsndfile's Vorbis encoder overflows the stack on large writes
_PROBE_BYTES = 1 << 13


def output_format(path: Path, subtype: str, samples: int = 0) -> tuple[str, str]:
    """The container for `path` and `samples`, and its sample format nearest to `subtype`."""
    container = _CONTAINERS.get(path.suffix.lower())
    if container is None:
        raise ValueError(f"cannot tell a format from {path}; end it in {', '.join(_CONTAINERS)}")
    # A compressed format is not kept: encoding again would add noise and change the length.
    wanted = subtype if subtype in _SAMPLE_BYTES else "PCM_16"
    choices = (wanted, _SUBSTITUTES.get(wanted, "PCM_16"), soundfile.default_subtype(container))
    subtype = next(choice for choice in choices if soundfile.check_format(container, choice))
    if container in ("WAV", "AIFF") and samples * _SAMPLE_BYTES[subtype] > _MAX_32_BIT_BYTES:
        if container == "AIFF":
            raise ValueError(f"{path} would pass 4 GiB, the most AIFF holds; use .wav or .flac")
        container = "RF64"
    return container, subtype


@contextmanager
def writing_audio(
    path: Path, sample_rate: int, channels: int, *, subtype: str = "PCM_16", frames: int = 0
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends float audio to a file, which becomes `path` on success.

    The suffix picks the container. `frames` is the most that will be written: a WAV file that
    could pass 4 GiB is made RF64. Overload saturates, except in float formats, which keep it.
    """
    container, subtype = output_format(path, subtype, frames * channels)
    with replacing(path) as temporary:
        try:
            file = soundfile.SoundFile(
                native_name(temporary), "w", sample_rate, channels, subtype, format=container
            )
        except soundfile.LibsndfileError:
            _check_room(temporary, path)
            raise ValueError(
                f"cannot write {path}: {container} does not take {channels} channel(s) "
                f"at {sample_rate} Hz; use .wav"
            ) from None

        def write(audio: np.ndarray) -> None:
            try:
                for start in range(0, len(audio), _WRITE_FRAMES):
                    file.write(_quantise(audio[start : start + _WRITE_FRAMES], subtype))
            except (soundfile.LibsndfileError, AssertionError) as error:  # a short write asserts
                _check_room(temporary, path)
                raise OSError(f"cannot write {path}: {error}; choose another place") from error

        with file:
            yield write
        _check_room(temporary, path)


def write_audio(path: Path, audio: np.ndarray, sample_rate: int, subtype: str = "PCM_16") -> None:
    """Write a whole float array, (frames,) or (frames, channels), as `writing_audio` does."""
    channels = 1 if audio.ndim == 1 else audio.shape[1]
    with writing_audio(path, sample_rate, channels, subtype=subtype, frames=len(audio)) as write:
        write(audio)


def _quantise(audio: np.ndarray, subtype: str) -> np.ndarray:
    """Round and saturate: libsndfile rounds down, and wraps mu-law and A-law."""
    audio = np.nan_to_num(audio, posinf=1, neginf=-1)
    if subtype in ("FLOAT", "DOUBLE"):
        return audio
    if subtype not in _INTEGER_BITS:
        return np.clip(audio, -1, 1)
    full_scale = 2.0 ** (_INTEGER_BITS[subtype] - 1)
    steps = np.clip(np.rint(audio.astype(np.float64) * full_scale), -full_scale, full_scale - 1)
    return (steps * (2**31 / full_scale)).astype(np.int32)


def _check_room(temporary: Path, path: Path) -> None:
    """libsndfile hides why a write failed, and at closing that it did. Trying again shows it."""
    size = temporary.stat().st_size
    try:
        with temporary.open("ab") as file:
            file.write(bytes(_PROBE_BYTES))
    except OSError as error:
        raise cannot_write(path, error) from error
    os.truncate(temporary, size)
