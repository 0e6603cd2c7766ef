"""The chunks in which a WAV file keeps its tags, its Broadcast WAV time and its markers."""

import io
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from aec.files.chunks import FILE_HEADER_BYTES, chunks_in, packed_chunk
from aec.files.tags import Marker

# Others describe the samples (their format, peaks or checksum), and would be untrue of the result.
_TAG_CHUNKS = {b"LIST", b"id3 ", b"ID3 ", b"DISP", b"_PMX"}  # text
_TAG_CHUNKS |= {b"bext", b"iXML", b"axml", b"cart", b"umid"}  # of field recorders and broadcasters
_TAG_CHUNKS |= {b"cue ", b"plst", b"smpl", b"inst", b"acid"}  # markers, loops and tempo
_MAX_CHUNK_BYTES = 1 << 25  # holds any cover picture
# From version 2 on, a bext chunk has five loudness figures. This value says "not measured".
_BEXT_VERSION = slice(346, 348)
_BEXT_LOUDNESS, _UNMEASURED = slice(412, 422), b"\xff\x7f" * 5
_RF64_SIZE_AT = 20


def is_wav(path: Path) -> bool:
    """Of the usual, little-endian kind."""
    with path.open("rb") as file:
        head = file.read(FILE_HEADER_BYTES)
    return head[:4] in (b"RIFF", b"RF64") and head[8:] == b"WAVE"


def tag_chunks(file: BinaryIO) -> bytes:
    """Those of a WAV file's chunks that stay true when its samples change."""
    packed = []
    for chunk in list(chunks_in(file)):
        if chunk.name not in _TAG_CHUNKS or chunk.size > _MAX_CHUNK_BYTES:
            continue
        if len(content := bytearray(chunk.read(file))) < chunk.size:
            continue  # the file ends within it
        if chunk.name == b"bext" and len(content) >= _BEXT_LOUDNESS.stop:
            has_loudness = int.from_bytes(content[_BEXT_VERSION], "little") >= 2
            content[_BEXT_LOUDNESS] = _UNMEASURED if has_loudness else content[_BEXT_LOUDNESS]
        packed.append(packed_chunk(chunk.name, bytes(content)))
    return b"".join(packed)


def marker_chunks(markers: Sequence[Marker], sample_rate: int) -> bytes:
    """A cue point with a label for each marker."""
    points, labels = [], []
    for number, marker in enumerate(markers, 1):
        if 0 <= (sample := round(marker.start_s * sample_rate)) < 2**32:
            points.append(struct.pack("<II4sIII", number, sample, b"data", 0, 0, sample))
            title = marker.title.encode(errors="replace") + b"\0"
            labels.append(packed_chunk(b"labl", struct.pack("<I", number) + title))
    if not points:
        return b""
    cues = packed_chunk(b"cue ", struct.pack("<I", len(points)) + b"".join(points))
    return cues + packed_chunk(b"LIST", b"adtl" + b"".join(labels))


def append_chunks(path: Path, chunks: bytes) -> None:
    """Add packed chunks to the end of a finished WAV or RF64 file."""
    with path.open("rb+") as file:
        is_rf64 = file.read(4) == b"RF64"
        file.write(bytes(file.seek(0, io.SEEK_END) % 2) + chunks)
        size = file.tell() - 8
        file.seek(_RF64_SIZE_AT if is_rf64 else 4)
        file.write(struct.pack("<Q", size) if is_rf64 else struct.pack("<I", min(size, 2**32 - 1)))
