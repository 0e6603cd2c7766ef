"""Splits a file into parts that can each be decoded as a whole file.

A decoder stops at the length that the first header gives. That loses audio when several files
were joined with `cat`, or when a recorder died and left an early length in the header.
"""

import io
import itertools
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from aec.files.chunks import Chunk, byte_order, chunks_in, is_chunk_at
from aec.files.mp3 import mp3_ranges

OGG_FIRST_PAGE = b"OggS\0\2"
# The bytes that begin a file, where they are too many to occur in its audio by chance.
_SIGNATURES = {
    b"OggS": re.compile(re.escape(OGG_FIRST_PAGE)),
    b"fLaC": re.compile(b"fLaC[\0\x80]\0\0\x22"),
}
_SIGNATURE_BYTES = 8
_SCAN_BYTES = 1 << 20
_AUDIO_CHUNKS = (b"data", b"SSND")
_APPENDED_TAGS = (b"TAG", b"ID3", b"APETAGEX")
_MAX_PADDING_BYTES = 512  # some recorders fill a file up to a whole disk sector
_MAX_CHUNK_BYTES = 2**32 - 1


class Part(NamedTuple):
    """The bytes from `start` to `stop` of a file.

    `corrected_size` is a place within the part, and the bytes to read there: it replaces the length
    in a header that is followed by more audio than it states. `stated_bytes` is that length.
    """

    path: Path
    start: int
    stop: int
    corrected_size: tuple[int, bytes] | None = None
    stated_bytes: int = 0

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def is_whole_file(self) -> bool:
        return self == (self.path, 0, self.path.stat().st_size, None, 0)

    def open(self) -> BinaryIO:
        return io.BufferedReader(_PartReader(self))


def parts_of(path: Path) -> list[Part]:
    """An ordinary file has one."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(12)
        if byte_order(head):
            return list(_chunked_parts(path, file, size))
        if signature := _SIGNATURES.get(head[:4]):
            starts = sorted({0, *_places_of(signature, file)})
            return [Part(path, *edges) for edges in itertools.pairwise([*starts, size])]
        return [Part(path, *edges) for edges in mp3_ranges(file, size) or [(0, size)]]


def _places_of(signature: re.Pattern[bytes], file: BinaryIO) -> Iterator[int]:
    for start in itertools.count(0, _SCAN_BYTES):
        file.seek(start)
        if not (data := file.read(_SCAN_BYTES + _SIGNATURE_BYTES)):
            return
        yield from (start + match.start() for match in signature.finditer(data))


def _chunked_parts(path: Path, file: BinaryIO, size: int) -> Iterator[Part]:
    """Of WAV and AIFF files."""
    start = 0
    while chunks := list(chunks_in(file, start)):
        last = chunks[-1]
        ends = (last.padded_stop, last.stop)  # some writers leave out the padding byte
        following = next((end for end in ends if byte_order(_read(file, end, 12))), None)
        if following is None:
            audio = next((chunk for chunk in chunks if chunk.name in _AUDIO_CHUNKS), None)
            if audio and _audio_follows(file, audio, size):
                yield Part(path, start, size, _corrected_size(start, audio, size), audio.size)
                return
            break
        yield Part(path, start, following)
        start = following
    yield Part(path, start, size)


def _audio_follows(file: BinaryIO, audio: Chunk, size: int) -> bool:
    """Whether the bytes after the stated end of the audio are anything but tags or padding."""
    return size - audio.stop > _MAX_PADDING_BYTES and not any(
        is_chunk_at(file, end, audio.order) or _read(file, end, 8).startswith(_APPENDED_TAGS)
        for end in (audio.padded_stop, audio.stop)
    )


def _corrected_size(start: int, audio: Chunk, size: int) -> tuple[int, bytes]:
    if audio.long_size_at is not None:
        return audio.long_size_at - start, struct.pack("<Q", size - audio.start)
    true_size = min(size - audio.start, _MAX_CHUNK_BYTES)
    return audio.start - 4 - start, struct.pack(f"{audio.order}I", true_size)


def _read(file: BinaryIO, place: int, count: int) -> bytes:
    file.seek(place)
    return file.read(count)


class _PartReader(io.RawIOBase):
    def __init__(self, part: Part) -> None:
        self._part, self._position = part, 0
        self._file = part.path.open("rb", buffering=0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._part.size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        first = self._position
        count = max(0, min(len(buffer), self._part.size - first))
        data = bytearray(_read(self._file, self._part.start + first, count) if count else b"")
        if self._part.corrected_size:
            place, size = self._part.corrected_size
            for index, byte in enumerate(size, place - first):
                if 0 <= index < len(data):
                    data[index] = byte
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()
