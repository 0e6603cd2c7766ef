"""Replaces the tags of an Ogg Vorbis or Opus file, and leaves its audio pages as they are."""

import itertools
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

# Signature, version, flags, sample position, stream, page number, checksum, segment count.
_PAGE_HEADER = struct.Struct("<4sBBqIIIB")
_SEGMENT_BYTES = _SEGMENTS_PER_PAGE = 255
_CONTINUES_PACKET = 1
_OPUS_TAGS, _VORBIS_TAGS = b"OpusTags", b"\x03vorbis"
_BIT_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))

_Page = tuple[int, int, int, list[bytes]]  # flags, sample position, stream, segments


def opus_comments(file: BinaryIO) -> bytes:
    """The tags of an Opus file, in the form that Vorbis shares."""
    pages = _pages(file)
    next(pages)
    return _packets(pages, 1)[0].removeprefix(_OPUS_TAGS)


def copy_with_comments(old: BinaryIO, new: BinaryIO, comments: bytes) -> None:
    pages = _pages(old)
    first = _, _, stream, (identification, *_) = next(pages)
    if identification.startswith(b"OpusHead"):
        _packets(pages, 1)
        packets = [_OPUS_TAGS + comments]
    else:  # the codebooks follow on the same page
        packets = [_VORBIS_TAGS + comments + b"\x01", _packets(pages, 2)[1]]
    for number, page in enumerate(itertools.chain([first], _paged(packets, stream), pages)):
        new.write(_packed(page, number))


def _pages(file: BinaryIO) -> Iterator[_Page]:
    while header := file.read(_PAGE_HEADER.size):
        _, _, flags, position, stream, _, _, count = _PAGE_HEADER.unpack(header)
        yield flags, position, stream, [file.read(size) for size in file.read(count)]


def _packets(pages: Iterator[_Page], count: int) -> list[bytes]:
    """The next `count` packets, which must end with a page. A short segment ends a packet."""
    packets: list[list[bytes]] = [[]]
    while len(packets) <= count:
        for segment in next(pages)[3]:
            packets[-1].append(segment)
            if len(segment) < _SEGMENT_BYTES:
                packets.append([])
    return [b"".join(segments) for segments in packets[:count]]


def _paged(packets: list[bytes], stream: int) -> Iterator[_Page]:
    for packet in packets:
        starts = range(0, len(packet) + 1, _SEGMENT_BYTES)
        segments = [packet[start : start + _SEGMENT_BYTES] for start in starts]
        for first in range(0, len(segments), _SEGMENTS_PER_PAGE):
            stop = first + _SEGMENTS_PER_PAGE
            position = 0 if stop >= len(segments) else -1  # -1: no packet ends on this page
            yield _CONTINUES_PACKET if first else 0, position, stream, segments[first:stop]


def _packed(page: _Page, number: int) -> bytes:
    flags, position, stream, segments = page
    body = bytes(map(len, segments)) + b"".join(segments)

    def with_checksum(checksum: int) -> bytes:
        fields = flags, position, stream, number, checksum, len(segments)
        return _PAGE_HEADER.pack(b"OggS", 0, *fields) + body

    # Ogg's checksum is zlib's with the bits in the opposite order, and without its two inversions.
    mirrored = zlib.crc32(with_checksum(0).translate(_BIT_REVERSED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return with_checksum(int(f"{mirrored:032b}"[::-1], 2))
