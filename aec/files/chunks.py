"""The chunks of which WAV (RIFF, RIFX, RF64) and AIFF files are made."""

import io
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

_BYTE_ORDERS = {
    b"RIFFWAVE": "<",
    b"RF64WAVE": "<",
    b"RIFXWAVE": ">",
    b"FORMAIFF": ">",
    b"FORMAIFC": ">",
}
FILE_HEADER_BYTES = 12
_CHUNK_HEADER_BYTES = 8
_NAME = re.compile(rb"[ -~]{4}")
# These are chunks even if the file ends within them.
_TAG_NAMES = (b"LIST", b"id3 ", b"ID3 ", b"bext", b"iXML", b"cue ")
_MAX_CHUNKS = 1000  # real files have a handful
_SIZE_IS_IN_DS64 = 2**32 - 1


class Chunk(NamedTuple):
    """The content lies from `start` to `stop`, if the header is true.

    Attributes:
        order: The byte order, as `struct` writes it.
        long_size_at: For RF64's audio, where in the file its 64-bit size stands.
    """

    name: bytes
    start: int
    stop: int
    order: str
    long_size_at: int | None = None

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def padded_stop(self) -> int:
        return self.stop + self.size % 2

    def read(self, file: BinaryIO, limit: int | None = None) -> bytes:
        file.seek(self.start)
        return file.read(self.size if limit is None else min(self.size, limit))


def byte_order(head: bytes) -> str | None:
    """From a file's first 12 bytes. None unless it is WAV or AIFF."""
    return _BYTE_ORDERS.get(head[:4] + head[8:FILE_HEADER_BYTES])


def chunks_in(file: BinaryIO, start: int = 0) -> Iterator[Chunk]:
    """The chunks of the WAV or AIFF file at `start`, up to the first bytes that are no chunk."""
    file.seek(start)
    if not (order := byte_order(file.read(FILE_HEADER_BYTES))):
        return
    place, past_audio = start + FILE_HEADER_BYTES, False
    ds64: Chunk | None = None
    for _ in range(_MAX_CHUNKS):
        file.seek(place)
        head = file.read(FILE_HEADER_BYTES)
        if len(head) < _CHUNK_HEADER_BYTES or byte_order(head):
            return
        if past_audio and not is_chunk_at(file, place, order):
            return
        name, size = struct.unpack_from(f"{order}4sI", head)
        place += _CHUNK_HEADER_BYTES
        chunk = Chunk(name, place, place + size, order)
        if name == b"ds64":
            ds64 = chunk
        elif name == b"data" and size == _SIZE_IS_IN_DS64 and ds64:
            size = min(int.from_bytes(ds64.read(file, 16)[8:], "little"), 2**40)
            chunk = Chunk(name, place, place + size, order, ds64.start + 8)
        past_audio |= name in (b"data", b"SSND")
        yield chunk
        place = chunk.padded_stop


def is_chunk_at(file: BinaryIO, place: int, order: str) -> bool:
    """Samples seldom spell a name and a size that leads to the file's end or to another name."""
    end = file.seek(0, io.SEEK_END)
    file.seek(place)
    head = file.read(_CHUNK_HEADER_BYTES)
    if len(head) < _CHUNK_HEADER_BYTES or not _NAME.match(head):
        return False
    name, size = struct.unpack(f"{order}4sI", head)
    stop = file.seek(place + _CHUNK_HEADER_BYTES + size)
    return name in _TAG_NAMES or 0 <= end - stop <= 1 or bool(_NAME.search(file.read(5)))


def packed_chunk(name: bytes, content: bytes) -> bytes:
    """A chunk for a little-endian file."""
    return struct.pack("<4sI", name, len(content)) + content + bytes(len(content) % 2)
