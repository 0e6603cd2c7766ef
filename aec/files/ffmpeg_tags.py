"""Reads tags from any format and writes them to any other. FFmpeg translates their names."""

import io
import re
import shutil
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from aec.files.atomic import replacing
from aec.files.container import UnknownFormatError, chapters_of, explain_ffmpeg_errors, opened
from aec.files.ogg import copy_with_comments, opus_comments
from aec.files.tags import TIME_REFERENCE, Marker, Picture, Tags
from aec.files.wav_tags import append_chunks, marker_chunks, tag_chunks

# These describe the old encoding or the old level, and would be untrue of the result.
_TECHNICAL = re.compile(
    r"encoder|(major|compatible)_brands?|minor_version|vendor_id|itun(smpb|norm)|tlen"
    r"|(duration|bps|number_of_\w+|_statistics_\w+)(-\w+)?|replaygain_\w+|r128_\w+"
    r"|waveformatextensible_channel_mask",
    re.IGNORECASE,
)
_PICTURE_MUXERS = ("mp4", "flac", "mp3", "aiff")
# The muxer and its options, for each container whose finished file is copied to add the tags.
_COPYING_MUXERS: dict[str, tuple[str, dict[str, str]]] = {
    "FLAC": ("flac", {}),
    "AIFF": ("aiff", {"write_id3v2": "1"}),
    "CAF": ("caf", {}),
}
_MILLISECOND = Fraction(1, 1000)


def read_tags(path: Path) -> Tags:
    """A file that FFmpeg does not know has none."""
    try:
        with opened(path) as container:
            text = dict(container.metadata)
            if container.format.name == "ogg" and container.streams.audio:
                text |= container.streams.audio[0].metadata  # Ogg has tags only for each stream
            return Tags(descriptive(text), _markers(container), _pictures(container))
    except UnknownFormatError:
        return Tags()


def descriptive(tags: Mapping[str, str]) -> dict[str, str]:
    """Those that stay true when the audio is cleaned, with their names as FFmpeg writes them."""
    return {
        _as_unicode(key.lower() if key.isupper() else key): _as_unicode(value)
        for key, value in tags.items()
        if not _TECHNICAL.fullmatch(key)
    }


def _as_unicode(text: str) -> str:
    """PyAV keeps bytes that are not UTF-8 as surrogates. Such tags are mostly from Windows."""
    content = text.encode(errors="surrogateescape")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def add_tags(output: Any, tags: Tags, *, with_pictures: bool = True) -> None:
    """To a container that has all its other streams, and no packet yet."""
    output.metadata.update(tags.text)
    if output.format.name in ("flac", "ogg"):
        output.metadata.update(_chapter_comments(tags.markers))
    elif tags.markers:
        output.set_chapters([_chapter(*numbered) for numbered in enumerate(tags.markers, 1)])
    pictures = tags.pictures if with_pictures and output.format.name in _PICTURE_MUXERS else ()
    packets = [_picture_packet(output, picture) for picture in pictures]
    output.mux(packets)


@explain_ffmpeg_errors()
def tag_finished_file(path: Path, container: str, sample_rate: int, tags: Tags) -> None:
    """Add what the format can hold to a file from libsndfile, which knows only ten tags."""
    if container in ("WAV", "RF64"):
        options = {"write_bext": str(int(TIME_REFERENCE in tags.text))}
        header = _header("wav", "pcm_s16le", options, Tags(tags.text))
        append_chunks(path, tag_chunks(header) + marker_chunks(tags.markers, sample_rate))
    elif container == "MP3":  # copying its packets would lose the encoder's delay and padding
        header = _header("mp3", "mp3", {"write_xing": "0"}, tags)
        with replacing(path) as tagged, tagged.open("wb") as new, path.open("rb") as old:
            new.write(header.getvalue())
            shutil.copyfileobj(old, new)
    elif container in ("OGG", "OPUS"):  # copying its packets can change its length
        comments = opus_comments(_header("ogg", "libopus", {}, tags))
        with replacing(path) as tagged, tagged.open("wb") as new, path.open("rb") as old:
            copy_with_comments(old, new, comments)
    elif container in _COPYING_MUXERS:
        with replacing(path) as tagged:
            _copy_with_tags(path, tagged, container, tags)


def _header(muxer: str, codec: str, options: dict[str, str], tags: Tags) -> io.BytesIO:
    """A file with the tags and no audio."""
    with av.open(header := io.BytesIO(), "w", muxer, options) as output:
        output.add_stream(codec, 48_000)
        add_tags(output, tags)
        output.start_encoding()
    header.seek(0)
    return header


def _copy_with_tags(path: Path, tagged: Path, container: str, tags: Tags) -> None:
    muxer, options = _COPYING_MUXERS[container]
    with (
        opened(path) as source,
        tagged.open("wb") as file,
        av.open(file, "w", muxer, options) as output,
    ):
        stream = output.add_stream_from_template(source.streams.audio[0], opaque=True)
        add_tags(output, tags)
        for packet in source.demux(audio=0):
            if packet.size:
                packet.stream = stream
                output.mux(packet)


def _markers(container: Any) -> tuple[Marker, ...]:
    def marker(chapter: Any) -> Marker:
        start_s, stop_s = (float(chapter[key] * chapter["time_base"]) for key in ("start", "end"))
        title = descriptive(chapter["metadata"]).get("title", "")
        return Marker(start_s, max(start_s, stop_s), title)

    return tuple(map(marker, chapters_of(container)))


def _chapter(number: int, marker: Marker) -> dict[str, Any]:
    times = {"start": round(1000 * marker.start_s), "end": round(1000 * marker.stop_s)}
    return times | {"id": number, "time_base": _MILLISECOND, "metadata": {"title": marker.title}}


def _chapter_comments(markers: tuple[Marker, ...]) -> dict[str, str]:
    """Chapters as Vorbis comments. FFmpeg reads them in FLAC, but does not write them."""
    comments = {}
    for number, marker in enumerate(markers):
        minutes, ms = divmod(round(1000 * marker.start_s), 60_000)
        comments[f"CHAPTER{number:03}"] = f"{minutes // 60:02}:{minutes % 60:02}:{ms / 1000:06.3f}"
        comments[f"CHAPTER{number:03}NAME"] = marker.title
    return comments


def _pictures(container: Any) -> tuple[Picture, ...]:
    pictures = []
    for stream in container.streams.video:
        codec = stream.codec_context
        is_cover = stream.disposition & av.stream.Disposition.attached_pic
        if is_cover and codec and codec.name in ("mjpeg", "png") and codec.width:
            packet = next(container.demux(stream))
            pictures.append(Picture(codec.name, codec.width, codec.height, bytes(packet)))
    return tuple(picture for picture in pictures if picture.content)


def _picture_packet(output: Any, picture: Picture) -> Any:
    pixels = "yuvj420p" if picture.codec == "mjpeg" else "rgb24"
    size = {"width": picture.width, "height": picture.height}
    stream = output.add_stream(picture.codec, pix_fmt=pixels, **size)
    stream.disposition = av.stream.Disposition.attached_pic.value
    stream.metadata["comment"] = "Cover (front)"
    packet = av.Packet(picture.content)
    packet.stream, packet.pts, packet.dts = stream, 0, 0
    return packet
