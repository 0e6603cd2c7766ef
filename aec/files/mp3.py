"""MP3 files, which libsndfile reads to their end only through a pipe.

Given a file with no length tag, it guesses the length from the first frame's bit rate and stops
there, which can silently drop a third of the audio.
"""

import os
import re
import shutil
import threading
from contextlib import suppress
from typing import BinaryIO

import soundfile

_ID3_HEADER_BYTES = 10
_ID3V1_BYTES = 128
# The length tag in the first frame: its name, flags for both counts, the frames and the bytes.
_LENGTH_TAG = re.compile(rb"(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f].{4}(.{4})", re.DOTALL)
_LENGTH_TAG_END = 54  # at most: the frame's header and side information come first
_APE_HEADER_BYTES = 32
_SYSTEM_ERROR = 2  # libsndfile's SF_ERR_SYSTEM


def mp3_ranges(file: BinaryIO, size: int) -> list[tuple[int, int]]:
    """Where the audio of each MP3 starts and stops, if several were joined. Empty if it is none.

    The decoder stops where a length tag says, so the next MP3 is looked for there.
    """
    ranges: list[tuple[int, int]] = []
    start = _first_frame(file, 0)
    while start is not None:
        file.seek(start)
        tag = _LENGTH_TAG.search(file.read(_LENGTH_TAG_END))
        stop = start + int.from_bytes(tag[1]) if tag else start
        following = _first_frame(file, stop) if stop > start else None
        ranges.append((start, size if following is None else stop))
        start = following
    return ranges


def is_frame_header(head: bytes) -> bool:
    has_sync = len(head) > 1 and head[0] == 0xFF and head[1] >= 0xE0
    return has_sync and bool(head[1] & 0b110)  # layer 0 is AAC


def _first_frame(file: BinaryIO, place: int) -> int | None:
    """Where the MPEG frame is that follows any tags at `place`. None if something else follows."""
    while True:
        file.seek(place)
        head = file.read(_APE_HEADER_BYTES)
        if head.startswith(b"ID3"):
            digits = reversed(head[6:_ID3_HEADER_BYTES])  # of 7 bits each
            place += _ID3_HEADER_BYTES + sum(byte << 7 * n for n, byte in enumerate(digits))
        elif head.startswith(b"TAG"):
            place += _ID3V1_BYTES
        elif head.startswith(b"APETAGEX"):
            place += _APE_HEADER_BYTES + int.from_bytes(head[12:16], "little")
        else:
            return place if is_frame_header(head) else None


def piped(file: BinaryIO) -> int:
    """Open a pipe that carries `file`, and then closes it. The reader must close the pipe."""
    reading, writing = os.pipe()

    def feed() -> None:
        # The reader may stop early, which breaks the pipe.
        with suppress(OSError), file, os.fdopen(writing, "wb") as pipe:
            shutil.copyfileobj(file, pipe)

    threading.Thread(target=feed, daemon=True).start()
    return reading


def is_end_of_pipe(file: soundfile.SoundFile, error: soundfile.LibsndfileError) -> bool:
    """Windows reports the end of a pipe as a failed read, and libsndfile passes that on."""
    return file.format == "MP3" and error.code == _SYSTEM_ERROR
