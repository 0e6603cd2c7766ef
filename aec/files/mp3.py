"""MP3 files, which libsndfile reads to their end only through a pipe.

Given a file with no length tag, it guesses the length from the first frame's bit rate and stops
there, which can silently drop a third of the audio.
"""

import os
import shutil
import threading
from contextlib import suppress
from pathlib import Path

import soundfile

_ID3_HEADER_BYTES = 10
_SYSTEM_ERROR = 2  # libsndfile's SF_ERR_SYSTEM


def mp3_start(path: Path) -> int | None:
    """Where the first MPEG frame is, past any ID3 tag. None if the file does not start with one."""
    with path.open("rb") as file:
        head, start = file.read(_ID3_HEADER_BYTES), 0
        if head.startswith(b"ID3"):
            size = sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:])))
            start = file.seek(_ID3_HEADER_BYTES + size)
            head = file.read(2)
    has_sync = len(head) > 1 and head[0] == 0xFF and head[1] >= 0xE0
    return start if has_sync and head[1] & 0b110 else None  # layer 0 is AAC


def piped(path: Path, start: int) -> int:
    """Open a pipe that carries the file from `start`. Whoever reads it must close it."""
    reading, writing = os.pipe()

    def feed() -> None:
        # The reader may stop early, which breaks the pipe.
        with suppress(OSError), os.fdopen(writing, "wb") as pipe, path.open("rb") as file:
            file.seek(start)
            shutil.copyfileobj(file, pipe)

    threading.Thread(target=feed, daemon=True).start()
    return reading


def is_end_of_pipe(file: soundfile.SoundFile, error: soundfile.LibsndfileError) -> bool:
    """Windows reports the end of a pipe as a failed read, and libsndfile passes that on."""
    return file.format == "MP3" and error.code == _SYSTEM_ERROR
