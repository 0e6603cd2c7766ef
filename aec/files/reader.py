"""Audio files of any common format, read in constant memory as float32 (frames, channels)."""

import math
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import soundfile

from aec.files.mp3 import is_end_of_pipe, mp3_start, piped
from aec.files.raw import RAW_SUFFIXES, RawFormat, has_header
from aec.files.source import Cursor, resampled
from aec.files.wav import wav_layout
from aec.limits import MAX_FILE_CHANNELS, MAX_FILE_RATE, MIN_FILE_RATE

if TYPE_CHECKING:
    from aec.files.container import Track

_BLOCK_FRAMES = 1 << 14
_UNKNOWN_FRAMES = 1 << 62  # libsndfile gives the largest integer where a header has no length
_SHORTFALL_S = 0.1  # an MP3's stated length is only good to a few of its frames
_INTEGER_SCALE_LEVEL = 32  # 30 dB over full scale is no overload, but unscaled int16
_OGG_FIRST_PAGE, _OGG_HEAD_BYTES = b"OggS\0\2", 1 << 10
_CUT_SHORT_IN_LOG = re.compile(
    r"(SSND|Data Size|riff) *: [1-9]\d* \(should be|lacks an end-of-stream"
)


class AudioFile:
    """An audio file that can be read any number of times. It holds nothing open.

    Whatever is wrong with it raises ValueError or OSError at once, in one line for the user.

    Args:
        path: The file.
        channels: Those to keep, counted from 1 as on the command line. All by default.
        track: Of a container, counted from 1. The first by default.
        raw: How to read the file if it has no header.

    Attributes:
        path, sample_rate, channels: `channels` counts those that are kept.
        tracks: How many audio tracks the file has.
        subtype: libsndfile's name for the sample format, such as "PCM_16".
        frames: The header's claim (None without one), and the true count after a full read.
        warnings: Damage found so far. Some shows only once the end has been read.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        channels: Sequence[int] | None = None,
        track: int | None = None,
        raw: RawFormat | None = None,
    ) -> None:
        self.path = Path(path)
        self.warnings: list[str] = []
        _check_readable(self.path)
        self._raw = _raw_format(self.path, raw)
        layout = wav_layout(self.path)
        if layout:
            self._check_limits(layout.sample_rate, layout.channels)
        self._layout = layout if layout and layout.needs_own_decoder else None
        self._track: Track | None = None
        self.frames: int | None
        if self._layout:
            rate, count = self._layout.sample_rate, self._layout.channels
            self.subtype, self.frames = self._layout.subtype, self._layout.frames
        else:
            rate, count = self._read_header(track or 1)
            self._check_limits(rate, count)
        self.tracks: int = self._track.count if self._track else 1
        if (track or 1) > self.tracks:
            raise ValueError(
                f"{self.path} has one audio track, so no track {track}; leave that out"
            )
        if layout and layout.truncated:
            self._warn_truncated()
        self.sample_rate: int = rate
        for channel in channels or ():
            if not 1 <= channel <= count:
                raise ValueError(f"{self.path} has no channel {channel}; pick from 1 to {count}")
        self._columns = [channel - 1 for channel in channels or range(1, count + 1)]
        self.channels = len(self._columns)
        if next(self._decode(), None) is None:
            raise ValueError(f"{self.path} holds no audio, only a header; record or copy it again")

    def blocks(self, sample_rate: int | None = None) -> Iterator[np.ndarray]:
        """Yield the audio from its start, resampled if asked. NaN and infinity become silence."""
        return resampled(self._checked_blocks(), self.channels, self.sample_rate, sample_rate)

    def read(self, sample_rate: int | None = None) -> np.ndarray:
        """The whole of `blocks` as one array."""
        return np.concatenate(list(self.blocks(sample_rate)))

    def warn(self, fault: str) -> None:
        if (warning := f"{self.path} {fault}.") not in self.warnings:
            self.warnings.append(warning)

    def _read_header(self, track: int) -> tuple[int, int]:
        """The rate and the channel count, by libsndfile or else by FFmpeg."""
        complaint = ""
        if not _has_several_ogg_streams(self.path):
            try:
                with _open(self.path, self._raw) as file:
                    self.subtype = file.subtype
                    self.frames = file.frames if file.frames < _UNKNOWN_FRAMES else None
                    if _CUT_SHORT_IN_LOG.search(file.extra_info):
                        self._warn_truncated()
                    return file.samplerate, file.channels
            except soundfile.LibsndfileError as error:
                complaint = error.error_string.rstrip(".")
        self._track = _open_track(self.path, track, complaint)
        self.subtype, self.frames = self._track.subtype, self._track.frames
        return self._track.sample_rate, self._track.channels

    def _checked_blocks(self) -> Iterator[np.ndarray]:
        count = 0
        for block in self._decode():
            block = np.ascontiguousarray(block[:, self._columns])
            if not np.isfinite(block).all():
                self.warn("has samples that are NaN or infinite; they were taken as silence")
                block[~np.isfinite(block)] = 0
            if np.count_nonzero(np.abs(block) > _INTEGER_SCALE_LEVEL) > block.size / 10:
                command = conversion_command(self.path, "-af", "volume=1/32768")
                self.warn(f"holds integer-sized floats; `{command}` scales them to ±1")
            count += len(block)
            yield block
        if count < (self.frames or 0) - _SHORTFALL_S * self.sample_rate:
            self._warn_truncated()
        self.frames = count

    def _decode(self) -> Iterator[np.ndarray]:
        if self._layout:
            yield from self._layout.blocks(_BLOCK_FRAMES)
            return
        if self._track:
            # A codec's frames are short, and each block has its cost.
            yield from Cursor(
                self._track.blocks(self._warn_truncated), self._track.channels
            ).blocks(math.inf)
            return
        with _open(self.path, self._raw) as file:
            while True:
                block = np.full((_BLOCK_FRAMES, file.channels), np.nan, np.float32)
                try:
                    block = file.read(out=block)
                except soundfile.LibsndfileError as error:
                    if not is_end_of_pipe(file, error):
                        self._warn_truncated()
                    if len(block := block[~np.isnan(block[:, -1])]):  # decoded ahead of the error
                        yield block
                    return
                if not len(block):
                    return
                yield block

    def _check_limits(self, sample_rate: int, channels: int) -> None:
        if not MIN_FILE_RATE <= sample_rate <= MAX_FILE_RATE:
            claim = f"{sample_rate} Hz, outside {MIN_FILE_RATE} to {MAX_FILE_RATE}"
        elif not 1 <= channels <= MAX_FILE_CHANNELS:
            claim = f"{channels} channels, outside 1 to {MAX_FILE_CHANNELS}"
        else:
            return
        raise ValueError(f"the header of {self.path} claims {claim}; export the file again")

    def _warn_truncated(self) -> None:
        self.warn("is cut short or damaged, and was read as far as it goes")


def native_name(path: Path) -> str | bytes:
    """`path` in the form in which libsndfile can open any name."""
    return str(path) if os.name == "nt" else os.fsencode(path.absolute())


def conversion_command(path: Path, *options: str) -> str:
    """The ffmpeg command that makes a WAV file of `path`, quoted for the shell."""
    target = path.with_name(f"{path.stem}.converted.wav")
    # ffmpeg would take a leading dash for an option, and a colon for a protocol.
    names = [f"file:{p}" if re.match(r"-|[^/\\]{2,}:", str(p)) else str(p) for p in (path, target)]
    return shlex.join(["ffmpeg", "-i", names[0], "-vn", *options, names[1]])


class _ForwardOnly(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, which garbles MP3 and fails in a cut FLAC.
        return False


def _open(path: Path, raw: RawFormat | None) -> soundfile.SoundFile:
    if raw:
        return _ForwardOnly(native_name(path), **raw.for_soundfile())
    if (start := mp3_start(path)) is not None:
        return _ForwardOnly(piped(path, start))
    if path.suffix.lower() == ".raw":  # soundfile would go by the name
        return _ForwardOnly(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)))
    return _ForwardOnly(native_name(path))


def _open_track(path: Path, number: int, complaint: str) -> "Track":
    from aec.files.container import Track, UnknownFormatError  # PyAV is slow to import

    try:
        return Track(path, number)
    except UnknownFormatError:
        with path.open("rb") as file:
            head = file.read(8)
        if head[4:] == b"ftyp":
            cause = "it is damaged, or its recorder was stopped before it wrote the index"
        elif has_header(path):
            cause = f"it is damaged or unusual ({complaint}); export it again"
        else:
            cause = "it is not WAV or any other audio or video; for raw PCM, give --raw-rate"
    except ValueError as error:
        cause = str(error)
    raise ValueError(f"cannot read {path}: {cause}")


def _has_several_ogg_streams(path: Path) -> bool:
    """libsndfile would read the first and pass over the rest."""
    with path.open("rb") as file:
        head = file.read(_OGG_HEAD_BYTES)
    return head.startswith(_OGG_FIRST_PAGE) and head.count(_OGG_FIRST_PAGE) > 1


def _raw_format(path: Path, raw: RawFormat | None) -> RawFormat | None:
    if not (raw or path.suffix.lower() in RAW_SUFFIXES) or has_header(path):
        return None
    if raw is None:
        raise ValueError(f"{path} is raw PCM, with no header; give its rate with --raw-rate")
    return raw


def _check_readable(path: Path) -> None:
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}; check the name")
    if not path.is_file():
        kind = "a folder" if path.is_dir() else "a pipe or device (`aec stream` reads pipes)"
        raise ValueError(f"{path} is {kind}; give an audio file")
    if not os.access(path, os.R_OK):
        raise PermissionError(f"no permission to read {path}; change that or use a copy")
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty (0 bytes); record or copy it again")
