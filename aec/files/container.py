"""What phones, browsers and screen recorders save: audio tracks in a container, through PyAV."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import av
import numpy as np

from aec.files.source import Cursor, Hole, silence

# Playlists and scripts are left out: they would open other files, or the network.
_DEMUXERS = "mov,matroska,aac,caf,avi,ogg,asf,amr,mpegts,mpeg,flv,ac3,eac3,wv,wav,aiff,flac,mp3"
_JITTER_S = 0.04  # browsers stamp packets by the wall clock, so smaller gaps are ignored
_TIMESTAMP_STEP_S = 0.002  # Matroska rounds times to a millisecond
_MAX_PRIMING_S = 0.3  # a file that starts this close to 0 only has an encoder's delay at its front
_MAX_HOLE_S = 4 * 3600  # a larger one is a broken timestamp
_MAX_OVERLAP_S = 0.2  # a larger step back is a clock that was reset, and not one that runs slow
_SILENT_PEAK = 0.003  # -50 dBFS: above the noise that a codec sends before it omits a pause
_AAC_PADDING = 2048  # samples that an encoder may add at either end
_LOSSLESS_SUBTYPES = {"s32": "PCM_24", "flt": "FLOAT", "dbl": "DOUBLE"}
_PYAV_VERSION = int(av.__version__.split(".")[0])
# Before version 19, PyAV raises on a tag that is not UTF-8 unless given this option.
_TAG_DECODING: dict[str, Any] = {"metadata_errors": "surrogateescape"} if _PYAV_VERSION < 19 else {}
# Older Macs have no wheel of a later one. It has no chapters, and crashes on copying a data stream.
IS_BEFORE_PYAV_16 = _PYAV_VERSION < 16


class Track:
    """One audio track, counted from 1, on the time line that the file's tracks share. A `Decoder`.

    Raises ValueError with the reason if the file is none that FFmpeg knows, or has no such track.

    Attributes:
        count: Of the file's audio tracks.
        stream_index: Among all the file's streams.
        origin_s: The timestamp of the first sample that `blocks` yields.
        holes: Those that have been read so far, in order.
    """

    def __init__(self, path: Path, number: int) -> None:
        self.path, self._index = path, number - 1
        with opened(path) as container:
            self.count = len(container.streams.audio)
            if not self.count:
                raise ValueError("it has no audio track")
            if number > self.count:
                raise ValueError(f"it has no audio track {number}, only {self.count}")
            stream = container.streams.audio[self._index]
            self.stream_index: int = stream.index
            if stream.codec_context is None:  # decoding it would crash PyAV 14
                raise ValueError(f"its audio track {number} is in an unknown codec")
            # Only a decoded frame tells the true rate: HE-AAC's header gives half of it.
            first = next(_frames(container, stream, lambda: None), None)
            if first is None:
                raise ValueError(f"its audio track {number} is empty or cannot be decoded")
            self.sample_rate: int = first.sample_rate
            self.channels: int = first.layout.nb_channels
            self._layout = first.layout
            codec = stream.codec_context.codec
            exact = codec.lossless and not codec.lossy
            self.subtype = _LOSSLESS_SUBTYPES.get(exact * first.format.packed.name, "PCM_16")
            # A recording of a broadcast can start at any time.
            start_s = (container.start_time or 0) / av.time_base
            self.origin_s = start_s if abs(start_s) > _MAX_PRIMING_S else 0
            self._is_mp4 = "mov" in container.format.name
            end_s = _stated_end_s(container, stream)
            self.frames = round((end_s - self.origin_s) * self.sample_rate) if end_s else None
        self.truncated = False  # damage shows only in decoding
        self.holes: list[Hole] = []
        self._overlaps: dict[int, int] = {}

    def blocks(self, on_damage: Callable[[], None]) -> Iterator[np.ndarray]:
        """Yield float32 (samples, channels). A late start and holes are filled with silence."""
        # A codec's frames are short, and each block costs its reader a call.
        return Cursor(self._in_time(on_damage), self.channels).blocks(math.inf)

    def on_time_line(self, start: int, count: int) -> np.ndarray:
        """Which of `count` samples from `start`, already read, keep the track in sync.

        A track can have more samples than its timestamps leave time for, if the two follow
        different clocks. `blocks` yields them all, and a player drops the surplus.
        """
        kept = np.ones(count, bool)
        for position, surplus in self._overlaps.items():
            kept[max(0, position - start) : max(0, position + surplus - start)] = False
        return kept

    def _in_time(self, on_damage: Callable[[], None]) -> Iterator[np.ndarray]:
        rate, position, clock_steps = self.sample_rate, 0, 0
        before = np.zeros(0)
        for time_s, block in self._decoded(on_damage):
            gap = 0 if time_s is None else round(time_s * rate) - position - clock_steps
            if abs(gap) > (_JITTER_S if position else _TIMESTAMP_STEP_S) * rate:
                if 0 < gap < _MAX_HOLE_S * rate:
                    self._note_hole(position, gap, before)
                    yield from silence(gap, self.channels)
                    position += gap
                elif not position and -_AAC_PADDING <= gap < 0:
                    block = block[-gap:]
                else:
                    clock_steps += gap
                    if -_MAX_OVERLAP_S * rate < gap < 0:
                        self._overlaps[position] = -gap
            padding = position + len(block) - (self.frames or 0)
            if self._is_mp4 and self.frames and 0 < padding < _AAC_PADDING:
                yield block[: max(0, len(block) - padding)]
            else:
                yield block
            position, before = position + len(block), block

    def _note_hole(self, position: int, length: int, before: np.ndarray) -> None:
        start_s, stop_s = position / self.sample_rate, (position + length) / self.sample_rate
        if not self.holes or start_s > self.holes[-1].start_s:  # else an earlier read noted it
            after_silence = bool(np.abs(before).max(initial=0) < _SILENT_PEAK)
            self.holes.append(Hole(start_s, stop_s, after_silence))

    def _decoded(self, on_damage: Callable[[], None]) -> Iterator[tuple[float | None, np.ndarray]]:
        def form(frame: Any) -> tuple[object, ...]:
            return frame.format.name, frame.layout.name, frame.sample_rate

        with opened(self.path) as container:
            frames = _frames(container, container.streams.audio[self._index], on_damage)
            for _, alike in itertools.groupby(frames, form):  # a stream can change its form midway
                converter = av.AudioResampler("flt", self._layout, self.sample_rate)
                for frame in itertools.chain(alike, [None]):
                    for out in converter.resample(frame):
                        time_s = None if out.time is None else out.time - self.origin_s
                        yield time_s, out.to_ndarray().reshape(-1, self.channels)


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file as PyAV's input container."""
    # A file object, because FFmpeg would take a colon in a name for a protocol.
    with path.open("rb") as file:
        options = {"format_whitelist": _DEMUXERS}
        try:
            container = av.open(file, "r", container_options=options, **_TAG_DECODING)
        except (av.FFmpegError, OSError) as error:
            raise UnknownFormatError from error
        with container:
            yield container


@contextmanager
def explain_ffmpeg_errors() -> Iterator[None]:
    """For writing. FFmpeg's own errors name no remedy, and not all are OSError or ValueError."""
    try:
        yield
    except av.FFmpegError as error:
        if isinstance(error, OSError):
            raise OSError(error.errno, error.strerror) from error
        raise ValueError(
            f"cannot write the output in this format ({error.strerror}); write a .wav file"
        ) from error


def chapters_of(container: Any) -> list[Any]:
    return [] if IS_BEFORE_PYAV_16 else container.chapters()


class UnknownFormatError(ValueError):
    """FFmpeg does not recognise the file."""


def _stated_end_s(container: Any, stream: Any) -> float | None:
    """None where FFmpeg would only estimate it, or give that of a longer track."""
    if "mov" in container.format.name and stream.duration:
        return float(((stream.start_time or 0) + stream.duration) * stream.time_base)
    if clock := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
    return None


def _frames(container: Any, stream: Any, on_damage: Callable[[], None]) -> Iterator[Any]:
    try:
        for packet in container.demux(stream):
            try:
                yield from packet.decode()
            except av.FFmpegError:
                on_damage()
    except (av.FFmpegError, OSError):
        on_damage()
