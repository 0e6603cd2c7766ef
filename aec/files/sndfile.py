"""Decoding by libsndfile: WAV, FLAC, Ogg, MP3, AIFF and the like, and raw PCM."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile

from aec.files.mp3 import is_end_of_pipe, is_frame_header, piped
from aec.files.parts import Part
from aec.files.raw import RawFormat

_BLOCK_SAMPLES = 1 << 14
_UNKNOWN_LENGTH = 1 << 62  # libsndfile gives the largest integer where a header has no length
_TRUNCATED_IN_LOG = re.compile(
    r"(SSND|Data Size|riff) *: [1-9]\d* \(should be|lacks an end-of-stream"
)


class SndfileDecoder:
    """A `Decoder`. Raises `soundfile.LibsndfileError` for a format that it does not know."""

    def __init__(self, part: Part, raw: RawFormat | None) -> None:
        self._part, self._raw = part, raw
        with self._opened() as file:
            self.sample_rate: int = file.samplerate
            self.channels: int = file.channels
            self.subtype: str = file.subtype
            self.frames: int | None = file.frames if file.frames < _UNKNOWN_LENGTH else None
            self.truncated = bool(_TRUNCATED_IN_LOG.search(file.extra_info))

    def blocks(self, on_damage: Callable[[], None]) -> Iterator[np.ndarray]:
        with self._opened() as file:
            while True:
                block = np.full((_BLOCK_SAMPLES, file.channels), np.nan, np.float32)
                try:
                    block = file.read(out=block)
                except soundfile.LibsndfileError as error:
                    if not is_end_of_pipe(file, error):
                        on_damage()
                    if len(block := block[~np.isnan(block[:, -1])]):  # decoded before the error
                        yield block
                    return
                if not len(block):
                    return
                yield block

    @contextmanager
    def _opened(self) -> Iterator[soundfile.SoundFile]:
        part = self._part
        with part.open() as content:
            is_mp3 = is_frame_header(content.read(2))
            content.seek(0)
            if self._raw:
                file = _ForwardOnly(native_name(part.path), **self._raw.for_soundfile())
            elif is_mp3:
                file = _ForwardOnly(piped(part.open()))
            elif part.is_whole_file and part.path.suffix.lower() != ".raw":
                file = _ForwardOnly(native_name(part.path))
            else:  # given the name, soundfile would take any .raw file for raw PCM
                file = _ForwardOnly(content)
            with file:
                yield file


def native_name(path: Path) -> str | bytes:
    """`path` in the form in which libsndfile can open any name."""
    return str(path) if os.name == "nt" else os.fsencode(path.absolute())


class _ForwardOnly(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, which garbles MP3 and fails in a cut FLAC.
        return False
