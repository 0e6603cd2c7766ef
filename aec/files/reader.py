"""Audio files of any common format, read in constant memory as float32 (samples, channels)."""

import os
import re
import shlex
import subprocess
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np
import soundfile

from aec.files.parts import OGG_FIRST_PAGE, Part, parts_of
from aec.files.raw import RAW_SUFFIXES, RawFormat, has_header
from aec.files.sndfile import SndfileDecoder
from aec.files.source import Hole, resampled
from aec.files.wav import wav_layout
from aec.limits import ABSURD_LEVEL, MAX_FILE_CHANNELS, MAX_FILE_RATE, MIN_FILE_RATE

if TYPE_CHECKING:
    from aec.files.container import Track

_LENGTH_TOLERANCE_S = 0.1  # an MP3's stated length is only good to a few of its packets
_OGG_HEAD_BYTES = 1 << 10  # holds the first page of every stream that plays from the start


class Decoder(Protocol):
    """Reads one track of a container, or one `Part` of any other file."""

    @property
    def sample_rate(self) -> int: ...

    @property
    def channels(self) -> int: ...

    @property
    def subtype(self) -> str: ...

    @property
    def frames(self) -> int | None:
        """The length in samples that the header states, if it does."""

    @property
    def truncated(self) -> bool:
        """Whether the header already shows that the end is missing."""

    def blocks(self, on_damage: Callable[[], None]) -> Iterator[np.ndarray]:
        """Yield float32 (samples, channels)."""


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
        track: The container's track that is read; None for any other kind of file.
        columns: The channels that are kept, counted from 0.
        subtype: libsndfile's name for the sample format, such as "PCM_16".
        frames: The length in samples: as the header states it (None if it does not), and as
            counted after a full read.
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
        self.track: Track | None = None
        self._decoders = self._open_decoders(track or 1, _raw_format(self.path, raw))
        first = self._decoders[0]
        self.sample_rate, self.subtype = first.sample_rate, first.subtype
        self.frames = _stated_length(self._decoders)
        self.tracks: int = self.track.count if self.track else 1
        if (track or 1) > self.tracks:
            raise ValueError(
                f"{self.path} has one audio track, so no track {track}; leave that out"
            )
        if any(decoder.truncated for decoder in self._decoders):
            self._warn_truncated()
        for channel in channels or ():
            if not 1 <= channel <= first.channels:
                raise ValueError(
                    f"{self.path} has no channel {channel}; pick from 1 to {first.channels}"
                )
        self.columns = [channel - 1 for channel in channels or range(1, first.channels + 1)]
        self.channels = len(self.columns)
        if next(self._decode(), None) is None:
            raise ValueError(f"{self.path} holds no audio, only a header; record or copy it again")

    @property
    def holes(self) -> Sequence[Hole]:
        """Where a container's track has no audio, as far as it has been read."""
        return self.track.holes if self.track else ()

    def blocks(self, sample_rate: int | None = None) -> Iterator[np.ndarray]:
        """Yield the audio from its start, resampled if asked. NaN and infinity become silence."""
        return resampled(self._checked_blocks(), self.channels, self.sample_rate, sample_rate)

    def read(self, sample_rate: int | None = None) -> np.ndarray:
        """The whole of `blocks` as one array."""
        return np.concatenate(list(self.blocks(sample_rate)))

    def warn(self, fault: str) -> None:
        if (warning := f"{self.path} {fault}.") not in self.warnings:
            self.warnings.append(warning)

    def _open_decoders(self, track: int, raw: RawFormat | None) -> list[Decoder]:
        """One for each part of the file if libsndfile knows its format, or else FFmpeg's."""
        complaint = ""
        if not _has_parallel_ogg_streams(self.path):
            whole = Part(self.path, 0, self.path.stat().st_size)
            first, *others = [whole] if raw else parts_of(self.path)
            try:
                decoders = [self._open_part(first, raw)]
            except soundfile.LibsndfileError as error:
                complaint = error.error_string.rstrip(".")
            else:
                for part in others:
                    try:
                        decoders.append(self._open_part(part, None))
                    except soundfile.LibsndfileError:
                        self._warn_truncated()
                return decoders
        self.track = _open_track(self.path, track, complaint)
        self._check_limits(self.track.sample_rate, self.track.channels)
        return [self.track]

    def _open_part(self, part: Part, raw: RawFormat | None) -> Decoder:
        if part.stated_bytes:  # a length of 0 is how a file comes out of a pipe, and no fault
            self.warn("holds more audio than its header states, and was read to its end")
        if layout := wav_layout(part):
            self._check_limits(layout.sample_rate, layout.channels)
            if layout.truncated:
                self._warn_truncated()
            if layout.needs_own_decoder:
                return layout
        decoder = SndfileDecoder(part, raw)
        self._check_limits(decoder.sample_rate, decoder.channels)
        return decoder

    def _checked_blocks(self) -> Iterator[np.ndarray]:
        count = 0
        for block in self._decode():
            block = np.ascontiguousarray(block[:, self.columns])
            if not np.isfinite(block).all():
                self.warn("has samples that are NaN or infinite; they were taken as silence")
                block[~np.isfinite(block)] = 0
            # A few absurd samples are damage. A tenth of them means unscaled int16.
            if np.count_nonzero(np.abs(block) > ABSURD_LEVEL) > block.size / 10:
                command = conversion_command(self.path, "-af", "volume=1/32768")
                self.warn(f"holds integer-sized floats; `{command}` scales them to ±1")
            count += len(block)
            yield block
        if count < (self.frames or 0) - _LENGTH_TOLERANCE_S * self.sample_rate:
            self._warn_truncated()
        self.frames = count

    def _decode(self) -> Iterator[np.ndarray]:
        """All parts, with the first one's rate and channels."""
        channels = self._decoders[0].channels
        for decoder in self._decoders:
            blocks = decoder.blocks(self._warn_truncated)
            if decoder.channels != channels:
                self.warn("joins recordings with different channels; the later ones were mixed")
                blocks = (np.tile(block.mean(axis=1, keepdims=True), channels) for block in blocks)
            yield from resampled(blocks, channels, decoder.sample_rate, self.sample_rate)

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


def conversion_command(path: Path, *options: str) -> str:
    """The ffmpeg command that makes a WAV file of `path`."""
    target = path.with_name(f"{path.stem}.converted.wav")
    # ffmpeg would take a leading dash for an option, and a colon for a protocol.
    names = [f"file:{p}" if re.match(r"-|[^/\\]{2,}:", str(p)) else str(p) for p in (path, target)]
    return shell_command("ffmpeg", "-i", names[0], "-vn", *options, names[1])


def shell_command(*words: str | Path) -> str:
    """Quoted for this system's shell, so that the user can paste it."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join([str(word) for word in words])


def _stated_length(decoders: list[Decoder]) -> int | None:
    if any(decoder.frames is None for decoder in decoders):
        return None
    duration_s = sum((decoder.frames or 0) / decoder.sample_rate for decoder in decoders)
    return round(duration_s * decoders[0].sample_rate)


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


def _has_parallel_ogg_streams(path: Path) -> bool:
    """libsndfile would read the first and ignore the rest."""
    with path.open("rb") as file:
        head = file.read(_OGG_HEAD_BYTES)
    return head.startswith(OGG_FIRST_PAGE) and head.count(OGG_FIRST_PAGE) > 1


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
