"""Writes an audio track through PyAV: alone in a file, or in place of one track of a video."""

import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from aec.files.container import IS_BEFORE_PYAV_16, Track, chapters_of, explain_ffmpeg_errors, opened
from aec.files.ffmpeg_tags import add_tags, descriptive
from aec.files.tags import Tags

_MUXERS = {"M4A": "mp4", "MP4": "mp4", "MOV": "mov", "MKV": "matroska", "WEBM": "webm"}
_MUXERS |= {"OPUS": "ogg"}
_PCM_CODECS = {
    "PCM_16": "pcm_s16le",
    "PCM_24": "pcm_s24le",
    "PCM_32": "pcm_s32le",
    "FLOAT": "pcm_f32le",
    "DOUBLE": "pcm_f64le",
}
_FLAC_FORMATS = {"PCM_16": "s16", "PCM_24": "s32"}
_MAX_FLAC_CHANNELS = 8
# For each channel. Generous, since the audio has often been compressed once before.
_BITS_PER_SAMPLE, _MAX_BIT_RATE = 4, 128_000
# The usual layouts for these counts have a subwoofer channel, which keeps only the bass.
_AAC_LAYOUTS = {3: "3.0", 6: "hexagonal"}
_INDEPENDENT_OPUS_CHANNELS = {"mapping_family": "255"}
# Without this flag, MP4 and MOV hold only the tags of iTunes; with it, only those of QuickTime.
_QUICKTIME_TAGS = {"movflags": "use_metadata_tags"}


class TrackFormat(NamedTuple):
    """`container` and `subtype` are as `writer.output_format` gives them."""

    container: str
    subtype: str
    sample_rate: int
    channels: int


