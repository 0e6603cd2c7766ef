"""Files of a live run. It cannot be repeated, so they are visible and valid at every moment."""

import itertools
import os
import struct
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np

from aec.files.atomic import cannot_write, put_in_place
from aec.files.reader import AudioFile
from aec.files.writer import quantised, writing_audio

_SAMPLE_FORMATS = {"PCM_16": (1, 2), "FLOAT": (3, 4)}  # WAV's code, and bytes
_UNKNOWN_SIZE = 2**32 - 1


class GrowingFile:
    """Gives a file to write in place. If `target` exists, that is a file beside it until `finish`.

    Attributes:
        path: Where the written data is now.
    """

    def __init__(self, target: Path, suffix: str | None = None) -> None:
        self.path = self.target = target
        self._suffix = suffix or target.suffix

    def __enter__(self) -> Path:
        target, numbers = self.target, itertools.chain([""], (f"-{n}" for n in itertools.count(2)))
        beside = (target.with_name(f"{target.stem}.recording{n}{self._suffix}") for n in numbers)
        for path in itertools.chain([target] if self._suffix == target.suffix else [], beside):
            with suppress(FileExistsError):
                path.touch(exist_ok=False)
                self.path = path
                break
        return self.path

    def __exit__(self, kind: object, error: BaseException | None, _: TracebackType | None) -> None:
        if error and not self.path.stat().st_size:
            self.path.unlink()
        if isinstance(error, OSError) and error.strerror and not error.filename:
            raise cannot_write(self.path, error) from error

    def finish(self) -> None:
        """Take the target's name."""
        if self.path != self.target:
            put_in_place(self.path, self.target)
            self.path = self.target


class Recording:
    """A WAV file whose header is correct after every write. Use it in a `with` block.

    `finish` gives it the name and the format of `target`. Without that, an older file stays as it
    is, and `path` holds all that was written.
    """

    def __init__(self, target: Path, sample_rate: int, channels: int, subtype: str) -> None:
        self.target, self._subtype = target, subtype
        self._sample_rate, self._channels = sample_rate, channels
        self._is_wav = target.suffix.lower() == ".wav"
        self._place = GrowingFile(target, None if self._is_wav else ".wav")
        self._block_align = channels * _SAMPLE_FORMATS[subtype][1]
        self.frames = 0

    @property
    def path(self) -> Path:
        return self._place.path

    def __enter__(self) -> Self:
        self._file = self._place.__enter__().open("r+b", buffering=0)
        try:
            self.write(np.zeros((0, self._channels), np.float32))
        except OSError:
            self.__exit__(OSError)
            raise
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        with self._file, suppress(OSError):
            os.fsync(self._file.fileno())
        if kind and not self.frames:
            self.path.unlink()

    def write(self, audio: np.ndarray) -> None:
        """Append (samples, channels). On a full disk, what fits of every channel is kept."""
        samples = quantised(audio, self._subtype)
        samples = (
            samples.astype("<f4") if self._subtype == "FLOAT" else (samples >> 16).astype("<i2")
        )
        data, start = samples.tobytes(), len(self._header())
        try:
            try:
                self._file.seek(start + self.frames * self._block_align)
                while data:
                    data = data[self._file.write(data) :]
            finally:
                self.frames += (samples.nbytes - len(data)) // self._block_align
                if data:
                    self._file.truncate(start + self.frames * self._block_align)
                self._file.seek(0)
                self._file.write(self._header())
        except OSError as error:
            raise cannot_write(self.path, error) from error

    def finish(self) -> None:
        """Call it after the `with` block."""
        if self._is_wav:
            self._place.finish()
            return
        layout = self.target, self._sample_rate, self._channels
        with writing_audio(*layout, subtype=self._subtype, frames=self.frames) as write:
            for block in AudioFile(self.path).blocks() if self.frames else ():
                write(block)
        self.path.unlink()
        self._place.path = self.target

    def _header(self) -> bytes:
        """Past 4 GiB, the JUNK chunk that reserved its space becomes RF64's table of sizes."""
        code, sample_bytes = _SAMPLE_FORMATS[self._subtype]
        rate, align, size = self._sample_rate, self._block_align, self.frames * self._block_align
        form = struct.pack(
            "<HHIIHH", code, self._channels, rate, rate * align, align, 8 * sample_bytes
        )
        whole = size + 72
        if whole < _UNKNOWN_SIZE:
            magic, table = b"RIFF", struct.pack("<4sI28x", b"JUNK", 28)
        else:
            magic, table = b"RF64", struct.pack("<4sIQQQ4x", b"ds64", 28, whole, size, self.frames)
            whole = size = _UNKNOWN_SIZE
        chunks = table + b"fmt " + struct.pack("<I", len(form)) + form
        return (
            struct.pack("<4sI4s", magic, whole, b"WAVE")
            + chunks
            + struct.pack("<4sI", b"data", size)
        )
