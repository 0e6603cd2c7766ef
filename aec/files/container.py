"""What phones, browsers and screen recorders save: audio tracks in a container, through PyAV."""

import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import av
import numpy as np

from aec.files.source import silence

# Playlists and scripts are left out: they would open other files, or the network.
_DEMUXERS = "mov,matroska,aac,caf,avi,ogg,asf,amr,mpegts,mpeg,flv,ac3,eac3,wv,wav,aiff,flac,mp3"
_JITTER_S = 0.04  # browsers stamp frames by the wall clock; a smaller hole is no hole
_STAMP_S = 0.002  # Matroska rounds times to a millisecond
_RUN_IN_S = 0.3
_MAX_HOLE_S = 4 * 3600  # a larger one is a broken timestamp
_AAC_PADDING = 2048  # frames that an encoder may add at either end
_AAC_BITS_PER_SAMPLE, _MAX_AAC_BIT_RATE = 4, 128_000  # for each channel
_LOSSLESS_SUBTYPES = {"s32": "PCM_24", "flt": "FLOAT", "dbl": "DOUBLE"}
# Before version 19, PyAV raises on a tag that is not UTF-8 unless given this option.
_TAG_DECODING: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
)


class Track:
    """One audio track, counted from 1, on the time line that the file's tracks share.

    Raises ValueError with the reason if the file is none that FFmpeg knows, or has no such track.
    """

    def __init__(self, path: Path, number: int) -> None:
        self._path, self._index = path, number - 1
        with _opened(path) as container:
            self.count = len(container.streams.audio)
            if not self.count:
                raise ValueError("it has no audio track")
            if number > self.count:
                raise ValueError(f"it has no audio track {number}, only {self.count}")
            stream = container.streams.audio[self._index]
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
            # A start close to 0 is the encoder's run-in. A broadcast starts anywhere.
            start_s = (container.start_time or 0) / av.time_base
            self._origin_s = start_s if abs(start_s) > _RUN_IN_S else 0
            self._is_mp4 = "mov" in container.format.name
            end_s = _stated_end_s(container, stream)
            self.frames = round((end_s - self._origin_s) * self.sample_rate) if end_s else None

    def blocks(self, on_damage: Callable[[], None]) -> Iterator[np.ndarray]:
        """Yield float32 (frames, channels). A late start and holes are filled with silence."""
        position, slip = 0, 0
        for time_s, block in self._decoded(on_damage):
            hole = 0 if time_s is None else round(time_s * self.sample_rate) - position - slip
            if abs(hole) > (_JITTER_S if position else _STAMP_S) * self.sample_rate:
                if 0 < hole < _MAX_HOLE_S * self.sample_rate:
                    yield from silence(hole, self.channels)
                    position += hole
                elif not position and -_AAC_PADDING <= hole < 0:
                    block = block[-hole:]
                else:
                    slip += hole  # the clock was set; no audio is dropped for that
            padding = position + len(block) - (self.frames or 0)
            if self._is_mp4 and self.frames and 0 < padding < _AAC_PADDING:
                yield block[: max(0, len(block) - padding)]
            else:
                yield block
            position += len(block)

    def _decoded(self, on_damage: Callable[[], None]) -> Iterator[tuple[float | None, np.ndarray]]:
        def form(frame: Any) -> tuple[object, ...]:
            return frame.format.name, frame.layout.name, frame.sample_rate

        with _opened(self._path) as container:
            frames = _frames(container, container.streams.audio[self._index], on_damage)
            for _, alike in itertools.groupby(frames, form):  # a stream can change its form midway
                converter = av.AudioResampler("flt", self._layout, self.sample_rate)
                for frame in itertools.chain(alike, [None]):
                    for out in converter.resample(frame):
                        time_s = None if out.time is None else out.time - self._origin_s
                        yield time_s, out.to_ndarray().reshape(-1, self.channels)


@contextmanager
def writing_aac(path: Path, rate: int, channels: int) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends (frames, channels) to an M4A file."""
    with path.open("wb") as file, av.open(file, "w", format="ipod") as container:
        layout = f"{channels}c"
        bit_rate = channels * min(_AAC_BITS_PER_SAMPLE * rate, _MAX_AAC_BIT_RATE)
        stream = container.add_stream("aac", rate, {"b": str(bit_rate)}, layout=layout)
        written = 0

        def write(audio: np.ndarray) -> None:
            nonlocal written
            samples = np.ascontiguousarray(audio, np.float32).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(samples, "flt", layout)
            frame.sample_rate, frame.pts = rate, written
            written += len(audio)
            container.mux(stream.encode(frame))

        yield write
        container.mux(stream.encode(None))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # A file object, because FFmpeg would take a colon in a name for a protocol.
    with path.open("rb") as file:
        options = {"format_whitelist": _DEMUXERS}
        try:
            container = av.open(file, "r", container_options=options, **_TAG_DECODING)
        except (av.FFmpegError, OSError) as error:
            raise UnknownFormatError from error
        with container:
            yield container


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