@contextmanager
def writing_track(
    path: Path, form: TrackFormat, tags: Tags, replaced: Track | None = None
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends (samples, channels), as `writer.quantised` gives them.

    With `replaced`, the new track takes its place, and the other streams of its file are copied.
    """
    rate = form.sample_rate
    with explain_ffmpeg_errors(), ExitStack() as stack:
        options = _muxer_options(form.container, tags)
        file = stack.enter_context(path.open("wb"))
        output = stack.enter_context(av.open(file, "w", _MUXERS[form.container], options))
        copier: _Copier | None
        if replaced:
            source = stack.enter_context(opened(replaced.path))
            stream, copier = _mirror(source, output, replaced, form)
        else:
            stream, copier = _add_encoder(output, form), None
        add_tags(output, tags, with_pictures=not replaced)
        position = round((replaced.origin_s - _shift_s(replaced, form)) * rate) if replaced else 0

        def write(audio: np.ndarray) -> None:
            nonlocal position
            kind, dtype = ("s32", np.int32) if audio.dtype == np.int32 else ("flt", np.float32)
            samples: np.ndarray = np.ascontiguousarray(audio, dtype).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(samples, kind, _layout(form))
            frame.sample_rate, frame.pts = rate, position
            frame.time_base = Fraction(1, rate)
            position += len(audio)
            if copier:
                copier.copy_until(position / rate)
            output.mux(stream.encode(frame))

        yield write
        output.mux(stream.encode(None))
        if copier:
            copier.copy_until(float("inf"))


def check_streams(track: Track, container: str, path: Path) -> list[str]:
    """Refuse a `container` that cannot hold the picture and the other audio of the track's file.

    Returns a name for each lesser stream that it cannot hold, such as subtitles.
    """
    left_out = []
    with opened(track.path) as source:
        for stream in _other_streams(source, track):
            if _can_hold(container, stream):
                continue
            codec = stream.codec_context.codec.name if stream.codec_context else None
            name = f"{stream.type} stream" + (f" ({codec})" if codec else "")
            if stream.type in ("video", "audio") and not _is_cover(stream):
                suffix = ".mkv" if _can_hold("MKV", stream) else ".wav"
                raise ValueError(
                    f"{path} cannot hold the {name} of {track.path}; write a {suffix} file"
                )
            left_out.append(name)
    return left_out


class _Copier:
    """Copies packets as they are, in step with the new track, so that the muxer buffers little."""

    def __init__(self, source: Any, output: Any, copies: dict[int, Any], shift_s: float) -> None:
        self._output, self._copies, self._shift_s = output, copies, shift_s
        self._packets = _packets(source)
        self._last_dts: dict[int, int] = {}
        self._time_s = -float("inf")

    def copy_until(self, time_s: float) -> None:
        while self._time_s < time_s and (packet := next(self._packets, None)) is not None:
            index = packet.stream.index
            if not packet.size or index not in self._copies:
                continue
            shift = round(self._shift_s / float(packet.time_base))
            packet.pts, packet.dts = (
                t if t is None else t - shift for t in (packet.pts, packet.dts)
            )
            if packet.dts is not None:
                # Browsers stamp packets by the wall clock, but a muxer needs them in order.
                packet.dts = max(packet.dts, self._last_dts.get(index, packet.dts - 1) + 1)
                packet.pts = packet.dts if packet.pts is None else max(packet.pts, packet.dts)
                self._last_dts[index] = packet.dts
                self._time_s = float(packet.dts * packet.time_base)
            packet.stream = self._copies[index]
            self._output.mux(packet)


def _packets(source: Any) -> Iterator[Any]:
    try:
        yield from source.demux()
    except av.FFmpegError:  # a file that is cut short: the reader has warned of it
        return


def _mirror(source: Any, output: Any, replaced: Track, form: TrackFormat) -> tuple[Any, _Copier]:
    """Give `output` the streams of `source` in their order, with an encoder for the new track."""
    others = _other_streams(source, replaced)
    copied = {stream.index for stream in others if _can_hold(form.container, stream)}
    streams = {}
    for original in source.streams:
        if original.index == replaced.stream_index:
            stream = _add_encoder(output, form)
        elif original.index in copied:
            stream = _add_copy(output, original)
        else:
            continue
        stream.metadata.update(descriptive(original.metadata))
        stream.disposition = original.disposition.value
        streams[original.index] = stream
    encoder = streams.pop(replaced.stream_index)
    return encoder, _Copier(source, output, streams, _shift_s(replaced, form))


def _shift_s(replaced: Track, form: TrackFormat) -> float:
    """How much earlier all streams are placed. In MP4 and MOV, a late start plays as a pause."""
    return replaced.origin_s if form.container in ("MP4", "MOV") else 0.0


def _other_streams(source: Any, track: Track) -> list[Any]:
    """The muxer makes the data streams for the timecode and the chapters anew, from the tags."""

    def is_made_from_tags(stream: Any) -> bool:
        is_chapters = stream.name == "bin_data" and bool(chapters_of(source))
        return stream.type == "data" and ("timecode" in stream.metadata or is_chapters)

    return [s for s in source.streams if s.index != track.stream_index and not is_made_from_tags(s)]


def _muxer_options(container: str, tags: Tags) -> dict[str, str]:
    if container == "M4A":
        return {"brand": "M4A "}
    has_quicktime_tags = any(key.startswith("com.") for key in tags.text)
    return _QUICKTIME_TAGS if has_quicktime_tags and container in ("MP4", "MOV") else {}


def _add_copy(output: Any, stream: Any) -> Any:
    copy = output.add_stream_from_template(stream, opaque=True)
    if stream.type == "video" and output.format.name in ("mp4", "mov"):
        # PyAV drops the codec's tag. Apple's players need ProRes's own, and "hvc1" for HEVC.
        if "mov" in stream.container.format.name and not _is_cover(stream):
            copy.codec_context.codec_tag = stream.codec_context.codec_tag
        elif stream.codec_context.name == "hevc":
            copy.codec_context.codec_tag = "hvc1"
    return copy


def _can_hold(container: str, stream: Any) -> bool:
    """Only writing a header shows it."""
    if IS_BEFORE_PYAV_16 and stream.codec_context is None:
        return False
    if _is_cover(stream) and container not in ("MP4", "MOV"):
        return False  # Matroska would take it for a video of one picture
    try:
        with av.open(io.BytesIO(), "w", _MUXERS[container]) as trial:
            _add_encoder(
                trial, TrackFormat(container, "OPUS" if container == "WEBM" else "AAC", 48_000, 1)
            )
            _add_copy(trial, stream)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True


def _is_cover(stream: Any) -> bool:
    return bool(stream.disposition & av.stream.Disposition.attached_pic)


def _add_encoder(output: Any, form: TrackFormat) -> Any:
    rate, channels, layout = form.sample_rate, form.channels, _layout(form)
    options = {"b": str(channels * min(_BITS_PER_SAMPLE * rate, _MAX_BIT_RATE))}
    if form.subtype == "AAC":
        return output.add_stream("aac", rate, options, layout=layout)
    if form.subtype == "OPUS":
        options |= _INDEPENDENT_OPUS_CHANNELS if channels > 2 else {}
        return output.add_stream("libopus", rate, options, layout=layout)
    if form.container == "MKV" and form.subtype in _FLAC_FORMATS and channels <= _MAX_FLAC_CHANNELS:
        return output.add_stream("flac", rate, layout=layout, format=_FLAC_FORMATS[form.subtype])
    return output.add_stream(_PCM_CODECS[form.subtype], rate, layout=layout)


def _layout(form: TrackFormat) -> str:
    special = _AAC_LAYOUTS if form.subtype == "AAC" else {}
    usual = form.channels <= _MAX_FLAC_CHANNELS
    return special.get(form.channels, f"{form.channels}{'c' if usual else ' channels'}")
